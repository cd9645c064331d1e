"""Converts JSON values to column types, exactly or by a documented rule, and rejects the rest."""

import base64
import math
import struct
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time
from decimal import Decimal
from functools import partial
from typing import Any

from applier.mapping.values import json_values as values
from applier.mapping.values.json_values import (
    EXACT,
    BadValue,
    as_number,
    as_text,
    is_blank,
    to_json,
)
from applier.mapping.values.times import as_time
from applier.schema.types import BASIC_PLANE, JSON, SINGLE_PRECISION, ColumnType
from outbox.ids import escape_key, replace_unstorable

Convert = Callable[[Any], Any]

_LARGEST_SINGLE_PRECISION = 3.4028234e38


@dataclass
class Cleaner:
    """Replaces characters that a database cannot store, and records what conversions lost."""

    # The number of characters replaced.
    replaced: int = 0
    # Whether a number has lost digits to its column's scale.
    rounded: bool = False

    def text(self, text: str) -> str:
        if text.isascii() and "\0" not in text:
            return text
        text, count = replace_unstorable(text)
        self.replaced += count
        return text

    def json(self, value: object) -> str:
        text = to_json(value)
        # Every character that cannot be stored is written as such an escape.
        if "\\u" in text:
            return to_json(self._clean_nested(value))
        return text

    def _clean_nested(self, value: object) -> object:
        if isinstance(value, dict):
            return {escape_key(key): self._clean_nested(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self._clean_nested(item) for item in value]
        if isinstance(value, str):
            return self.text(value)
        return value


def converter(type_: ColumnType, cleaner: Cleaner, *, key: bool = False) -> Convert:
    """Return a function that converts a non-null value to `type_`, or raises `BadValue`.

    Characters that cannot be stored are replaced. In a `key` they are escaped instead, so that
    different keys stay different.
    """
    match type_.family:
        case "text" | "other" | "enum":
            if type_.is_set:
                return _set(type_)
            return _text(type_, escape_key if key else cleaner.text)
        case "json":
            return cleaner.json
        case "binary":
            if type_.padded:
                return partial(_padded_bytes, type_)
            return values.as_bytes
        case "array":
            assert type_.element
            return _array(type_.element, converter(type_.element, cleaner))
        case "integer":
            return _blank_as_null(_integer(type_))
        case "decimal":
            return _blank_as_null(_decimal(type_, cleaner))
        case "float":
            return _blank_as_null(_float(type_))
        case "boolean":
            return _blank_as_null(values.as_boolean)
        case "date":
            return _blank_as_null(_date)
        case "timestamp" | "timestamptz":
            return _blank_as_null(_timestamp(type_))
        case "time":
            return _blank_as_null(_time(type_))
        case "uuid":
            return _blank_as_null(_uuid)


def _blank_as_null(convert: Convert) -> Convert:
    def convert_unless_blank(value: object) -> Any:
        if type(value) is str and is_blank(value):
            return None
        return convert(value)

    return convert_unless_blank


def column_converter(
    real: ColumnType, declared: ColumnType | None, cleaner: Cleaner, *, key: bool
) -> Convert:
    """Return the converter for a column of type `real`, which the mapping calls `declared`.

    Some engines store JSON, UUIDs and dates in a wider type. The value is then converted to the
    mapping's type first.
    """
    convert = converter(real, cleaner, key=key)
    if declared is None or not real.declared:
        return convert
    if real.family == "timestamp" and declared.family == "date":
        return _by_way_of_date(convert)
    if real.family == "text" and declared.family == "uuid":
        return _in_turn(converter(declared, cleaner), convert)
    if real.family == "text" and declared.family in ("json", "array"):
        return _in_turn(converter(JSON, cleaner), convert)
    return convert


def _by_way_of_date(to_timestamp: Convert) -> Convert:
    def convert(value: object) -> Any:
        if is_blank(value):
            return None
        return to_timestamp(_date(value).isoformat())

    return convert


def _in_turn(first: Convert, second: Convert) -> Convert:
    def convert(value: object) -> Any:
        converted = first(value)
        if converted is None:
            return None
        return second(converted)

    return convert


def from_stored_json(type_: ColumnType, value: Any) -> Any:
    """Restore a converted value to its column's type after it was stored as JSON."""
    if value is None or type_.family in ("json", "array"):
        return value
    if type_.family == "binary":
        return base64.b64decode(value)
    return converter(type_, Cleaner())(value)


def _text(type_: ColumnType, clean: Callable[[str], str]) -> Convert:
    def convert(value: object) -> str | None:
        text = clean(value if type(value) is str else as_text(value))
        if type_.length is not None and len(text) > type_.length:
            raise BadValue(value, f"is too long: {len(text)} characters for {type_.sql}")
        if type_.byte_length is not None and len(text.encode()) > type_.byte_length:
            raise BadValue(value, f"is too long: {len(text.encode())} bytes for {type_.sql}")
        if type_.labels and text not in type_.labels:
            raise BadValue(value, f"is not one of {', '.join(type_.labels)}")
        if type_.codec and not _can_encode(type_.codec, text):
            raise BadValue(value, f"has characters that {type_.sql} cannot hold")
        if type_.empty_is_null and not text:
            return None
        return text

    return convert


def _set(type_: ColumnType) -> Convert:
    """From an array, or from text with commas. The result is in the type's order, as it is stored."""

    def convert(value: object) -> str:
        if isinstance(value, list):
            members = set(map(as_text, value))
        else:
            members = set(as_text(value).split(","))
            members.discard("")
        if not members.issubset(type_.labels):
            raise BadValue(value, f"is not made of {', '.join(type_.labels)}")
        return ",".join(label for label in type_.labels if label in members)

    return convert


def _padded_bytes(type_: ColumnType, value: object) -> bytes:
    data = values.as_bytes(value)
    length = type_.length or 1
    if len(data) > length:
        raise BadValue(value, f"is too long: {len(data)} bytes for {type_.sql}")
    return data.ljust(length, b"\0")


def _can_encode(codec: str, text: str) -> bool:
    if codec == BASIC_PLANE:
        return max(text, default="") <= "\uffff"
    return text.encode(codec, "replace").decode(codec) == text


def _integer(type_: ColumnType) -> Convert:
    low, high = type_.bounds or (-math.inf, math.inf)

    def convert(value: object) -> int:
        if type_.flag:
            with suppress(BadValue):
                return int(values.as_boolean(value))
        number = values.as_whole(value)
        if not low <= number <= high:
            raise BadValue(value, f"is out of range for {type_.sql or 'the column'}")
        return number

    return convert


def _decimal(type_: ColumnType, cleaner: Cleaner) -> Convert:
    if type_.scale is None:
        if type_.precision:
            return partial(_floating_decimal, type_)
        return as_number
    quantum = Decimal(1).scaleb(-type_.scale)
    limit = Decimal(1).scaleb((type_.precision or values.MOST_DIGITS) - type_.scale)

    def convert(value: object) -> Decimal:
        exact = as_number(value)
        number = EXACT.quantize(exact, quantum)
        if number != exact:
            cleaner.rounded = True
        if number.copy_abs() >= limit:
            raise BadValue(value, f"is out of range for {type_.sql or 'the column'}")
        return number

    return convert


def _floating_decimal(type_: ColumnType, value: object) -> Decimal:
    """Convert for Oracle's NUMBER with no scale, rejecting a value that it would round."""
    number = as_number(value)
    digits = number.normalize(EXACT).as_tuple().digits
    if len(digits) > (type_.precision or 0) or abs(number.adjusted()) > 125:
        raise BadValue(value, f"has too many digits for {type_.sql}")
    return number


def _float(type_: ColumnType) -> Convert:
    largest = math.inf
    if type_.precision == SINGLE_PRECISION:
        largest = _LARGEST_SINGLE_PRECISION

    def convert(value: object) -> float:
        exact = as_number(value)
        if type_.scale is not None:
            exact = EXACT.quantize(exact, Decimal(1).scaleb(-type_.scale))
        number = float(exact)
        # Too large, or so small that it would be stored as zero.
        if not abs(number) < largest or (exact and not nearest_float(type_, number)):
            raise BadValue(value, f"is out of range for {type_.sql or 'the column'}")
        return number

    return convert


def nearest_float(type_: ColumnType, number: float) -> float:
    """Round `number` to single precision if the column has that, as the database would."""
    if type_.precision == SINGLE_PRECISION:
        (number,) = struct.unpack("f", struct.pack("f", number))
    return number


def _truncate_microseconds(type_: ColumnType, microsecond: int) -> int:
    if type_.scale is None or type_.scale >= 6:
        return microsecond
    resolution: int = 10 ** (6 - type_.scale)
    return microsecond - microsecond % resolution


def _timestamp(type_: ColumnType) -> Convert:
    def convert(value: object) -> datetime:
        moment = as_time(value)
        moment = moment.replace(microsecond=_truncate_microseconds(type_, moment.microsecond))
        if type_.whole_minutes:
            moment = moment.replace(second=0)
        if type_.family == "timestamptz":
            return moment
        return moment.replace(tzinfo=None)

    return convert


def _time(type_: ColumnType) -> Convert:
    def convert(value: object) -> time:
        try:
            clock = as_time(f"2000-01-01 {as_text(value)}").time()
        except BadValue:
            raise BadValue(value, "is not a time of day") from None
        return clock.replace(microsecond=_truncate_microseconds(type_, clock.microsecond))

    return convert


def _date(value: object) -> date:
    return as_time(value).date()


def _uuid(value: object) -> str:
    # `uuid.UUID` takes whatever `int` takes, such as "_", "+" and the digits of other scripts.
    if isinstance(value, str) and value.isascii() and "_" not in value and "+" not in value:
        with suppress(ValueError):
            return str(uuid.UUID(value.strip()))
    raise BadValue(value, "is not a UUID")


def _array(element: ColumnType, convert_element: Convert) -> Convert:
    """Return a converter that gives a Postgres array literal."""

    def item(value: object) -> str:
        if isinstance(value, list) and element.family not in ("json", "text"):
            return convert(value)
        if value is None:
            return "NULL"
        converted = convert_element(value)
        if converted is None:
            return "NULL"
        if isinstance(converted, bytes):
            converted = f"\\x{converted.hex()}"
        escaped = str(converted).replace("\\", "\\\\").replace('"', '\\"')
        return f'"{escaped}"'

    def convert(value: object) -> str:
        if not isinstance(value, list):
            value = [value]
        return "{" + ",".join(map(item, value)) + "}"

    return convert
