"""Sends rows to Postgres by COPY, or as one array per column, so one statement takes any number."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, NamedTuple

import msgspec
import psycopg
from psycopg.sql import SQL, Literal

from applier.engines.interface.dialect import fill_placeholders, placeholder
from applier.engines.interface.sender import RowSender
from applier.engines.postgres.dialect import PostgresDialect
from applier.engines.postgres.driver import (
    CONNECTION_EXCEPTION,
    ERRORS,
    QUERIES,
    PostgresDriver,
    numbered,
)
from applier.engines.postgres.text_formats import CSV_OPTIONS, as_array, as_csv
from applier.schema.tables import Names, Row, Table
from applier.schema.types import ColumnType, without_size
from outbox.common.errors import DocumentError, RowcastError
from outbox.common.postgres import explain, sentence

_COPY_FROM_ROWS = 200
# These families may have no array type, so they travel as text, which the server may rewrite.
_SENT_AS_TEXT = ("array", "other")


class _RefusedGroup(NamedTuple):
    """An error that the "try_each" block caught. It builds a JSON array in this order."""

    number: int
    code: str
    message: str
    detail: str | None
    table: str | None
    column: str | None


class PostgresSender(RowSender):
    driver: PostgresDriver
    dialect: PostgresDialect

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        # RETURNING promises no order, so each row has a statement, and all go in one pipeline.
        if not rows:
            return []
        sql = f"{self._insert_from_arrays(table)} RETURNING {self._selected(table, columns)}"
        families = _families(table, table.columns)
        arrays_of_each_row = [
            [as_array([value], family) for value, family in zip(row, families, strict=True)]
            for row in rows
        ]
        cursor = self.driver.cursor
        with _naming_columns(table):
            cursor.executemany(numbered(sql), arrays_of_each_row, returning=True)
        found = cursor.fetchall()
        while cursor.nextset():
            found += cursor.fetchall()
        if len(found) != len(rows):
            raise DocumentError(f"table {table.name}: a trigger dropped a row that has children")
        return list(self.as_converted(table, columns, found))

    def insert(self, table: Table, rows: Sequence[Row]) -> int:
        if len(rows) >= _COPY_FROM_ROWS and table.info.allows_bulk_load:
            csv = as_csv(table, rows)
            if csv:
                return self._copy(table, csv)
        return self._write(self._insert_from_arrays(table), table, rows)

    def upsert(self, table: Table, rows: Sequence[Row]) -> int:
        sql = self._insert_from_arrays(table) + self.dialect.on_conflict(table)
        return self._write(sql, table, rows)

    def _copy(self, table: Table, csv: bytes) -> int:
        target = f"{self.dialect.table(table.name)} ({self.dialect.columns(table.columns)})"
        with (
            _naming_columns(table),
            self.driver.cursor.copy(f"COPY {target} FROM STDIN {CSV_OPTIONS}") as copy,
        ):
            copy.write(csv)
        return self.driver.cursor.rowcount

    def _write(self, sql: str, table: Table, rows: Sequence[Row]) -> int:
        arrays = _as_arrays(table, table.columns, rows)
        with _naming_columns(table):
            self.driver.execute(sql, arrays)
        return self.driver.cursor.rowcount

    def _insert_from_arrays(self, table: Table) -> str:
        return self.dialect.insert(table, _select_from_arrays(table, table.columns))

    def _selected(self, table: Table, columns: Names) -> str:
        return ", ".join(self.dialect.selected(name, table.type(name)) for name in columns)

    def matching(
        self, table: Table, by: Names, keys: Sequence[Row]
    ) -> Iterator[tuple[str, list[Any]]]:
        if not keys:
            return
        arrays = _as_arrays(table, by, keys)
        where = self._among_arrays(table, by)
        # A loose column is compared again as exact text, for which its array is sent again.
        exact_columns = []
        text_arrays = []
        for position, name in enumerate(by):
            if table.type(name).loose:
                exact_columns.append(self.dialect.exact(self.dialect.quote(name), table.type(name)))
                text_arrays.append(f"{placeholder(len(arrays))}::text[]")
                arrays.append(arrays[position])
        if exact_columns:
            exact_keys = f"SELECT * FROM unnest({', '.join(text_arrays)})"
            where += f" AND ({', '.join(exact_columns)}) IN ({exact_keys})"
        yield where, arrays

    def _among_arrays(self, table: Table, by: Names) -> str:
        """A condition for the rows whose keys are given as one array for each column."""
        if len(by) == 1:
            (name,) = by
            type_ = table.type(name)
            if type_.family not in _SENT_AS_TEXT:
                return f"{self.dialect.quote(name)} = ANY ({placeholder(0)}::{_cast(type_)}[])"
        return f"({self.dialect.columns(by)}) IN ({_select_from_arrays(table, by)})"

    def try_each(self, table: Table, groups: Sequence[Sequence[Row]]) -> dict[int, RowcastError]:
        """The server loops over the groups, as a round trip for each would cost several times more."""
        statement = self._insert_from_arrays(table)
        if table.key:
            statement += self.dialect.on_conflict(table)
        statement = fill_placeholders(statement, lambda index: f"(rowcast_given ->> {index})")
        given = [_as_arrays(table, table.columns, rows) for rows in groups]
        self.driver.execute(QUERIES["hand_over"], [msgspec.json.encode(given).decode()])
        block = Literal(QUERIES["try_each"].replace("{statement}", statement))
        self.driver.cursor.execute(SQL("DO {}").format(block), prepare=False)
        answer = self.driver.value(QUERIES["take_back"])
        refused = msgspec.json.decode(answer, type=list[_RefusedGroup])
        return {group.number: self._error_of(table, group) for group in refused}

    def _error_of(self, table: Table, group: _RefusedGroup) -> RowcastError:
        said = sentence(group.message, group.detail)
        if not group.table:
            column_error = _column_error(table, group.code, said)
            if column_error:
                return column_error
        return self.driver.meaning(group.code, said, group.table, group.column)

    def as_stored(self, table: Table, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
        if not rows or not any(table.type(name).family in _SENT_AS_TEXT for name in columns):
            return rows
        given = (
            f"({_select_from_arrays(table, columns)}) AS given ({self.dialect.columns(columns)})"
        )
        sql = f"SELECT {self._selected(table, columns)} FROM {given}"
        found = self.driver.execute(sql, _as_arrays(table, columns, rows))
        return list(self.as_converted(table, columns, found))


@contextmanager
def _naming_columns(table: Table) -> Iterator[None]:
    """Add the column to the error when a type or a domain refuses a value. Postgres leaves it out."""
    try:
        yield
    except psycopg.Error as error:
        if not error.diag.table_name:
            code = error.sqlstate or CONNECTION_EXCEPTION
            column_error = _column_error(table, code, explain(error))
            if column_error:
                raise column_error from None
        raise


def _column_error(table: Table, code: str, said: str) -> DocumentError | None:
    """The error for a refused value, naming the columns that it may be in. None for other errors."""
    if code in ERRORS:
        return None
    suspects = _types_checked_by_server(table)
    is_bad_data = code[:2] in ("22", "23")
    # Some types, tsvector and PostGIS's among them, call bad input a syntax or internal error.
    is_bad_input = code in ("42601", "XX000") and bool(suspects)
    if not (is_bad_data or is_bad_input):
        return None
    text = said.rstrip(".")
    if not suspects:
        return DocumentError(f"table {table.name}: {text}")
    named = [column for column, type_name in suspects.items() if type_name in said]
    return DocumentError(f"column {table.name}.{' or '.join(named or suspects)}: {text}")


def _types_checked_by_server(table: Table) -> dict[str, str]:
    """By column, the name of its domain, or of a type that Rowcast does not know."""
    names = {}
    for column in table.columns:
        type_ = table.type(column).element or table.type(column)
        if type_.domain:
            names[column] = type_.domain
        elif type_.family == "other":
            names[column] = without_size(type_.sql)
    return names


@cache
def _cast(type_: ColumnType) -> str:
    """The type to cast to. It has no size: a cast would cut a long value, which an insert refuses."""
    name = without_size(PostgresDialect().type_name(type_))
    # With no size, these two would mean a length of one.
    name = re.sub(r"^bit(?! v)", "varbit", name)
    return re.sub(r"^character(?! v)", "bpchar", name)


@lru_cache(maxsize=1024)
def _select_from_arrays(table: Table, columns: Names) -> str:
    """A SELECT that gives rows. Its parameters are what `_as_arrays` makes of them."""
    selected = []
    for index, name in enumerate(columns):
        type_ = table.type(name)
        if type_.family in _SENT_AS_TEXT:
            selected.append(f"(unnest({placeholder(index)}::text[]))::{_cast(type_)}")
        else:
            selected.append(f"unnest({placeholder(index)}::{_cast(type_)}[])")
    return f"SELECT {', '.join(selected)}"


def _as_arrays(table: Table, columns: Names, rows: Sequence[Row]) -> list[str]:
    """The rows as one array literal for each column."""
    values_by_column = zip(*rows, strict=True)
    return list(map(as_array, values_by_column, _families(table, columns)))


@lru_cache(maxsize=1024)
def _families(table: Table, columns: Names) -> tuple[str, ...]:
    return tuple(table.type(name).family for name in columns)
