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


def as_array(values: Sequence[Any], family: str) -> str:
    if family == "binary":
        encoded = msgspec.json.encode(_in_hex(values))
    else:
        encoded = msgspec.json.encode(values)
        if _has_control_escape(encoded):
            return _as_text_array(values)
    return "{" + encoded[1:-1].decode() + "}"


def _as_text_array(texts: Sequence[str | None]) -> str:
    """The slow way, which leaves control characters as they are."""
    elements = []
    for text in texts:
        if text is None:
            elements.append("NULL")
        else:
            escaped = text.replace("\\", "\\\\").replace('"', '\\"')
            elements.append(f'"{escaped}"')
    return "{" + ",".join(elements) + "}"


def as_csv(table: Table, rows: Sequence[Row]) -> bytes | None:
    """None if a value may hold a control character."""
    is_binary = [table.type(name).family == "binary" for name in table.columns]
    if any(is_binary):
        lines = as_lines(_with_binary_in_hex(rows, is_binary))
    elif isinstance(rows, EncodedRows):
        lines = rows.lines
    else:
        lines = as_lines(rows)
    if _has_control_escape(lines):
        return None
    # Take the brackets off each line.
    return lines[1:-2].replace(b"]\n[", b"\n") + b"\n"


def _with_binary_in_hex(rows: Sequence[Row], is_binary: Sequence[bool]) -> list[Row]:
    columns: list[Sequence[Any]] = list(zip(*rows, strict=True))
    for position, values in enumerate(columns):
        if is_binary[position]:
            columns[position] = _in_hex(values)
    return list(zip(*columns, strict=True))


def _in_hex(values: Sequence[bytes | None]) -> list[str | None]:
    return [None if value is None else "\\x" + value.hex() for value in values]


def _has_control_escape(encoded: bytes) -> bool:
    return b"\\" in encoded and _CONTROL_ESCAPE.search(encoded) is not None
