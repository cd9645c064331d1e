"""JSON Schemas of the configuration and of a mapping, made from what their readers accept."""

import json
from typing import Any

import msgspec

from applier.mapping.files import keys
from rowcast.config.sections import IGNORED_KEYS, Sections

SCHEMA_NAMES = ("config", "mapping")

_HEADING = {
    "$schema": "https://json-schema.org/draft/2020-12/schema",
    # Visual Studio Code reads these two.
    "allowComments": True,
    "allowTrailingCommas": True,
}
# A variable may stand for any value, and null or "" for the default.
_STAND_INS = {"type": ["string", "null"], "pattern": r"^$|\$\{"}
_IGNORED = {"deprecated": True, "description": "A key of PouchPipes, which Rowcast ignores."}


def schema_text(name: str) -> str:
    """The schema that has one of the `SCHEMA_NAMES`."""
    schema = _config() if name == "config" else _mapping()
    return json.dumps(_HEADING | schema, indent=2) + "\n"


def _config() -> dict[str, Any]:
    # One definition for each class, by its name.
    _, definitions = msgspec.json.schema_components([Sections])
    for definition in definitions.values():
        properties = definition["properties"]
        definition |= _object({key: _or_stand_in(schema) for key, schema in properties.items()})
    for section, ignored in IGNORED_KEYS.items():
        definition = definitions[_class_name(section)]
        definition["properties"] |= dict.fromkeys(ignored.split(), _IGNORED)

    sections = definitions.pop("Sections")["properties"]
    job = _object({"id": {"type": "string"}, **sections}) | {"required": ["id"]}
    jobs = {
        "description": "Several jobs. Each may override any other key.",
        "type": "array",
        "items": job,
    }
    whole = _object(sections | {"jobs": jobs})
    # A file may also hold just the keys of `output`.
    forms = [whole, {"$ref": "#/$defs/Output"}]
    return {"title": "A Rowcast configuration", "anyOf": forms, "$defs": definitions}


def _or_stand_in(schema: dict[str, Any]) -> dict[str, Any]:
    """Also allow the stand-ins for a key. Its description and default stay outermost."""
    notes = {key: schema[key] for key in ("description", "default") if key in schema}
    rules = {key: value for key, value in schema.items() if key not in notes}
    return notes | {"anyOf": [rules, _STAND_INS]}


def _class_name(section: str) -> str:
    """That of the class which reads a section. The section "" is the top of the file."""
    if not section:
        return Sections.__name__
    return type(getattr(Sections(), section)).__name__


def _mapping() -> dict[str, Any]:
    parts = {name: _mapping_object(listed) for name, listed in keys.PARTS.items()}
    return {"title": "A Rowcast mapping", **_mapping_object(keys.MAPPING), "$defs": parts}


def _mapping_object(listed: keys.KnownKeys) -> dict[str, Any]:
    unset = {"enum": [None, ""]}
    known = {
        name: {"description": key.description, "anyOf": [key.schema, unset]}
        for name, key in listed.items()
    }
    return _object(known | {name: {} for name in keys.COMMENTS})


def _object(properties: dict[str, Any]) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": properties,
        "patternProperties": {"^[_$]": {}},
        "additionalProperties": False,
    }
