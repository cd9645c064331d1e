"""Sends rows to Oracle by array binding. INSERT ALL would give them all one generated id."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import groupby
from typing import Any

from applier.engines.interface.dialect import Cells, placeholder
from applier.engines.interface.sender import RowSender
from applier.engines.oracle.driver import National, OracleDriver, by_name, is_long, named
from applier.schema.tables import Names, Row, Table
from applier.schema.types import ColumnType

_MOST_ROWS_IN_ARRAY = 10_000
# By family, the Python type that RETURNING INTO gives. Any other comes as text.
_RETURNED_AS = {"integer": Decimal, "decimal": Decimal, "binary": bytes}


class OracleSender(RowSender):
    driver: OracleDriver

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        outputs = {f"out{index}": table.type(name) for index, name in enumerate(columns)}
        into = ", ".join(f":{name}" for name in outputs)
        insert = self.dialect.insert_rows(table, _one_row(table))
        sql = f"{insert} RETURNING {self.dialect.columns(columns)} INTO {into}"
        found = self._run_for_each(sql, table, rows, outputs)
        return list(self.as_converted(table, columns, found))

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        self._run_for_each(self.dialect.insert_rows(table, _one_row(table)), table, rows, {})

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        self._run_for_each(self.dialect.upsert(table, _one_row(table)), table, rows, {})

    def matching(
        self, table: Table, by: Names, keys: Sequence[Row]
    ) -> Iterator[tuple[str, list[Any]]]:
        return super().matching(table, by, _with_national_text(table, by, keys))

    def _run_for_each(
        self, sql: str, table: Table, rows: Sequence[Row], outputs: dict[str, ColumnType]
    ) -> list[Row]:
        """Run the statement for each row, and return what each run put into the `outputs`."""
        found = []
        for array in _arrays(_with_national_text(table, table.columns, rows)):
            with self.driver.connection.cursor() as cursor:
                variables = {
                    name: cursor.var(_RETURNED_AS.get(type_.family, str), arraysize=len(array))
                    for name, type_ in outputs.items()
                }
                cursor.setinputsizes(**self.driver.bind_types(array), **variables)
                cursor.executemany(named(sql), [by_name(row) for row in array])
                if variables:
                    found += _returned_rows(list(variables.values()), len(array))
        return found


def _returned_rows(variables: list[Any], runs: int) -> list[Row]:
    # For each run, a variable holds a list with a value for each row written, which is one.
    return [tuple(variable.getvalue(run)[0] for variable in variables) for run in range(runs)]


def _arrays(rows: Sequence[Row]) -> Iterator[Sequence[Row]]:
    """Large objects are slow to bind, so rows that need none go apart from those that do."""
    for _, group in groupby(rows, key=lambda row: any(map(is_long, row))):
        alike = list(group)
        for start in range(0, len(alike), _MOST_ROWS_IN_ARRAY):
            yield alike[start : start + _MOST_ROWS_IN_ARRAY]


def _with_national_text(table: Table, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
    """The rows, with `National` around the text for each column of an N type."""
    positions = [
        position
        for position, name in enumerate(columns)
        if table.type(name).sql.startswith(("NCHAR", "NVARCHAR", "NCLOB"))
    ]
    if not positions:
        return rows
    wrapped = []
    for row in rows:
        cells = list(row)
        for position in positions:
            if cells[position]:
                cells[position] = National(cells[position])
        wrapped.append(tuple(cells))
    return wrapped


def _one_row(table: Table) -> Cells:
    """The placeholders for one row."""
    return [[placeholder(index) for index in range(len(table.columns))]]
