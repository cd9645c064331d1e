"""Column types, in terms that every engine shares."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

TypeFamily = Literal[
    "text", "integer", "decimal", "float", "boolean", "date", "timestamp", "timestamptz", "time",
    "json", "uuid", "enum", "array", "binary", "other",
]  # fmt: skip

# A `ColumnType.codec` that allows the characters up to U+FFFF.
BASIC_PLANE = "basic plane"
# The `ColumnType.precision` of a float of four bytes.
SINGLE_PRECISION = 24


@dataclass(frozen=True)
class ColumnType:
    """A column's type: its general `family`, and the limits that a value must fit."""

    family: TypeFamily
    # The engine's name for the type, or the one that a mapping gave.
    sql: str = ""
    # The type and collation as the database's catalog gives them. A foreign key must repeat them.
    declared: str = ""
    length: int | None = None
    # Digits of a decimal; bits of a float.
    precision: int | None = None
    # Digits after the point, of a decimal or of seconds.
    scale: int | None = None
    # The lowest and the highest value of an integer.
    bounds: tuple[int, int] | None = None
    domain: str = ""
    labels: tuple[str, ...] = ()
    element: "ColumnType | None" = None
    # The column may treat different values as equal, as most collations outside Postgres do.
    loose: bool = False
    # Fixed width: the engine pads text with spaces, and binary with zeros.
    padded: bool = False
    # A small integer that is used as a boolean.
    flag: bool = False
    # The column holds only the characters of this Python codec, or of BASIC_PLANE.
    codec: str | None = None
    empty_is_null: bool = False
    # A limit on text in bytes of UTF-8, past which the engine would cut it.
    byte_length: int | None = None
    # MySQL's SET: any number of the `labels`.
    is_set: bool = False
    # A time that has no seconds.
    whole_minutes: bool = False
    # The engine would put a value of its own in place of a null.
    replaces_null: bool = False
    # Rowcast cannot write it exactly, so no mapping may fill it.
    unsupported: bool = False


def integer(bits: int) -> ColumnType:
    """Return the signed integer type of that many bits."""
    limit = 1 << (bits - 1)
    return ColumnType("integer", bounds=(-limit, limit - 1))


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
    "real|float4": ColumnType("float", precision=SINGLE_PRECISION),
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
# As in `(10)` and `(10,2)`.
_SIZE = re.compile(r"\(\s*(?P<size>\d{1,9})\s*(?:,\s*(?P<scale>-?\d{1,9})\s*)?\)")


def parse_type(sql: str) -> ColumnType:
    """Parse an SQL type name. An unknown type is of the family "other": the engine gets it as text."""
    sql = sql.strip()
    if sql.endswith("[]"):
        return ColumnType("array", sql, element=parse_type(sql.rstrip("[]")))
    name = " ".join(_SIZE.sub(" ", sql).lower().split())
    known = replace(_BY_NAME.get(name, ColumnType("other")), sql=sql)
    found = _SIZE.search(sql)
    if not found:
        return known
    size = int(found["size"])
    if known.family in ("text", "binary"):
        return replace(known, length=size)
    if known.family == "decimal":
        return replace(known, precision=size, scale=int(found["scale"] or 0))
    if known.family in ("time", "timestamp", "timestamptz"):
        return replace(known, scale=size)
    return known


def without_size(sql: str) -> str:
    """Drop the size from a type name: `numeric(10,2)` becomes `numeric`."""
    return _SIZE.sub("", sql)


class RowLimit(NamedTuple):
    """How wide a table may be, so that a row with a value in every column can still be stored."""

    row_bytes: int
    # The most that a text, JSON or decimal value takes within its row. A longer one is moved out.
    value_bytes: int

    def holds(self, columns: Iterable[ColumnType]) -> bool:
        width = sum(_FIXED_BYTES.get(column.family, self.value_bytes) for column in columns)
        return width <= self.row_bytes


# With room for alignment. An integer is not among them, since it may be widened to a decimal.
_FIXED_BYTES = {"boolean": 4, "date": 8, "float": 16, "timestamp": 16, "timestamptz": 16}
# InnoDB's, which has the least room of all engines. It leaves some for a long key.
NARROWEST_ROWS = RowLimit(7400, 41)
