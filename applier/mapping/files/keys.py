"""The keys of a mapping file. The readers take them from here, and so does its JSON Schema."""

from typing import Any

# For each key, what it means and the JSON Schema of its value.
Keys = dict[str, tuple[str, dict[str, Any]]]

# These may stand in any object, and have no effect.
COMMENTS = ("description", "comment")

_TEXT, _FLAG = {"type": "string"}, {"type": "boolean"}
_NAMES = {"type": ["string", "array"], "items": _TEXT}


def _part(name: str) -> dict[str, Any]:
    return {"$ref": f"#/$defs/{name}"}


def _list_of(item: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": item}


def _one_of(*choices: str) -> dict[str, Any]:
    """The first is the default."""
    return {"enum": list(choices)}


_COLUMNS = {"type": "object", "additionalProperties": {"anyOf": [_TEXT, _part("column")]}}

MAPPING: Keys = {
    "source": (
        "Which documents this mapping takes.",
        {"type": "object", "properties": {"match": _part("match")}},
    ),
    "output_format": ("Tables, or one reshaped JSON document.", _one_of("tables", "json")),
    "tables": ("The parent table and its children.", _list_of(_part("table"))),
    "mapping": ("With JSON output, the keys of the reshaped document.", _COLUMNS),
    "new_fields": (
        "What becomes of a value that no column takes.",
        _one_of("ignore", "add", "keep", "fail"),
    ),
    "exclude": ("Paths that are never copied, such as $.password.", _list_of(_TEXT)),
    "max_depth": (
        "New fields this deep become one JSON column.",
        {"type": "integer", "minimum": 1},
    ),
    "meta": ('Free-form. {"active": false} switches the file off.', {}),
    **dict.fromkeys(("name", "id", "version"), ("A label, with no effect.", {})),
}
MATCH: Keys = {
    "field": ("A key, or keys joined by dots.", _TEXT),
    "value": ("What the field or expression must be, or a list of such values.", {}),
    "id_prefix": ("How the id must start, or a list of such texts.", _NAMES),
    "expression": ("A transform, whose result is compared with the value.", _TEXT),
    "exists": (
        "A field that must be there, or whether `field` must.",
        {"type": ["string", "boolean"]},
    ),
    "all": ("Rules that must all hold.", _list_of(_part("match"))),
    "any": ("Rules of which one must hold.", _list_of(_part("match"))),
    "not": ("A rule that must not hold.", _part("match")),
}
TABLE: Keys = {
    "name": ("table or schema.table", _TEXT),
    "primary_key": ("The column, or columns, that identify a row.", _NAMES),
    "columns": ("For each column, a path such as $.name or an object.", _COLUMNS),
    "parent": ("The name of the table that this one is a child of.", _TEXT),
    "foreign_key": ("How a child's row points to its parent's.", _part("foreign_key")),
    "source_array": ("The path of an array. Each element becomes a row.", _TEXT),
    "replace_strategy": (
        "merge keeps the rows of elements that have left the array.",
        _one_of("delete_insert", "merge"),
    ),
    "on_delete": (
        "What becomes of a deleted document's rows.",
        _one_of("delete", "ignore", "soft"),
    ),
    "deleted_at_column": ("The column that a soft delete sets.", _TEXT),
    "on_conflict": ("ignore never updates a row.", _one_of("update", "ignore")),
    "rev_check": ("Has no effect. An older change never overwrites a newer one.", {}),
}
FOREIGN_KEY: Keys = {
    "column": ("The column, or columns, in the child.", _NAMES),
    "references": ("Those in the parent. By default, its primary key.", _NAMES),
}
COLUMN: Keys = {
    "path": ("A JSONPath. In a child table, $ is the array's element.", _TEXT),
    "transform": ("Calls such as trim().toLowerCase().", _TEXT),
    "default": ("The value where the result is missing or null.", {}),
    "nullable": ("false fails a document whose value is null.", _FLAG),
    "type": ("The SQL type, if Rowcast creates the column.", _TEXT),
    "value": ("A constant, in place of a path.", {}),
    "from": ("Where the path starts.", _one_of("element", "parent", "root")),
    "position": ("true gives the index in the array, from 0.", _FLAG),
    "on_error": ("null stores null for a value that does not fit.", _one_of("fail", "null")),
}
PARTS = {"match": MATCH, "table": TABLE, "foreign_key": FOREIGN_KEY, "column": COLUMN}
