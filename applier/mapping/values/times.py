"""Parses dates and times from text. Ambiguous ones are rejected."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

from applier.mapping.values.json_values import BadValue

MONTHS = [
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
]
# The zone names of RFC 2822. Other abbreviations mean different things in different places.
_ZONE_HOURS = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "edt": -4, "est": -5, "cdt": -5}
_ZONE_HOURS |= {"cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}

_ISO_DAY = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_CLOCK = rf"{_ISO_DAY}[T ][0-9]{{2}}:[0-9]{{2}}(:[0-9]{{2}}(\.[0-9]{{1,6}}0*)?)?"
# The text that each kind of column holds without a loss.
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
_DAY, _MONTH, _YEAR = (
    r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?",
    r"(?P<month>[a-z]+)\.?",
    r"(?P<year>\d{4})",
)
_CLOCK = (
    r"(?:(?:,? |,? at |t)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>\.\d+)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>[a-z]{1,3})?(?P<offset>[+-]\d\d:?[0-5]\d)?(?: \([^)]*\))?)?"
)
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
        advice = "; for seconds since 1970 use from_epoch" if type(value) is int else ""
        raise BadValue(value, f"is not a date{advice}")
    text = " ".join(value[:200].split())
    if _DAY_AND_MONTH_AS_NUMBERS.match(text):
        first, mark, second = re.split(r"(\D)", text)[:3]
        pattern = mark.join(("MM", "dd", "yyyy") if int(second) > 12 else ("dd", "MM", "yyyy"))
        is_clear = max(int(first), int(second)) > 12 or int(first) == int(second)
        why = (
            "has day and month as numbers, which other dates may swap"
            if is_clear
            else "is ambiguous"
        )
        raise BadValue(value, f'{why}; give its pattern, as in parse_date(,"{pattern}")')
    with suppress(ValueError, KeyError, OverflowError):
        time = (
            datetime.fromisoformat(text.upper()) if _ISO.fullmatch(text) else _spelled(text.lower())
        )
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    raise BadValue(value, "is not a date that can be read; parse_date takes a pattern")


def month_number(name: str) -> int:
    """Return a month's number, given its English name, an abbreviation or digits."""
    for number, month in enumerate(MONTHS, 1):
        if len(name) >= 3 and month.lower().startswith(name.lower()):
            return number
    return int(name)


def iso_time(time: datetime) -> str:
    """Format a UTC time as ISO 8601 with `Z`, with a fraction only if it has one."""
    fraction = "milliseconds" if time.microsecond % 1000 == 0 else "microseconds"
    return time.isoformat(timespec=fraction if time.microsecond else "seconds")[:-6] + "Z"


def _spelled(text: str) -> datetime:
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _SPELLED)), None)
    if not found:
        raise ValueError(text)
    hour = int(found["hour"] or 0)
    if found["half"]:
        if hour > 12:
            raise ValueError(text)
        hour = hour % 12 + (12 if found["half"] == "pm" else 0)
    offset = timedelta(hours=_ZONE_HOURS[found["zone"] or "utc"])
    if given := found["offset"]:
        offset = timedelta(hours=int(given[:3]), minutes=int(given[0] + given[-2:]))
    return datetime(
        int(found["year"]),
        month_number(found["month"]),
        int(found["day"]),
        hour,
        int(found["minute"] or 0),
        int(found["second"] or 0),
        int((found["fraction"] or ".")[1:7].ljust(6, "0")),
        timezone(offset),
    )
