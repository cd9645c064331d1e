"""Numbers"""

import re
from decimal import ROUND_CEILING, ROUND_DOWN, ROUND_FLOOR, Decimal
from typing import Annotated

from applier.mapping.transforms.registry import BLANK_IS_NULL, Number, transform
from applier.mapping.values.json_values import EXACT, BadValue, as_number, as_whole
from applier.schema.types import BIGINT, DECIMAL

_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# One separator between all groups of three digits, and another before any fraction.
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<separator>[,.' \xa0\u202f])\d{3}(?:(?P=separator)\d{3})*)"
    r"(?:(?!(?P=separator))[.,](?P<fraction>\d+))?",
    re.ASCII,
)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+", re.ASCII)
# For each number of decimal places, the unit of the last one.
_QUANTA = {places: Decimal(1).scaleb(-places) for places in range(-100, 101)}


def _as_written_number(value: object) -> Decimal:
    """Also takes thousands separators and a decimal comma."""
    try:
        return as_number(value)
    except BadValue:
        if not isinstance(value, str):
            raise
        text = value.strip()
        if _AMBIGUOUS.fullmatch(text):
            raise BadValue(value, "is ambiguous; use replace to say what the comma means") from None
        grouped = _GROUPED.fullmatch(text)
        if grouped:
            whole = grouped["whole"].replace(grouped["separator"], "")
            fraction = grouped["fraction"] or ""
            return as_number(f"{whole}.{fraction}")
        if _DECIMAL_COMMA.fullmatch(text):
            return as_number(text.replace(",", "."))
        raise


def _as_places(value: object) -> int:
    places = as_whole(value)
    if places not in _QUANTA:
        raise BadValue(value, "is not between -100 and 100")
    return places


WrittenNumber = Annotated[Decimal, _as_written_number, BLANK_IS_NULL]
Places = Annotated[int, _as_places]


def _whole(value: Decimal, rounding: str) -> int:
    return as_whole(value.to_integral_value(rounding))


@transform("parseInt to_int", BIGINT, ("8.9", "parseInt()", 8))
def parse_int(value: WrittenNumber) -> int:
    """The whole part of a number, read as by `parseFloat`."""
    return _whole(value, ROUND_DOWN)


@transform(
    "parseFloat to_float",
    DECIMAL,
    ("2,500.75", "parseFloat()", Decimal("2500.75")),
    ("2.500,75", "parseFloat()", Decimal("2500.75")),
)
def parse_float(value: WrittenNumber) -> Decimal:
    """An exact number. `"2,500"` fails as ambiguous; a lone point is a decimal point."""
    return value


@transform("toFixed to_decimal", DECIMAL, (Decimal("1.005"), "toFixed(,2)", Decimal("1.01")))
def to_fixed(value: Number, places: Places = 2) -> Decimal:
    """Rounds exactly, half away from zero, to 2 places by default."""
    rounded = EXACT.quantize(value, _QUANTA[places])
    if not rounded:
        # A small negative number would round to -0.
        return rounded.copy_abs()
    return rounded


@transform("round", DECIMAL, (Decimal("-2.5"), "round()", -3))
def round_(value: Number, places: Places = 0) -> Decimal:
    """As `toFixed`, to 0 places by default."""
    return to_fixed(value, places)


@transform("ceil", BIGINT, (Decimal("1.2"), "ceil()", 2))
def ceil(value: Number) -> int:
    """Rounds up."""
    return _whole(value, ROUND_CEILING)


@transform("floor", BIGINT, (Decimal("-1.2"), "floor()", -2))
def floor(value: Number) -> int:
    """Rounds down."""
    return _whole(value, ROUND_FLOOR)


@transform("abs", DECIMAL, (-4, "abs()", 4))
def absolute(value: Number) -> Decimal:
    """Drops the sign."""
    return value.copy_abs()
