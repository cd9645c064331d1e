"""The keys of a mapping file. The readers take them from here, and so does its JSON Schema."""

from typing import Any, NamedTuple


class KnownKey(NamedTuple):
    """What a key means, and the JSON Schema of its value."""

    description: str
    schema: dict[str, Any]


KnownKeys = dict[str, KnownKey]

# These may stand in any object, and have no effect.
COMMENTS = ("description", "comment")

_TEXT = {"type": "string"}
_FLAG = {"type": "boolean"}
_LABEL = KnownKey("A label, with no effect.", {})
_NAMES = {"type": ["string", "array"], "items": _TEXT}


def _part(name: str) -> dict[str, Any]:
    return {"$ref": f"#/$defs/{name}"}


def _list_of(item: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": item}


def _one_of(*choices: str) -> dict[str, Any]:
    """The first is the default."""
    return {"enum": list(choices)}


_COLUMNS = {"type": "object", "additionalProperties": {"anyOf": [_TEXT, _part("column")]}}

MAPPING: KnownKeys = {
    "source": KnownKey(
        "Which documents this mapping takes.",
        {"type": "object", "properties": {"match": _part("match")}},
    ),
    "output_format": KnownKey("Tables, or one reshaped JSON document.", _one_of("tables", "json")),
    "tables": KnownKey("The parent table and its children.", _list_of(_part("table"))),
    "mapping": KnownKey("With JSON output, the keys of the reshaped document.", _COLUMNS),
    "new_fields": KnownKey(
        "What becomes of a value that no column takes.",
        _one_of("ignore", "add", "keep", "fail"),
    ),
    "exclude": KnownKey("Paths that are never copied, such as $.password.", _list_of(_TEXT)),
    "max_depth": KnownKey(
        "New fields this deep become one JSON column.",
        {"type": "integer", "minimum": 1},
    ),
    "meta": KnownKey('Free-form. {"active": false} switches the file off.', {}),
    "name": _LABEL,
    "id": _LABEL,
    "version": _LABEL,
}
MATCH: KnownKeys = {
    "field": KnownKey("A key, or keys joined by dots.", _TEXT),
    "value": KnownKey("What the field or expression must be, or a list of such values.", {}),
    "id_prefix": KnownKey("How the id must start, or a list of such texts.", _NAMES),
    "expression": KnownKey("A transform, whose result is compared with the value.", _TEXT),
    "exists": KnownKey(
        "A field that must be there, or whether `field` must.",
        {"type": ["string", "boolean"]},
    ),
    "all": KnownKey("Rules that must all hold.", _list_of(_part("match"))),
    "any": KnownKey("Rules of which one must hold.", _list_of(_part("match"))),
    "not": KnownKey("A rule that must not hold.", _part("match")),
}
TABLE: KnownKeys = {
    "name": KnownKey("table or schema.table", _TEXT),
    "was": KnownKey("Its former name. The table is renamed, and keeps its rows.", _TEXT),
    "primary_key": KnownKey("The column, or columns, that identify a row.", _NAMES),
    "columns": KnownKey("For each column, a path such as $.name or an object.", _COLUMNS),
    "parent": KnownKey("The name of the table that this one is a child of.", _TEXT),
    "foreign_key": KnownKey("How a child's row points to its parent's.", _part("foreign_key")),
    "source_array": KnownKey("The path of an array. Each element becomes a row.", _TEXT),
    "replace_strategy": KnownKey(
        "merge keeps the rows of elements that have left the array.",
        _one_of("delete_insert", "merge"),
    ),
    "on_delete": KnownKey(
        "What becomes of a deleted document's rows.",
        _one_of("delete", "ignore", "soft"),
    ),
    "deleted_at_column": KnownKey("The column that a soft delete sets.", _TEXT),
    "on_conflict": KnownKey("ignore never updates a row.", _one_of("update", "ignore")),
    "rev_check": KnownKey("Has no effect. An older change never overwrites a newer one.", {}),
}
FOREIGN_KEY: KnownKeys = {
    "column": KnownKey("The column, or columns, in the child.", _NAMES),
    "was": KnownKey("The former names of those columns, to rename them.", _NAMES),
    "references": KnownKey("Those in the parent. By default, its primary key.", _NAMES),
}
COLUMN: KnownKeys = {
    "path": KnownKey("A JSONPath. In a child table, $ is the array's element.", _TEXT),
    "transform": KnownKey("Calls such as trim().toLowerCase().", _TEXT),
    "default": KnownKey("The value where the result is missing or null.", {}),
    "nullable": KnownKey("false fails a document whose value is null.", _FLAG),
    "type": KnownKey("The SQL type, if Rowcast creates the column.", _TEXT),
    "was": KnownKey("Its former name. The column is renamed, and keeps its values.", _TEXT),
    "value": KnownKey("A constant, in place of a path.", {}),
    "from": KnownKey("Where the path starts.", _one_of("element", "parent", "root")),
    "position": KnownKey("true gives the index in the array, from 0.", _FLAG),
    "on_error": KnownKey(
        "null stores null for a value that does not fit.", _one_of("fail", "null")
    ),
}
PARTS = {"match": MATCH, "table": TABLE, "foreign_key": FOREIGN_KEY, "column": COLUMN}
