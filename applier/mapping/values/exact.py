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
from applier.schema.types import SINGLE_PRECISION, ColumnType, TypeFamily

# Given a value and what it was converted to, says whether that is the same.
_IsSame = Callable[[Any, Any], bool]

_NUMBERS = (int, Decimal)
_TIMES = ("date", "time", "timestamp", "timestamptz")
# The digits of a fraction of a second, without the zeros at their end.
_FRACTION = re.compile(r"\.(?P<digits>\d*?)0*(?!\d)")
_NONZERO_SECONDS = re.compile(r"\d:\d\d:(?!00)")


def meant_family(real: ColumnType, declared: ColumnType | None) -> TypeFamily:
    """The family that a column is meant for, where the engine stores it in a wider type."""
    if real.flag:
        if declared and declared.family == "integer":
            return "integer"
        return "boolean"
    if declared and real.declared:
        if real.family == "text" and declared.family in ("json", "array"):
            return "json"
        if real.family == "text" and declared.family in ("uuid", "time"):
            return declared.family
        if real.family == "timestamp" and declared.family in ("date", "timestamptz"):
            return declared.family
    return real.family


def exact_converter(real: ColumnType, declared: ColumnType | None, convert: Convert) -> Convert:
    """Wrap a column's converter, so that it raises `BadValue` instead of changing a value."""
    family = meant_family(real, declared)
    is_same = _sameness_test(family, real)

    def exact(value: Any) -> Any:
        if is_empty(value) or (family in _TIMES and is_blank(value)):
            return None
        converted = convert(value)
        if converted is None or not is_same(value, converted):
            raise BadValue(value, f"would be changed by the type {real.sql or family}")
        return converted

    return exact


def _sameness_test(family: TypeFamily, type_: ColumnType) -> _IsSame:
    match family:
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
            return lambda value, _: _same_time(family, type_, value)
        case "time":
            return _same_clock
        case "binary":
            return lambda value, data: type(value) is str and value.encode(errors="replace") == data
        case "uuid" | "enum":
            return lambda value, text: bool(value == text)
        case "array":
            return _array_test(type_)
    return lambda value, _: type(value) is str and not (type_.padded and value.endswith(" "))


def _same_float(type_: ColumnType, value: Any, number: float) -> bool:
    if type_.precision == SINGLE_PRECISION:
        # Six digits are as many as such a column always gives back.
        return bool(Decimal(f"{nearest_float(type_, number):.6g}") == value)
    return bool(Decimal(repr(number)) == value)


def _same_clock(value: object, clock: object) -> bool:
    if type(clock) is time:
        return value == clock.isoformat()
    # The engine stores it as text.
    return value == clock


def _same_time(family: TypeFamily, type_: ColumnType, text: str) -> bool:
    fraction = _FRACTION.search(text)
    if fraction and type_.scale is not None and len(fraction["digits"]) > type_.scale:
        return False
    if type_.whole_minutes and _NONZERO_SECONDS.search(text):
        return False
    return bool(ISO_FORMS[family].fullmatch(text))


def _array_test(type_: ColumnType) -> _IsSame:
    assert type_.element
    exact = exact_converter(type_.element, None, converter(type_.element, Cleaner()))
    return lambda value, _: (
        type(value) is list and all(item is None or exact(item) is not None for item in value)
    )
