"""Dates and times"""

import calendar
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any

from applier.mapping.transforms.registry import BLANK_IS_NULL, Number, Whole, transform
from applier.mapping.values.json_values import EXACT, BadValue, as_text
from applier.mapping.values.times import MONTHS, as_time, iso_time, month_number
from applier.schema.types import BIGINT, DATE, TEXT, TIMESTAMPTZ

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# In the first four months of 1970 a time in seconds was probably read as milliseconds, and after
# the year 5000 the other way round.
_FIRST_SECOND = 10**7
_LAST_SECOND = 10**11
_MILLISECONDS = ("ms", "millisecond")
_MONTHS_IN = {"year": 12, "month": 1}
_SECONDS_IN = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_TOKENS = {
    "yyyy": "year",
    "MMMM": "month",
    "MMM": "month",
    "MM": "month",
    "dd": "day",
    "HH": "hour",
    "mm": "minute",
    "ss": "second",
}
# A piece of a pattern is quoted text, a token, or any other character.
_PIECE = re.compile(rf"'[^']*'|{'|'.join(_TOKENS)}|.", re.DOTALL)


def _one_of(*units: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        word = as_text(value).lower()
        for unit in (word, word.removesuffix("s")):
            if unit in units:
                return unit
        raise BadValue(value, f"is not one of {', '.join(units)}")

    return read


def _as_json_number(value: object) -> object:
    if type(value) not in (int, Decimal):
        raise BadValue(value, "is not a number")
    return value


def _as_pieces(value: object) -> list[str]:
    pieces: list[str] = _PIECE.findall(as_text(value))
    for piece in pieces:
        if len(piece) == 1 and piece.isalpha() and piece not in "TZ":
            tokens = " ".join(_TOKENS)
            raise BadValue(
                value, f"has the letter {piece}, which is no token ({tokens}); quote other text"
            )
    return pieces


def _as_full_pattern(value: object) -> list[str]:
    pieces = _as_pieces(value)
    fields = [_TOKENS[piece] for piece in pieces if piece in _TOKENS]
    if "year" not in fields or len(set(fields)) < len(fields):
        raise BadValue(value, "must have yyyy, and no token twice")
    return pieces


Time = Annotated[datetime, as_time, BLANK_IS_NULL]
Unit = Annotated[str, _one_of(*_MONTHS_IN, *_SECONDS_IN)]
Field = Annotated[str, _one_of(*_FIELDS)]
EpochUnit = Annotated[str, _one_of("s", "ms", "second", "millisecond")]
DateText = Annotated[str, as_text, BLANK_IS_NULL]


@transform("to_date", DATE, ("2026-03-05T23:30:00-02:00", "to_date()", "2026-03-06"))
def to_date(value: Time) -> str:
    """The day in UTC."""
    return value.date().isoformat()


@transform(
    "toISOString to_iso8601", TIMESTAMPTZ, ("Mar 5, 2026", "toISOString()", "2026-03-05T00:00:00Z")
)
def to_iso_string(value: Time) -> str:
    """The instant in UTC."""
    return iso_time(value)


@transform("to_epoch", BIGINT, ("1970-01-02", "to_epoch()", 86_400))
def to_epoch(value: Time, unit: EpochUnit = "s") -> int:
    """Whole seconds since 1970, or with `"ms"` milliseconds."""
    if unit in _MILLISECONDS:
        return (value - _EPOCH) // timedelta(milliseconds=1)
    return (value - _EPOCH) // timedelta(seconds=1)


@transform("from_epoch", TIMESTAMPTZ, (1500, 'from_epoch(,"ms")', "1970-01-01T00:00:01.500Z"))
def from_epoch(value: Number, unit: EpochUnit = "s") -> str:
    """From seconds since 1970, or with `"ms"` milliseconds."""
    if value.adjusted() > 20:
        raise BadValue(value, "is out of range")
    exponent = 3 if unit in _MILLISECONDS else 6
    microseconds = int(EXACT.scaleb(value, exponent))
    return iso_time(_EPOCH + timedelta(microseconds=microseconds))


@transform(
    "epoch_time", TIMESTAMPTZ, (1_500_000_000_000, 'epoch_time(,"ms")', "2017-07-14T02:40:00Z")
)
def epoch_time(value: Annotated[Any, _as_json_number, BLANK_IS_NULL], unit: EpochUnit = "s") -> str:
    """Like `from_epoch`, but refuses text, and a number that is likelier to be of another unit."""
    if unit in _MILLISECONDS:
        per_second = 1000
        unit_name = "milliseconds"
    else:
        per_second = 1
        unit_name = "seconds"
    plausible = -_LAST_SECOND < value / per_second < _LAST_SECOND
    if not (plausible and abs(value) >= _FIRST_SECOND * per_second):
        raise BadValue(value, f"is not a likely time in {unit_name}")
    microseconds = value * (1_000_000 // per_second)
    if microseconds % 1:
        raise BadValue(value, "is finer than a microsecond")
    return iso_time(_EPOCH + timedelta(microseconds=int(microseconds)))


@transform(
    "format_date",
    TEXT,
    ("2026-03-05T09:07:00Z", 'format_date(,"dd MMM yyyy HH:mm")', "05 Mar 2026 09:07"),
)
def format_date(value: Time, pattern: Annotated[list[str], _as_pieces]) -> str:
    """Writes the time in UTC. The tokens are `yyyy MMMM MMM MM dd HH mm ss`."""

    def written(piece: str) -> str:
        if piece == "MMMM":
            return MONTHS[value.month - 1]
        if piece == "MMM":
            return MONTHS[value.month - 1][:3]
        if piece in _TOKENS:
            return str(getattr(value, _TOKENS[piece])).zfill(len(piece))
        return piece.strip("'")

    return "".join(map(written, pattern))


@transform("parse_date", TIMESTAMPTZ, ("03/04/2026", 'parse_date(,"dd/MM/yyyy")', "2026-04-03"))
def parse_date(value: DateText, pattern: Annotated[list[str], _as_full_pattern]) -> str:
    """Reads by the tokens of `format_date`, as UTC. A pattern with no clock gives a day."""
    found = _date_regex(tuple(pattern)).fullmatch(value.strip())
    if not found:
        raise BadValue(value, f"does not match {''.join(pattern)}")
    parts: dict[str, Any] = {"month": 1, "day": 1}
    parts |= {name: month_number(text) for name, text in found.groupdict().items()}
    time = datetime(**parts, tzinfo=UTC)
    if "hour" in parts:
        return iso_time(time)
    return to_date(time)


@lru_cache(maxsize=256)
def _date_regex(pattern: tuple[str, ...]) -> re.Pattern[str]:
    # Where two numbers touch, only their widths tell them apart.
    touching = any(left in _TOKENS and right in _TOKENS for left, right in pairwise(pattern))
    digits = "[0-9]{2}" if touching else "[0-9]{1,2}"
    shapes = {"yyyy": "[0-9]{4}", "MMMM": "[A-Za-z]+", "MMM": "[A-Za-z]+"}
    regex = ""
    for piece in pattern:
        if piece in _TOKENS:
            regex += f"(?P<{_TOKENS[piece]}>{shapes.get(piece, digits)})"
        else:
            regex += re.escape(piece.strip("'"))
    return re.compile(regex)


def _add(time: datetime, unit: str, count: int) -> datetime:
    if unit in _SECONDS_IN:
        return time + timedelta(seconds=count * _SECONDS_IN[unit])
    months_since_year_0 = time.year * 12 + time.month - 1 + count * _MONTHS_IN[unit]
    year = months_since_year_0 // 12
    month = months_since_year_0 % 12 + 1
    _, last_day = calendar.monthrange(year, month)
    return time.replace(year, month, min(time.day, last_day))


@transform("date_add", TIMESTAMPTZ, ("2026-01-31", 'date_add(,"months",1)', "2026-02-28"))
def date_add(value: DateText, unit: Unit, n: Whole) -> str:
    """Adds `years`, `months`, `weeks`, `days`, `hours`, `minutes` or `seconds`."""
    time = _add(as_time(value), unit, n)
    stays_a_day = ":" not in value and unit not in ("hour", "minute", "second")
    if stays_a_day:
        return to_date(time)
    return iso_time(time)


@transform("date_diff", BIGINT, volatile=True)
def date_diff(value: Time, unit: Unit = "day") -> int:
    """Whole units from the value until the document is applied."""
    present = datetime.now(UTC)
    early, late = sorted((value, present))
    if unit in _SECONDS_IN:
        whole = (late - early) // timedelta(seconds=_SECONDS_IN[unit])
    else:
        months = (late.year - early.year) * 12 + late.month - early.month
        if _add(early, "month", months) > late:
            # The last month is not yet complete.
            months -= 1
        whole = months // _MONTHS_IN[unit]
    return whole if value <= present else -whole


@transform(
    "truncate_date",
    TIMESTAMPTZ,
    ("2026-03-05T09:07:00Z", 'truncate_date(,"month")', "2026-03-01T00:00:00Z"),
)
def truncate_date(value: Time, unit: Field) -> str:
    """The start of the `year`, `month`, `day`, `hour`, `minute` or `second`, in UTC."""
    parts: dict[str, Any] = {"month": 1, "day": 1}
    for name in _FIELDS:
        parts[name] = getattr(value, name)
        if name == unit:
            break
    return iso_time(datetime(**parts, tzinfo=UTC))


@transform("now", TIMESTAMPTZ, takes_null=True, volatile=True)
def now(_: Any) -> str:
    """When the document is applied."""
    return iso_time(datetime.now(UTC))
