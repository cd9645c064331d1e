"""Records in the target what the mappings that grow look like."""

import json
import re
from collections.abc import Collection, Mapping
from functools import lru_cache

from applier.ledger.job_record import Outline, Outlines
from applier.mapping.files.loading import parse_file
from applier.mapping.infer.additions import JsonObject
from applier.target import Target
from outbox.common.text_files import strict_json

# Anything else may hold a secret, such as a hash's salt, and more people can read the target.
_INFERRED_KEYS = {"path", "from", "position", "type", "transform"}
_INFERRED_FUNCTIONS = {"now", "parse_date", "epoch_time", "to_float"}


def note_outlines(target: Target, files: Mapping[str, str], names: Collection[str]) -> None:
    """Those of the files with these `names`. A name that is not among `files` loses its outline."""
    with target.engine.transaction(), target.record.editing_outlines() as outlines:
        replace_outlines(outlines, files, names)


def replace_outlines(outlines: Outlines, files: Mapping[str, str], names: Collection[str]) -> None:
    for name in names:
        outline = _outline(name, files[name]) if name in files else None
        if outline:
            outlines[name] = outline
        else:
            outlines.pop(name, None)


@lru_cache(maxsize=1024)
def _outline(name: str, text: str) -> Outline | None:
    spec = parse_file(name, text).mapping
    if not (spec and spec.active and spec.roots and spec.new_fields == "add"):
        return None
    mapping = json.loads(strict_json(text))
    mapping.pop("meta", None)
    outline = Outline(mapping)
    for table in mapping["tables"]:
        columns = table.get("columns", {})
        table["columns"] = {key: each for key, each in columns.items() if _is_as_inferred(each)}
        if len(table["columns"]) < len(columns):
            outline.partial_tables.append(table["name"])
    return outline


def _is_as_inferred(column: JsonObject | str) -> bool:
    if isinstance(column, str):
        return True
    functions = set(re.findall(r"(\w+)\s*\(", column.get("transform") or ""))
    return column.keys() <= _INFERRED_KEYS and functions <= _INFERRED_FUNCTIONS
