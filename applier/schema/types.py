"""Column types, in terms that every engine shares."""

import re
from dataclasses import dataclass, replace
from typing import Literal

Kind = Literal[
    "text", "integer", "decimal", "float", "boolean", "date", "timestamp", "timestamptz", "time",
    "json", "uuid", "enum", "array", "binary", "other",
]  # fmt: skip

BASIC_PLANE = "basic plane"


@dataclass(frozen=True)
class ColumnType:
    kind: Kind
    # The engine's name for the type, or the one that a mapping gave.
    sql: str = ""
    # From a catalog, with its collation: what a foreign key to the column must repeat.
    declared: str = ""
    length: int | None = None
    # Digits of a decimal; bits of a float.
    precision: int | None = None
    # Digits after the point, of a decimal or of seconds.
    scale: int | None = None
    bounds: tuple[int, int] | None = None
    domain: str = ""
    labels: tuple[str, ...] = ()
    element: "ColumnType | None" = None
    # The column may hold two different values for equal, as most collations outside Postgres do.
    loose: bool = False
    # Fixed width: the engine pads with spaces.
    padded: bool = False
    # A small integer that stands in for a boolean.
    flag: bool = False
    # The Python codec, or BASIC_PLANE, whose characters are all that the column holds.
    codec: str | None = None
    empty_is_null: bool = False


def integer(bits: int) -> ColumnType:
    return ColumnType("integer", bounds=(-(1 << bits - 1), (1 << bits - 1) - 1))


TEXT = ColumnType("text")
INTEGER = integer(32)
BIGINT = integer(64)
DECIMAL = ColumnType("decimal")
BOOLEAN = ColumnType("boolean")
DATE = ColumnType("date")
TIMESTAMPTZ = ColumnType("timestamptz")
JSON = ColumnType("json")
UUID = ColumnType("uuid")

_NAMES = {
    "text|varchar|character varying|nvarchar|varchar2|nvarchar2|longtext|clob|string": TEXT,
    "char|character|bpchar|nchar": ColumnType("text", padded=True, loose=True),
    "smallint|int2|smallserial": integer(16),
    "integer|int|int4|serial": INTEGER,
    "bigint|int8|bigserial": BIGINT,
    "numeric|decimal|number": DECIMAL,
    "real|float4": ColumnType("float", precision=24),
    "double precision|double|float8|float": ColumnType("float", precision=53),
    "boolean|bool": BOOLEAN,
    "date": DATE,
    "timestamp|timestamp without time zone|datetime|datetime2": ColumnType("timestamp"),
    "timestamptz|timestamp with time zone|datetimeoffset": TIMESTAMPTZ,
    "time|time without time zone": ColumnType("time"),
    "json|jsonb": JSON,
    "uuid|uniqueidentifier": UUID,
    "bytea|blob|varbinary": ColumnType("binary"),
}
_BY_NAME = {name: type_ for names, type_ in _NAMES.items() for name in names.split("|")}
_SIZE = re.compile(r"\(\s*(\d{1,9})\s*(?:,\s*(-?\d{1,9})\s*)?\)")


def parse_type(sql: str) -> ColumnType:
    """A type by its SQL name. One that we do not know takes text, for the engine to read."""
    sql = sql.strip()
    if sql.endswith("[]"):
        return ColumnType("array", sql, element=parse_type(sql.rstrip("[]")))
    name = " ".join(_SIZE.sub(" ", sql).lower().split())
    known = replace(_BY_NAME.get(name, ColumnType("other")), sql=sql)
    if not (size := _SIZE.search(sql)):
        return known
    if known.kind in ("text", "binary"):
        return replace(known, length=int(size[1]))
    if known.kind == "decimal":
        return replace(known, precision=int(size[1]), scale=int(size[2] or 0))
    return replace(known, scale=int(size[1])) if known.kind.startswith("time") else known


def without_size(sql: str) -> str:
    return _SIZE.sub("", sql)
