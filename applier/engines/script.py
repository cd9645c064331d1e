"""An engine that prints statements in place of running them."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from applier.engines.engine import Engine, fill_placeholders
from applier.engines.interface.dialect import Sql
from applier.schema.tables import Names, Row, Table, TableName


@dataclass
class Statement:
    sql: str
    # How many rows it writes. Written one by one, each would be a statement.
    rows: int = 1

    @property
    def script(self) -> str:
        return f"{self.sql.removesuffix(';')};"


class Script(Engine):
    """Speaks as the given engine would, to a database whose every row is there."""

    def __init__(self, engine: Engine) -> None:
        self.settings = engine.settings
        self.dialect = engine.dialect
        self.most_parameters, self.most_rows = engine.most_parameters, engine.most_rows
        self.statements: list[Statement] = []

    def execute(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        self.statements.append(Statement(self._with_literals(sql, values)))
        return []

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        for cells, values in self.chunks(rows):
            self.execute(self.dialect.insert_rows(table, cells), values)
            self.statements[-1].rows = len(cells)

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        for cells, values in self.chunks(rows):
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
        return [
            tuple(
                Sql(self._with_literals(self.dialect.select(table, (c,), where), values))
                for c in columns
            )
            for where, values in self.matching(table, by, keys)
        ]

    def lookup(self, table: Table, keys: Sequence[Row], columns: Names = ()) -> list[Row | None]:
        queries = (self.select(table, columns, table.key, [key])[0] for key in keys)
        return [tuple(Sql(f"({query})") for query in row) for row in queries]

    def _with_literals(self, sql: str, values: Sequence[Any]) -> str:
        return fill_placeholders(sql, lambda index: self.dialect.literal(values[index]))

    def connect(self, name: str, idle_seconds: float) -> None:
        pass

    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        pass

    def describe(self, name: TableName) -> None:
        return None

    def table_names(self) -> list[str]:
        return []

    def classify(self, error: Exception) -> None:
        return None

    def stream(self, sql: str, values: Sequence[Any]) -> Iterator[Row]:
        return iter(())

    def changing_schema(self) -> AbstractContextManager[None]:
        return nullcontext()
