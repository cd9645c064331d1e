import json
import re

from jsonschema import Draft202012Validator

from outbox.common.json_files import parse_json
from tests.support.rig import ROOT


def code_blocks(page, language, section=None):
    text = (ROOT / page).read_text()
    if section:
        text = re.split(r"(?m)^## ", text.partition(f"## {section}\n")[2])[0]
    blocks = re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)
    assert blocks, f"{page} has no {language} under {section}"
    return blocks


def mistakes(kind, text):
    """What an editor would mark in a configuration or a mapping."""
    schema = json.loads((ROOT / "schemas" / f"{kind}.json").read_text())
    Draft202012Validator.check_schema(schema)
    data = json.loads(json.dumps(parse_json(text, kind), default=float))
    return [error.message for error in Draft202012Validator(schema).iter_errors(data)]
