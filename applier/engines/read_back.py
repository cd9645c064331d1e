"""Converts the values that a driver returns to the form in which they were written, for comparing."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

from applier.schema.tables import Row
from applier.schema.types import ColumnType


def as_converted(
    types: Sequence[ColumnType], kinds: Collection[str], rows: Iterable[Row]
) -> Iterator[Row]:
    fixes = [(n, FIXES[type_.family]) for n, type_ in enumerate(types) if type_.family in kinds]
    fixes += [
        (n, lambda text: text.rstrip(" "))
        for n, type_ in enumerate(types)
        if type_.padded and type_.family == "text"
    ]

    def fixed(row: Row) -> Row:
        cells = list(row)
        for position, fix in fixes:
            if cells[position] is not None:
                cells[position] = fix(cells[position])
        return tuple(cells)

    return map(fixed, rows) if fixes else iter(rows)


def _instant(value: datetime) -> datetime:
    return value if value.tzinfo else value.replace(tzinfo=UTC)


FIXES: dict[str, Callable[[Any], Any]] = {
    "uuid": lambda value: str(value).lower(),
    "decimal": Decimal,
    "integer": int,
    "boolean": lambda value: value not in (0, b"\0"),
    "date": lambda value: value.date() if isinstance(value, datetime) else value,
    "time": lambda value: (datetime.min + value).time() if isinstance(value, timedelta) else value,
    "timestamptz": _instant,
}
