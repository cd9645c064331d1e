"""Sends rows to Postgres by COPY, or as one array per column, so one statement takes any number."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import psycopg

from applier.engines.interface.sender import RowSender
from applier.engines.placeholders import placeholder
from applier.engines.postgres.dialect import PostgresDialect
from applier.engines.postgres.driver import ERRORS, QUERIES, PostgresDriver, numbered
from applier.engines.postgres.text_formats import CSV_OPTIONS, as_array, as_csv
from applier.schema.tables import Names, Row, Table
from applier.schema.types import ColumnType, without_size
from outbox.common.errors import DocumentError
from outbox.common.postgres import explain

_COPY_FROM_ROWS = 200


class PostgresSender(RowSender):
    driver: PostgresDriver
    dialect: PostgresDialect

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        # RETURNING promises no order, so each row has a statement, and all go in one pipeline.
        if not rows:
            return []
        source, _ = _unnested(table, table.columns, rows[:1])
        returned = ", ".join(self.dialect.selected(name, table.type(name)) for name in columns)
        sql = numbered(f"{self.dialect.insert(table, source)} RETURNING {returned}")
        kinds = [table.type(name).kind for name in table.columns]
        values = [[as_array([v], kind) for v, kind in zip(row, kinds, strict=True)] for row in rows]
        with _naming_columns(table):
            self.driver.cursor.executemany(sql, values, returning=True)
        found = self.driver.cursor.fetchall()
        while self.driver.cursor.nextset():
            found += self.driver.cursor.fetchall()
        if len(found) != len(rows):
            raise DocumentError(f"table {table.name}: a trigger dropped a row that has children")
        return list(self.as_converted(table, columns, found))

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        if (
            len(rows) >= _COPY_FROM_ROWS
            and table.info.allows_bulk_load
            and (csv := as_csv(table, rows))
        ):
            target = f"{self.dialect.table(table.name)} ({self.dialect.columns(table.columns)})"
            with (
                _naming_columns(table),
                self.driver.cursor.copy(f"COPY {target} FROM STDIN {CSV_OPTIONS}") as copy,
            ):
                copy.write(csv)
        elif rows:
            self._insert_arrays(table, rows, "")

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        if rows:
            self._insert_arrays(table, rows, self.dialect.on_conflict(table))

    def _insert_arrays(self, table: Table, rows: Sequence[Row], suffix: str) -> None:
        source, arrays = _unnested(table, table.columns, rows)
        with _naming_columns(table):
            self.driver.execute(self.dialect.insert(table, source) + suffix, arrays)

    def matching(
        self, table: Table, by: Names, keys: Sequence[Row]
    ) -> Iterator[tuple[str, list[Any]]]:
        if not keys:
            return
        source, arrays = _unnested(table, by, keys)
        first = table.type(by[0])
        if len(by) == 1 and first.kind not in ("array", "other"):
            where = f"{self.dialect.quote(by[0])} = ANY ({placeholder(0)}::{_cast(first)}[])"
        else:
            where = f"({self.dialect.columns(by)}) IN ({source})"
        if loose := [n for n, name in enumerate(by) if table.type(name).loose]:
            ours = ", ".join(self.dialect.exact(self.dialect.quote(by[n])) for n in loose)
            theirs = ", ".join(f"{placeholder(len(by) + n)}::text[]" for n in range(len(loose)))
            where += f" AND ({ours}) IN (SELECT * FROM unnest({theirs}))"
            arrays += [arrays[n] for n in loose]
        yield where, arrays

    def rows_breaking(self, table: Table, constraint: str, rows: Sequence[Row]) -> list[int]:
        found = self.driver.execute(QUERIES["check"], [self.dialect.table(table.name), constraint])
        key = next((key for key in table.info.foreign_keys if key.name == constraint), None)
        if not found and not key:
            return []
        if key:
            pairs = (
                f"p.{self.dialect.quote(r)} = new.{self.dialect.quote(c)}"
                for c, r in zip(key.columns, key.references, strict=True)
            )
            parent = (
                f"SELECT FROM {self.dialect.table(key.parent)} AS p WHERE {' AND '.join(pairs)}"
            )
            found = [(f"num_nulls({self.dialect.columns(key.columns)}) > 0 OR EXISTS ({parent})",)]
        source, arrays = _unnested(table, table.columns, rows)
        with_positions = f"{source}, generate_series(0, {len(rows) - 1})"
        columns = self.dialect.columns(table.columns)
        sql = (
            f"SELECT rowcast_row FROM ({with_positions}) AS new ({columns}, rowcast_row) WHERE NOT "
            f"({found[0][0]})"
        )
        return [number for (number,) in self.driver.execute(sql, arrays)]

    def as_stored(self, table: Table, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
        if not rows or not any(table.type(name).kind in ("array", "other") for name in columns):
            return rows
        source, arrays = _unnested(table, columns, rows)
        listed = ", ".join(self.dialect.selected(name, table.type(name)) for name in columns)
        found = self.driver.execute(
            f"SELECT {listed} FROM ({source}) AS given ({self.dialect.columns(columns)})", arrays
        )
        return list(self.as_converted(table, columns, found))


@contextmanager
def _naming_columns(table: Table) -> Iterator[None]:
    """Add the column to the error when a type or a domain refuses a value. Postgres leaves it out."""
    try:
        yield
    except psycopg.Error as error:
        types = {name: table.type(name).element or table.type(name) for name in table.columns}
        candidates = {
            n: t.domain or without_size(t.sql)
            for n, t in types.items()
            if t.domain or t.kind == "other"
        }
        code = error.sqlstate or "08"
        # Some types, tsvector and PostGIS's among them, call bad input a syntax or internal error.
        is_data = code[:2] in ("22", "23") or (code in ("42601", "XX000") and candidates)
        if not is_data or error.diag.table_name or code in ERRORS:
            raise
        named = [name for name, type_ in candidates.items() if type_ in explain(error)] or list(
            candidates
        )
        place = f"column {table.name}.{' or '.join(named)}" if named else f"table {table.name}"
        raise DocumentError(f"{place}: {explain(error).rstrip('.')}") from None


@cache
def _cast(type_: ColumnType) -> str:
    """The type to cast to. It has no size: a cast would cut a long value, which an insert refuses."""
    name = without_size(PostgresDialect().type_name(type_))
    return re.sub(r"^character(?! v)", "bpchar", re.sub(r"^bit(?! v)", "varbit", name))


def _unnested(table: Table, columns: Names, rows: Sequence[Row]) -> tuple[str, list[Any]]:
    """A SELECT that gives the rows, and its parameters."""
    source, kinds = _unnest(table, columns)
    return source, [*map(as_array, zip(*rows, strict=True), kinds)]


@lru_cache(maxsize=1024)
def _unnest(table: Table, columns: Names) -> tuple[str, list[str]]:
    selected = []
    for n, type_ in enumerate(map(table.type, columns)):
        # These may have no array type, so they travel as text.
        by_text = type_.kind in ("array", "other")
        source = f"unnest({placeholder(n)}::{'text' if by_text else _cast(type_)}[])"
        selected.append(f"({source})::{_cast(type_)}" if by_text else source)
    return f"SELECT {', '.join(selected)}", [table.type(name).kind for name in columns]
