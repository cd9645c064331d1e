"""JSON Schemas of the configuration and of a mapping, made from what their readers accept."""

import json
from typing import Any

import msgspec

from applier.mapping.files import keys
from rowcast.config.sections import IGNORED_KEYS, Sections

KINDS = ("config", "mapping")

_HEADING = {
    "$schema": "https://json-schema.org/draft/2020-12/schema",
    # Visual Studio Code reads these two.
    "allowComments": True,
    "allowTrailingCommas": True,
}
# A variable may stand for any value, and null or "" for the default.
_STAND_INS = {"type": ["string", "null"], "pattern": r"^$|\$\{"}
_IGNORED = {"deprecated": True, "description": "A key of PouchPipes, which Rowcast ignores."}


def schema_text(kind: str) -> str:
    return json.dumps(_HEADING | (_config() if kind == "config" else _mapping()), indent=2) + "\n"


def _config() -> dict[str, Any]:
    _, sections = msgspec.json.schema_components([Sections])
    for section in sections.values():
        for name, given in section["properties"].items():
            notes = {key: given.pop(key) for key in ("description", "default") if key in given}
            section["properties"][name] = notes | {"anyOf": [given, _STAND_INS]}
        section |= _object(section["properties"])
    top = sections.pop("Sections")
    for name, ignored in IGNORED_KEYS.items():
        own = type(getattr(Sections(), name)).__name__ if name else None
        (sections[own] if own else top)["properties"] |= dict.fromkeys(ignored.split(), _IGNORED)
    job = _object({"id": {"type": "string"}, **top["properties"]}) | {"required": ["id"]}
    jobs = {"description": "Several jobs. Each may override any other key.", "type": "array"}
    whole = _object(top["properties"] | {"jobs": jobs | {"items": job}})
    # A file may also hold just the keys of `output`.
    forms = [whole, {"$ref": "#/$defs/Output"}]
    return {"title": "A Rowcast configuration", "anyOf": forms, "$defs": sections}


def _mapping() -> dict[str, Any]:
    parts = {name: _mapping_object(listed) for name, listed in keys.PARTS.items()}
    return {"title": "A Rowcast mapping", **_mapping_object(keys.MAPPING), "$defs": parts}


def _mapping_object(listed: keys.KnownKeys) -> dict[str, Any]:
    unset = {"enum": [None, ""]}
    known = {
        name: {"description": text, "anyOf": [shape, unset]}
        for name, (text, shape) in listed.items()
    }
    return _object(known | {name: {} for name in keys.COMMENTS})


def _object(properties: dict[str, Any]) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": properties,
        "patternProperties": {"^[_$]": {}},
        "additionalProperties": False,
    }
