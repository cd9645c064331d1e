"""Brings what a driver reads back to the form in which it was written, so that the two compare."""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

from applier.mapping.tables import Names, Row, Table
from applier.mapping.types import ColumnType


def as_converted(table: Table, columns: Names, rows: Iterable[Row]) -> Iterator[Row]:
    fixes = [(n, fix) for n, name in enumerate(columns) if (fix := _fix(table.type(name)))]
    for row in rows:
        cells = list(row)
        for position, fix in fixes:
            if cells[position] is not None:
                cells[position] = fix(cells[position])
        yield tuple(cells)


def _fix(type_: ColumnType) -> Callable[[Any], Any] | None:
    if type_.kind == "text":
        return (lambda text: text.rstrip(" ")) if type_.padded else None
    return _FIXES.get(type_.kind)


def _instant(value: datetime) -> datetime:
    return value if value.tzinfo else value.replace(tzinfo=UTC)


_FIXES: dict[str, Callable[[Any], Any]] = {
    "uuid": lambda value: str(value).lower(),
    "decimal": Decimal,
    "integer": int,
    "boolean": lambda value: value not in (0, b"\0"),
    "date": lambda value: value.date() if isinstance(value, datetime) else value,
    "time": lambda value: (datetime.min + value).time() if isinstance(value, timedelta) else value,
    "timestamptz": _instant,
}
