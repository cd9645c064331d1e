"""The part of an engine that puts many rows or keys into statements."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from applier.engines.errors import Unexplained
from applier.engines.interface.dialect import Cells, placeholder
from applier.engines.interface.driver import Driver
from applier.schema.tables import Names, Row, Table
from outbox.common.errors import DocumentError, RowcastError


class RowSender(ABC):
    """Sends rows in bulk. By default each value is a parameter, in as few statements as fit."""

    most_parameters = 2000
    most_rows = 1000
    # Whether a statement that fails undoes only itself.
    outlives_errors = True

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.dialect = driver.dialect

    @abstractmethod
    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        """Insert the rows, and return those columns of each, in the same order."""

    def insert(self, table: Table, rows: Sequence[Row]) -> int | None:
        """Returns how many rows the server wrote, on an engine where it may drop some."""
        for cells, values in self.chunks(rows):
            self.driver.execute(self.dialect.insert_rows(table, cells), values)
        return None

    def upsert(self, table: Table, rows: Sequence[Row]) -> int | None:
        for cells, values in self.chunks(rows):
            self.driver.execute(self.dialect.upsert(table, cells), values)
        return None

    def matching(
        self, table: Table, by: Names, keys: Sequence[Row]
    ) -> Iterator[tuple[str, list[Any]]]:
        """WHERE conditions that together find the rows with these keys, each with its values."""
        for cells, values in self.chunks(keys):
            yield self.dialect.among(table, by, cells), values

    def try_each(
        self, table: Table, groups: Sequence[Sequence[Row]]
    ) -> dict[int, RowcastError] | None:
        """Write each group of rows by itself, and return the errors by the group's position.

        None if the engine cannot go on after an error. The transaction is rolled back afterwards.
        """
        if not self.outlives_errors:
            return None
        write = self.upsert if table.key else self.insert
        refused: dict[int, RowcastError] = {}
        for number, rows in enumerate(groups):
            try:
                write(table, rows)
            except Exception as error:
                meaning = error if isinstance(error, RowcastError) else self.driver.classify(error)
                if not isinstance(meaning, DocumentError | Unexplained):
                    raise
                refused[number] = meaning
        # This fails if the errors were those of a lost connection.
        self.driver.execute(self.dialect.select(table, table.columns[:1], "1 = 0"))
        return refused

    def as_stored(self, table: Table, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
        """The rows as they would be read back, for types whose text the server rewrites."""
        return rows

    # Helpers for the methods above

    def as_converted(self, table: Table, columns: Names, rows: Iterable[Row]) -> Iterator[Row]:
        """Rows from the driver, with each value in the form that the converters give."""
        return self.driver.as_converted([table.type(name) for name in columns], rows)

    def chunks(self, rows: Sequence[Row]) -> Iterator[tuple[Cells, list[Any]]]:
        """Placeholders and values for as many rows as one statement takes."""
        if not rows:
            return
        width = len(rows[0])
        most_rows = max(1, min(self.most_rows, self.most_parameters // width))
        for start in range(0, len(rows), most_rows):
            for chunk in self._split_by_size(rows[start : start + most_rows]):
                yield _placeholders(width, len(chunk)), list(chain.from_iterable(chunk))

    def _split_by_size(self, rows: Sequence[Row]) -> Iterator[Sequence[Row]]:
        """Halve the rows until each part's text fits in a statement, or the part is one row."""
        values = chain.from_iterable(rows)
        size = sum([len(value) for value in values if isinstance(value, str | bytes)])
        if size <= self.driver.most_characters or len(rows) == 1:
            yield rows
        else:
            middle = len(rows) // 2
            yield from self._split_by_size(rows[:middle])
            yield from self._split_by_size(rows[middle:])


def _placeholders(width: int, rows: int) -> Cells:
    """Rows of placeholders, numbered from left to right and then downwards."""
    cells = [placeholder(index) for index in range(width * rows)]
    return [cells[start : start + width] for start in range(0, len(cells), width)]
