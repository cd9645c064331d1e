"""Parses dates and times from text. Ambiguous ones are rejected."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

from applier.mapping.values.json_values import BadValue

MONTHS = [
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
]  # fmt: skip
# The zone names of RFC 2822. Other abbreviations mean different things in different places.
_ZONE_HOURS = {
    "z": 0, "ut": 0, "utc": 0, "gmt": 0,
    "edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8,
}  # fmt: skip

_ISO_DAY = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_CLOCK = rf"{_ISO_DAY}[T ][0-9]{{2}}:[0-9]{{2}}(:[0-9]{{2}}(\.[0-9]{{1,6}}0*)?)?"
# The text that each family of column types holds without a loss.
ISO_FORMS = {
    "date": re.compile(_ISO_DAY),
    "timestamp": re.compile(_ISO_CLOCK),
    "timestamptz": re.compile(rf"{_ISO_CLOCK}(Z|[+-][0-9]{{2}}:?[0-9]{{2}})"),
}

_ISO = re.compile(
    r"[\dW-]{7,10}(?:[Tt ]\d\d(?::?\d\d(?::?\d\d(?:[.,]\d+)?)?)? ?(?:[Zz]|[+-][\d:]+)?)?"
)
_DAY_AND_MONTH_AS_NUMBERS = re.compile(r"\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}\b")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_MONTH = r"(?P<month>[a-z]+)\.?"
_YEAR = r"(?P<year>\d{4})"
_CLOCK = (
    r"(?:(?:,? |,? at |t)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>\.\d+)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>[a-z]{1,3})?(?P<offset>[+-]\d\d:?[0-5]\d)?(?: \([^)]*\))?)?"
)
# As in "5 March 2026", "March 5, 2026" and "2026/3/5", in small letters.
_SPELLED = [
    re.compile(_WEEKDAY + date + _CLOCK)
    for date in (
        f"{_DAY}[ -]{_MONTH},?[ -]{_YEAR}",
        f"{_MONTH} {_DAY},? {_YEAR}",
        rf"{_YEAR}[/.-](?P<month>\d\d?)[/.-](?P<day>\d\d?)",
    )
]


def as_time(value: object) -> datetime:
    """Parse a date or time, and return it in UTC. A time with no offset is taken as UTC."""
    if not isinstance(value, str):
        if type(value) is int:
            raise BadValue(value, "is not a date; for seconds since 1970 use from_epoch")
        raise BadValue(value, "is not a date")
    text = " ".join(value[:200].split())
    if _DAY_AND_MONTH_AS_NUMBERS.match(text):
        raise BadValue(value, _why_it_needs_a_pattern(text))
    with suppress(ValueError, KeyError, OverflowError):
        if _ISO.fullmatch(text):
            time = datetime.fromisoformat(text.upper())
        else:
            time = _parse_spelled(text.lower())
        if time.tzinfo:
            return time.astimezone(UTC)
        return time.replace(tzinfo=UTC)
    raise BadValue(value, "is not a date that can be read; parse_date takes a pattern")


def _why_it_needs_a_pattern(text: str) -> str:
    """The complaint about a date such as 03/04/2026, with the pattern that is likeliest to fit."""
    first_digits, separator, second_digits = re.split(r"(\D)", text)[:3]
    first = int(first_digits)
    second = int(second_digits)
    tokens = ("MM", "dd", "yyyy") if second > 12 else ("dd", "MM", "yyyy")
    pattern = separator.join(tokens)
    if first > 12 or second > 12 or first == second:
        why = "has day and month as numbers, which other dates may swap"
    else:
        why = "is ambiguous"
    return f'{why}; give its pattern, as in parse_date(,"{pattern}")'


def month_number(name: str) -> int:
    """Return a month's number, given its English name, an abbreviation or digits."""
    for number, month in enumerate(MONTHS, 1):
        if len(name) >= 3 and month.lower().startswith(name.lower()):
            return number
    return int(name)


def iso_time(time: datetime) -> str:
    """Format a UTC time as ISO 8601 with `Z`, with a fraction only if it has one."""
    if not time.microsecond:
        timespec = "seconds"
    elif time.microsecond % 1000 == 0:
        timespec = "milliseconds"
    else:
        timespec = "microseconds"
    # The last six characters are the offset, +00:00.
    return time.isoformat(timespec=timespec)[:-6] + "Z"


def _parse_spelled(text: str) -> datetime:
    for pattern in _SPELLED:
        found = pattern.fullmatch(text)
        if found:
            break
    else:
        raise ValueError(text)

    hour = int(found["hour"] or 0)
    if found["half"]:
        if hour > 12:
            raise ValueError(text)
        hour %= 12
        if found["half"] == "pm":
            hour += 12

    offset = timedelta(hours=_ZONE_HOURS[found["zone"] or "utc"])
    if found["offset"]:
        # It is written +hhmm or +hh:mm.
        written = found["offset"]
        sign = written[0]
        offset = timedelta(hours=int(written[:3]), minutes=int(sign + written[-2:]))

    fraction_digits = (found["fraction"] or ".")[1:7]
    return datetime(
        int(found["year"]),
        month_number(found["month"]),
        int(found["day"]),
        hour,
        int(found["minute"] or 0),
        int(found["second"] or 0),
        int(fraction_digits.ljust(6, "0")),
        timezone(offset),
    )
