"""Sends rows to Postgres by COPY, or as one array per column, so one statement takes any number."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import msgspec
import psycopg
from psycopg.sql import SQL, Literal

from applier.engines.interface.sender import RowSender
from applier.engines.placeholders import fill_placeholders, placeholder
from applier.engines.postgres.dialect import PostgresDialect
from applier.engines.postgres.driver import ERRORS, QUERIES, PostgresDriver, numbered
from applier.engines.postgres.text_formats import CSV_OPTIONS, as_array, as_csv
from applier.schema.tables import Names, Row, Table
from applier.schema.types import ColumnType, without_size
from outbox.common.errors import DocumentError, RowcastError
from outbox.common.postgres import explain, sentence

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
        kinds = [table.type(name).family for name in table.columns]
        values = [[as_array([v], kind) for v, kind in zip(row, kinds, strict=True)] for row in rows]
        with _naming_columns(table):
            self.driver.cursor.executemany(sql, values, returning=True)
        found = self.driver.cursor.fetchall()
        while self.driver.cursor.nextset():
            found += self.driver.cursor.fetchall()
        if len(found) != len(rows):
            raise DocumentError(f"table {table.name}: a trigger dropped a row that has children")
        return list(self.as_converted(table, columns, found))

    def insert(self, table: Table, rows: Sequence[Row]) -> int:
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
            return self.driver.cursor.rowcount
        return self._insert_arrays(table, rows, "")

    def upsert(self, table: Table, rows: Sequence[Row]) -> int:
        return self._insert_arrays(table, rows, self.dialect.on_conflict(table))

    def _insert_arrays(self, table: Table, rows: Sequence[Row], suffix: str) -> int:
        source, arrays = _unnested(table, table.columns, rows)
        with _naming_columns(table):
            self.driver.execute(self.dialect.insert(table, source) + suffix, arrays)
        return self.driver.cursor.rowcount

    def matching(
        self, table: Table, by: Names, keys: Sequence[Row]
    ) -> Iterator[tuple[str, list[Any]]]:
        if not keys:
            return
        source, arrays = _unnested(table, by, keys)
        first = table.type(by[0])
        if len(by) == 1 and first.family not in ("array", "other"):
            where = f"{self.dialect.quote(by[0])} = ANY ({placeholder(0)}::{_cast(first)}[])"
        else:
            where = f"({self.dialect.columns(by)}) IN ({source})"
        if loose := [n for n, name in enumerate(by) if table.type(name).loose]:
            ours = ", ".join(
                self.dialect.exact(self.dialect.quote(by[n]), table.type(by[n])) for n in loose
            )
            theirs = ", ".join(f"{placeholder(len(by) + n)}::text[]" for n in range(len(loose)))
            where += f" AND ({ours}) IN (SELECT * FROM unnest({theirs}))"
            arrays += [arrays[n] for n in loose]
        yield where, arrays

    def try_each(self, table: Table, groups: Sequence[Sequence[Row]]) -> dict[int, RowcastError]:
        """The server loops over the groups, as a round trip for each would cost several times more."""
        source, _ = _unnest(table, table.columns)
        statement = self.dialect.insert(table, source)
        statement += self.dialect.on_conflict(table) if table.key else ""
        statement = fill_placeholders(statement, lambda index: f"(rowcast_given ->> {index})")
        given = [_unnested(table, table.columns, rows)[1] for rows in groups]
        self.driver.execute(QUERIES["hand_over"], [msgspec.json.encode(given).decode()])
        block = Literal(QUERIES["try_each"].replace("{statement}", statement))
        self.driver.cursor.execute(SQL("DO {}").format(block), prepare=False)
        ((text,),) = self.driver.execute(QUERIES["take_back"])
        refused = {}
        for number, code, message, detail, named, column in msgspec.json.decode(text):
            said = sentence(message, detail)
            own = _column_error(table, code, said) if not named else None
            refused[number] = own or self.driver.meaning(code, said, named, column)
        return refused

    def as_stored(self, table: Table, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
        if not rows or not any(table.type(name).family in ("array", "other") for name in columns):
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
        if not error.diag.table_name and (
            own := _column_error(table, error.sqlstate or "08", explain(error))
        ):
            raise own from None
        raise


def _column_error(table: Table, code: str, said: str) -> DocumentError | None:
    types = {name: table.type(name).element or table.type(name) for name in table.columns}
    candidates = {
        n: t.domain or without_size(t.sql)
        for n, t in types.items()
        if t.domain or t.family == "other"
    }
    # Some types, tsvector and PostGIS's among them, call bad input a syntax or internal error.
    is_data = code[:2] in ("22", "23") or (code in ("42601", "XX000") and candidates)
    if not is_data or code in ERRORS:
        return None
    named = [name for name, type_ in candidates.items() if type_ in said] or list(candidates)
    place = f"column {table.name}.{' or '.join(named)}" if named else f"table {table.name}"
    return DocumentError(f"{place}: {said.rstrip('.')}")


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
        by_text = type_.family in ("array", "other")
        source = f"unnest({placeholder(n)}::{'text' if by_text else _cast(type_)}[])"
        selected.append(f"({source})::{_cast(type_)}" if by_text else source)
    return f"SELECT {', '.join(selected)}", [table.type(name).family for name in columns]
