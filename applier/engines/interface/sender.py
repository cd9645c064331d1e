"""The part of an engine that puts many rows or keys into statements."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from applier.engines.interface.dialect import Cells
from applier.engines.interface.driver import Driver
from applier.engines.placeholders import placeholder
from applier.engines.read_back import as_converted
from applier.schema.tables import Names, Row, Table


class RowSender(ABC):
    """Sends rows in bulk. By default each value is a parameter, in as few statements as fit."""

    most_parameters = 2000
    most_rows = 1000

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.dialect = driver.dialect

    @abstractmethod
    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        """Insert the rows, and return those columns of each, in the same order."""

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        for cells, values in self.chunks(rows):
            self.driver.execute(self.dialect.insert_rows(table, cells), values)

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        for cells, values in self.chunks(rows):
            self.driver.execute(self.dialect.upsert(table, cells), values)

    def matching(
        self, table: Table, by: Names, keys: Sequence[Row]
    ) -> Iterator[tuple[str, list[Any]]]:
        """WHERE conditions that together find the rows with these keys, each with its values."""
        for cells, values in self.chunks(keys):
            yield self.dialect.among(table, by, cells), values

    def rows_breaking(self, table: Table, constraint: str, rows: Sequence[Row]) -> list[int]:
        """The positions of the rows that probably break a constraint, if the engine can tell."""
        return []

    def as_stored(self, table: Table, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
        """The rows as they would be read back, for types whose text the server rewrites."""
        return rows

    # Helpers for the methods above

    def as_converted(self, table: Table, columns: Names, rows: Iterable[Row]) -> Iterator[Row]:
        """Rows from the driver, with each value in the form that the converters give."""
        return as_converted([table.type(name) for name in columns], self.driver.foreign_kinds, rows)

    def chunks(self, rows: Sequence[Row]) -> Iterator[tuple[Cells, list[Any]]]:
        """Placeholders and values for as many rows as one statement takes."""
        for some in self._split(rows):
            width = len(some[0])
            marks = [placeholder(index) for index in range(width * len(some))]
            cells = [marks[start : start + width] for start in range(0, len(marks), width)]
            yield cells, [value for row in some for value in row]

    def _split(self, rows: Sequence[Row]) -> Iterator[Sequence[Row]]:
        if rows:
            size = max(1, min(self.most_rows, self.most_parameters // len(rows[0])))
            for start in range(0, len(rows), size):
                yield from self._split_by_size(rows[start : start + size])

    def _split_by_size(self, rows: Sequence[Row]) -> Iterator[Sequence[Row]]:
        size = sum([len(value) for row in rows for value in row if isinstance(value, str | bytes)])
        if size <= self.driver.most_characters or len(rows) == 1:
            yield rows
        else:
            yield from self._split_by_size(rows[: len(rows) // 2])
            yield from self._split_by_size(rows[len(rows) // 2 :])
