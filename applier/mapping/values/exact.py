"""Conversions for a column that may take only what it can give back.

They refuse `"01067"` for an integer and a time of day for a date, which `convert.py` would take.
"""

import re
from collections.abc import Callable
from datetime import time
from decimal import Decimal
from typing import Any

from applier.mapping.values.convert import Cleaner, Convert, converter, nearest_float
from applier.mapping.values.json_values import BadValue, is_blank, is_empty
from applier.mapping.values.times import ISO_FORMS
from applier.schema.types import ColumnType

# Given a value and what it was converted to, says whether that is the same.
_Test = Callable[[Any, Any], bool]

_NUMBERS = (int, Decimal)
_TIMES = ("date", "time", "timestamp", "timestamptz")
_FRACTION = re.compile(r"\.(\d*?)0*(?!\d)")


def meant_kind(real: ColumnType, declared: ColumnType | None) -> str:
    """The kind of value that a column is for, where the engine stores it in a wider type."""
    wanted = declared.family if declared else None
    if real.flag:
        return "integer" if wanted == "integer" else "boolean"
    if real.family == "text" and real.declared and wanted in ("json", "array", "uuid", "time"):
        return "json" if wanted == "array" else str(wanted)
    if real.family == "timestamp" and real.declared and wanted in ("date", "timestamptz"):
        return str(wanted)
    return real.family


def exact_converter(real: ColumnType, declared: ColumnType | None, convert: Convert) -> Convert:
    """Wrap a column's converter, so that it raises `BadValue` instead of changing a value."""
    kind = meant_kind(real, declared)
    same = _test(kind, real)

    def exact(value: Any) -> Any:
        if is_empty(value) or (kind in _TIMES and is_blank(value)):
            return None
        converted = convert(value)
        if converted is None or not same(value, converted):
            raise BadValue(value, f"would be changed by the type {real.sql or kind}")
        return converted

    return exact


def _test(kind: str, type_: ColumnType) -> _Test:
    match kind:
        case "json":
            return lambda *_: True
        case "boolean":
            return lambda value, _: type(value) is bool
        case "integer" | "decimal":
            return lambda value, number: type(value) in _NUMBERS and value == number
        case "float":
            return lambda value, number: (
                type(value) in _NUMBERS and _same_float(type_, value, number)
            )
        case "date" | "timestamp" | "timestamptz":
            return lambda value, _: _same_time(kind, type_, value)
        case "time":
            return lambda value, clock: (
                value == (clock.isoformat() if type(clock) is time else clock)
            )
        case "binary":
            return lambda value, data: type(value) is str and value.encode(errors="replace") == data
        case "uuid" | "enum":
            return lambda value, text: bool(value == text)
        case "array":
            return _array_test(type_)
    return lambda value, _: type(value) is str and not (type_.padded and value.endswith(" "))


def _same_float(type_: ColumnType, value: Any, number: float) -> bool:
    text = f"{nearest_float(type_, number):.6g}" if type_.precision == 24 else repr(number)
    return bool(Decimal(text) == value)


def _same_time(kind: str, type_: ColumnType, text: str) -> bool:
    fraction = _FRACTION.search(text)
    is_cut = fraction and type_.scale is not None and len(fraction[1]) > type_.scale
    has_seconds = type_.whole_minutes and re.search(r"\d:\d\d:(?!00)", text)
    return bool(ISO_FORMS[kind].fullmatch(text)) and not (is_cut or has_seconds)


def _array_test(type_: ColumnType) -> _Test:
    assert type_.element
    exact = exact_converter(type_.element, None, converter(type_.element, Cleaner()))
    return lambda value, _: (
        type(value) is list and all(item is None or exact(item) is not None for item in value)
    )
