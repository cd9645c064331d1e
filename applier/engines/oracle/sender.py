"""Sends rows to Oracle by array binding. INSERT ALL would give them all one generated id."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import groupby
from typing import Any

from applier.engines.interface.sender import RowSender
from applier.engines.oracle.driver import National, OracleDriver, by_name, is_long, named
from applier.engines.placeholders import placeholder
from applier.schema.tables import Names, Row, Table
from applier.schema.types import ColumnType


class OracleSender(RowSender):
    driver: OracleDriver

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        outputs = {f"out{n}": table.type(name) for n, name in enumerate(columns)}
        sql = self.dialect.insert_rows(table, [_cells(table.columns)])
        sql += f" RETURNING {self.dialect.columns(columns)} INTO {', '.join(f':{name}' for name in outputs)}"
        return list(
            self.as_converted(
                table, columns, self._for_each(sql, _marked(table, table.columns, rows), outputs)
            )
        )

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        self._for_each(
            self.dialect.insert_rows(table, [_cells(table.columns)]),
            _marked(table, table.columns, rows),
        )

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        self._for_each(
            self.dialect.upsert(table, [_cells(table.columns)]), _marked(table, table.columns, rows)
        )

    def matching(
        self, table: Table, by: Names, keys: Sequence[Row]
    ) -> Iterator[tuple[str, list[Any]]]:
        return super().matching(table, by, _marked(table, by, keys))

    def _for_each(
        self, sql: str, rows: Sequence[Row], outputs: dict[str, ColumnType] | None = None
    ) -> list[Row]:
        found = []
        for some in self._arrays(rows):
            with self.driver.connection.cursor() as cursor:
                kinds = {"integer": Decimal, "decimal": Decimal, "binary": bytes}
                made = {
                    n: cursor.var(kinds.get(t.family, str), arraysize=len(some))
                    for n, t in (outputs or {}).items()
                }
                cursor.setinputsizes(**self.driver.bind_types(some), **made)
                cursor.executemany(named(sql), [by_name(row) for row in some])
                found += [
                    tuple(v.getvalue(n)[0] for v in made.values()) for n in range(len(some)) if made
                ]
        return found

    def _arrays(self, rows: Sequence[Row]) -> Iterator[Sequence[Row]]:
        """Large objects are slow to bind, so rows that need none go apart from those that do."""
        for _, alike in groupby(rows, key=lambda row: any(map(is_long, row))):
            listed = list(alike)
            yield from (listed[start : start + 10_000] for start in range(0, len(listed), 10_000))


def _marked(table: Table, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
    national = [table.type(name).sql.startswith(("NCHAR", "NVARCHAR", "NCLOB")) for name in columns]
    if not any(national):
        return rows
    return [
        tuple(
            National(v) if is_national and v else v
            for v, is_national in zip(row, national, strict=True)
        )
        for row in rows
    ]


def _cells(columns: Names) -> list[str]:
    return [placeholder(index) for index in range(len(columns))]
