"""Parses and writes JSON with exact numbers, and reads values as text, numbers or booleans."""

import decimal
import json
import re
from decimal import Decimal
from typing import Any

import msgspec

from outbox.common.errors import RowcastError

# As many digits as Postgres holds before the point. More would only cost time.
MOST_DIGITS = 131_072
EXACT = decimal.Context(prec=2 * MOST_DIGITS, rounding=decimal.ROUND_HALF_UP)

_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,9})?")
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_decode = msgspec.json.Decoder(float_hook=Decimal).decode
_encode = msgspec.json.Encoder(decimal_format="number").encode


class BadValue(RowcastError):
    """A value cannot be converted or transformed. The code that catches this names the column."""

    def __init__(self, value: object, complaint: str) -> None:
        super().__init__(f"{show(value)} {complaint}")


def show(value: object) -> str:
    """Format a value for an error message, cut to 60 characters."""
    text = repr(value) if isinstance(value, bytes) else to_json(value)
    if len(text) > 60:
        return f"{text[:57]}..."
    return text


def from_json(text: str) -> Any:
    """Parse JSON, with fractions as `Decimal`. Raises ValueError if the text is not JSON."""
    try:
        return _decode(text)
    except (msgspec.DecodeError, ValueError, ArithmeticError):
        pass
    # The slower parser accepts lone surrogates and very long integers, and locates errors.
    try:
        return json.loads(text, parse_float=Decimal, parse_int=_integer, parse_constant=_refuse)
    except ArithmeticError:
        raise ValueError("a number is out of range") from None


def _integer(digits: str) -> int | Decimal:
    # Python refuses to make an int of much more than this.
    if len(digits) < 4000:
        return int(digits)
    return Decimal(digits)


def _refuse(word: str) -> None:
    raise ValueError(f"{word} is not a JSON value")


def to_json(value: object) -> str:
    """Write compact JSON. Lone surrogates are written as escapes."""
    try:
        return _encode(value).decode()
    except UnicodeEncodeError:
        if isinstance(value, dict):
            members = (f"{to_json(key)}:{to_json(item)}" for key, item in value.items())
            return "{" + ",".join(members) + "}"
        if isinstance(value, list):
            return "[" + ",".join(map(to_json, value)) + "]"
        return json.dumps(value)


def as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, Decimal):
        if abs(value.adjusted()) < 400:
            return f"{value:f}"
        # With its exponent, as it would be very long without.
        return str(value)
    if isinstance(value, bytes):
        raise BadValue(value, "is binary, not text")
    return to_json(value)


def as_number(value: object) -> Decimal:
    if type(value) is Decimal:
        number = value
    elif type(value) is int or (isinstance(value, str) and _NUMBER.fullmatch(value.strip())):
        number = Decimal(value)
    else:
        raise BadValue(value, "is not a number")
    if not -MOST_DIGITS < number.adjusted() < MOST_DIGITS:
        raise BadValue(value, "has too many digits")
    return number


def as_whole(value: object) -> int:
    if type(value) is int:
        return value
    number = as_number(value)
    if number != number.to_integral_value():
        raise BadValue(value, "is not a whole number")
    if number.adjusted() > 1000:
        raise BadValue(value, "has too many digits")
    return int(number)


def as_boolean(value: object) -> bool:
    if isinstance(value, str):
        word = value.strip().lower()
        if word in _TRUTH:
            return _TRUTH[word]
    if isinstance(value, int | Decimal) and value in (0, 1):
        return bool(value)
    raise BadValue(value, "is not true/false, yes/no or 1/0")


def as_bytes(value: object) -> bytes:
    if isinstance(value, bytes):
        return value
    return as_text(value).encode(errors="surrogatepass")


def is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def is_empty(value: object) -> bool:
    """Whether it is null, an empty array, or an object that holds nothing but such values."""
    if type(value) is dict:
        return all(map(is_empty, value.values()))
    return value is None or (type(value) is list and not value)


def depth(value: object, limit: int) -> int:
    """How deeply arrays and objects nest, counted no further than one past `limit`."""
    level = 0
    values = [value]
    while level <= limit:
        containers = [item for item in values if isinstance(item, list | dict)]
        if not containers:
            break
        level += 1
        values = []
        for container in containers:
            if isinstance(container, dict):
                values += container.values()
            else:
                values += container
    return level
