"""Rows as text for Postgres, written by the JSON encoder.

A JSON array is nearly an array literal, and nearly a line of CSV: the brackets differ, and JSON
has escapes for control characters. That makes a whole batch one call into C.
"""

import re
from collections.abc import Sequence
from typing import Any

import msgspec

from applier.schema.tables import EncodedRows, Row, Table, as_lines

CSV_OPTIONS = r"(FORMAT csv, NULL 'null', ESCAPE E'\\')"

_CONTROL_ESCAPE = re.compile(rb"\\[bfnrtu]")


def as_array(values: Sequence[Any], kind: str) -> str:
    encoded = msgspec.json.encode(_in_hex(values) if kind == "binary" else values)
    if kind == "binary" or not _has_control_escape(encoded):
        return "{" + encoded[1:-1].decode() + "}"
    escaped = (text and text.replace("\\", "\\\\").replace('"', '\\"') for text in values)
    return "{" + ",".join("NULL" if text is None else f'"{text}"' for text in escaped) + "}"


def as_csv(table: Table, rows: Sequence[Row]) -> bytes | None:
    """None if a value may hold a control character."""
    binary = [table.type(name).family == "binary" for name in table.columns]
    if any(binary):
        columns = zip(zip(*rows, strict=True), binary, strict=True)
        rows = list(
            zip(*(_in_hex(values) if hexed else values for values, hexed in columns), strict=True)
        )
    lines = rows.lines if isinstance(rows, EncodedRows) else as_lines(rows)
    return None if _has_control_escape(lines) else lines[1:-2].replace(b"]\n[", b"\n") + b"\n"


def _in_hex(values: Sequence[bytes | None]) -> list[str | None]:
    return [None if value is None else "\\x" + value.hex() for value in values]


def _has_control_escape(encoded: bytes) -> bool:
    return b"\\" in encoded and _CONTROL_ESCAPE.search(encoded) is not None
