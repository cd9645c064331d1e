"""An engine that collects statements for a person to read, and runs none."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from applier.engines.engine import Engine
from applier.engines.interface.dialect import Sql, fill_placeholders
from applier.engines.interface.sender import RowSender
from applier.schema.tables import Names, Row, Table


@dataclass
class Statement:
    """One statement, with its values written as literals."""

    sql: str
    # How many rows it writes. Written one by one, each would be a statement.
    rows: int = 1

    @property
    def script(self) -> str:
        return f"{self.sql.removesuffix(';')};"


class Script(Engine):
    """Writes what the given engine would run, supposing that every row it looks for exists."""

    def __init__(self, engine: Engine) -> None:
        self.settings = engine.settings
        self.dialect = engine.dialect
        self.sender = _PlainSender(engine.sender)
        self.operations = set()
        self.statements: list[Statement] = []

    def execute(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        self.statements.append(Statement(self._with_literals(sql, values)))
        return []

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        for cells, values in self.sender.chunks(rows):
            self.execute(self.dialect.insert_rows(table, cells), values)
            self.statements[-1].rows = len(cells)

    def delete(self, table: Table, by: Names, keys: Sequence[Row]) -> None:
        for where, values in self.sender.matching(table, by, keys):
            self.execute(self.dialect.delete(table, where), values)

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        for cells, values in self.sender.chunks(rows):
            self.execute(self.dialect.upsert(table, cells), values)
            self.statements[-1].rows = len(cells)

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        self.insert(table, rows)
        return [
            tuple(Sql(f"NULL /* generated for row {n} above */") for _ in columns)
            for n in range(1, len(rows) + 1)
        ]

    def select(
        self, table: Table, columns: Names, by: Names, keys: Sequence[Row], *, lock: bool = False
    ) -> list[Row]:
        """In place of each value, the query that would read it."""
        rows = []
        for where, values in self.sender.matching(table, by, keys):
            queries = [self.dialect.select(table, (column,), where) for column in columns]
            rows.append(tuple(Sql(self._with_literals(query, values)) for query in queries))
        return rows

    def lookup(self, table: Table, keys: Sequence[Row], columns: Names = ()) -> list[Row | None]:
        rows: list[Row | None] = []
        for key in keys:
            (queries,) = self.select(table, columns, table.key, [key])
            rows.append(tuple(Sql(f"({query})") for query in queries))
        return rows

    def _with_literals(self, sql: str, values: Sequence[Any]) -> str:
        return fill_placeholders(sql, lambda index: self.dialect.literal(values[index]))


class _PlainSender(RowSender):
    """Splits rows at the real sender's limits, but always into lists of values, which read best."""

    def __init__(self, real: RowSender) -> None:
        super().__init__(real.driver)
        self.most_parameters = real.most_parameters
        self.most_rows = real.most_rows

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        raise NotImplementedError("a script has no database to return anything")
