"""Postgres. Rows travel as one array per column, so one statement serves any number of them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, ClassVar

import psycopg

from applier.engines.engine import Engine, fill_placeholders, placeholder
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.engines.interface.dialect import Cells, Dialect
from applier.engines.postgres.text_formats import CSV_OPTIONS, as_array, as_csv
from applier.schema.tables import ColumnInfo, ForeignKey, Names, Row, Table, TableInfo, TableName
from applier.schema.types import ColumnType, parse_type, without_size
from outbox.common.errors import DocumentError, Outage, RowcastError, Rule
from outbox.common.postgres import explain, named_queries

_QUERIES = named_queries(Path(__file__).with_name("queries.sql"))
_ERRORS: dict[str, type[RowcastError]] = {
    **dict.fromkeys(("40P01", "40001"), Conflict),
    **dict.fromkeys(("55P03", "57014"), LockWait),
    **dict.fromkeys(("23503", "23505", "23P01", "23001"), Dependency),
    **dict.fromkeys(("08", "0A", "25", "26", "28", "3D", "3F", "42"), Outage),
    **dict.fromkeys(("53", "55", "57", "58", "72", "F0", "HV", "XX"), Outage),
}
_READ_AS_TEXT = ("json", "enum", "other")
_OTHER_ENGINES_TYPE = re.compile(
    r"(?i)nvarchar2?|varchar2|string|longtext|[bc]lob|varbinary|number|double|datetime\w*|uniqueid\w*"
)
_COPY_FROM_ROWS = 200


class PostgresDialect(Dialect):
    title = "Postgres"
    default_schema = "public"
    longest_name = 63, "bytes"
    type_names: ClassVar = {
        "text": "text",
        "boolean": "boolean",
        "date": "date",
        "timestamp": "timestamp",
        "timestamptz": "timestamptz",
        "time": "time",
        "uuid": "uuid",
        "short text": "varchar({})",
        "binary": "bytea",
        "short binary": "bytea",
        "int": "integer",
        "integer": "bigint",
        "decimal": "numeric",
        "float": "double precision",
        "json": "jsonb",
    }

    def type_name(self, type_: ColumnType, key_length: int = 0) -> str:
        if type_.sql and not _OTHER_ENGINES_TYPE.fullmatch(without_size(type_.sql).strip()):
            return type_.sql
        return super().type_name(type_)

    def literal(self, value: object) -> str:
        return f"'\\x{value.hex()}'" if isinstance(value, bytes) else super().literal(value)

    def exact(self, expression: str) -> str:
        return f'{expression}::text COLLATE "C"'

    def selected(self, column: str, type_: ColumnType) -> str:
        if type_.kind == "array":
            return f"to_jsonb({self.quote(column)})::text"
        return self.quote(column) + ("::text" if type_.kind in _READ_AS_TEXT or type_.loose else "")

    def storage(self, info: TableInfo) -> str:
        return " WITH (fillfactor = 50)" if info.churns else ""

    def upsert(self, table: Table, rows: Cells) -> str:
        return self.insert_rows(table, rows) + self.on_conflict(table)

    def on_conflict(self, table: Table) -> str:
        updates = ", ".join(
            f"{name} = excluded.{name}" for name in map(self.quote, table.updated_columns)
        )
        action = f"UPDATE SET {updates}" if updates else "NOTHING"
        return f"\nON CONFLICT ({self.columns(table.key)}) DO {action}"


class PostgresEngine(Engine):
    dialect_class = PostgresDialect
    dialect: PostgresDialect
    foreign_kinds = ("uuid",)

    def connect(self, name: str, idle_seconds: float) -> None:
        self.connection = self.settings.postgres_address().connect(name)
        self._idle_ms = int(idle_seconds * 1000)
        self._cursor = psycopg.RawCursor(self.connection)
        with self.classifying():
            level = self.execute("SHOW synchronous_commit")[0][0]
        self._durable_level = "on" if level == "off" else level

    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        statement = _QUERIES["begin"].format(
            synchronous_commit=self._durable_level if durable else "off",
            lock_ms=int(lock_seconds * 1000),
            idle_ms=self._idle_ms,
        )
        self._cursor.execute(statement, prepare=False)

    def classify(self, error: Exception) -> RowcastError | None:
        if not isinstance(error, psycopg.Error):
            return None
        code = error.sqlstate or "08"
        kind = _ERRORS.get(code) or _ERRORS.get(code[:2], DocumentError)
        if kind is Outage:
            return Outage(f"The target {self.settings} failed: {explain(error)}")
        table, column = error.diag.table_name, error.diag.column_name
        place = f"column {table}.{column}: " if column else f"table {table}: " if table else ""
        meaning = kind(place + explain(error).rstrip("."))
        if isinstance(meaning, DocumentError) and table:
            meaning.rule = Rule(table, error.diag.constraint_name, column)
        return meaning

    def execute(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        cursor = self._cursor.execute(_numbered(sql), values or None, binary=bool(values))
        return cursor.fetchall() if cursor.pgresult and cursor.pgresult.nfields else []

    def stream(self, sql: str, values: Sequence[Any]) -> Iterator[Row]:
        self.execute("SET LOCAL enable_seqscan = on")
        with psycopg.RawServerCursor(self.connection, "rowcast_scan") as cursor:
            cursor.itersize = 2000
            yield from cursor.execute(_numbered(sql), values, binary=True)
        self.execute("SET LOCAL enable_seqscan = off")

    @contextmanager
    def changing_schema(self) -> Iterator[None]:
        with self.transaction(lock_seconds=30):
            self.execute(_QUERIES["lock_schema"])
            yield

    def create_table(self, info: TableInfo) -> None:
        schema = info.name.schema or self.dialect.schema or ""
        if not self.execute(_QUERIES["has_schema"], [schema]):
            self.execute(f"CREATE SCHEMA {self.dialect.quote(schema)}")
        super().create_table(info)

    def end_connections(self, prefix: str, spared: Sequence[str]) -> None:
        self.execute(_QUERIES["end_connections"], [prefix, list(spared)])

    def table_names(self) -> list[str]:
        return [name for (name,) in self.execute(_QUERIES["table_names"], [self.dialect.schema])]

    def describe(self, name: TableName) -> TableInfo | None:
        found = self.execute(_QUERIES["table"], [name.schema or self.dialect.schema, name.name])
        if not found:
            return None
        oid, plain = found[0]
        columns = {row[0]: _column(*row[1:]) for row in self.execute(_QUERIES["columns"], [oid])}
        info = TableInfo(name, columns, plain=plain)
        for primary, unique, key in self.execute(_QUERIES["indexes"], [oid]):
            info.add_index(tuple(key), primary=primary, unique=unique)
        for key, schema, parent, references, label in self.execute(_QUERIES["foreign_keys"], [oid]):
            parent_name = TableName(None if schema == self.dialect.schema else schema, parent)
            info.foreign_keys.append(ForeignKey(tuple(key), parent_name, tuple(references), label))
        return info

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        if len(rows) >= _COPY_FROM_ROWS and table.info.plain and (csv := as_csv(table, rows)):
            target = f"{self.dialect.table(table.name)} ({self.dialect.columns(table.columns)})"
            with (
                _naming_columns(table),
                self._cursor.copy(f"COPY {target} FROM STDIN {CSV_OPTIONS}") as copy,
            ):
                copy.write(csv)
        elif rows:
            self._insert_arrays(table, rows, "")

    def merge(self, table: Table, rows: Sequence[Row]) -> None:
        if rows:
            self._insert_arrays(table, rows, self.dialect.on_conflict(table))

    def _insert_arrays(self, table: Table, rows: Sequence[Row], suffix: str) -> None:
        source, arrays = _unnested(table, table.columns, rows)
        with _naming_columns(table):
            self.execute(self.dialect.insert(table, source) + suffix, arrays)

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        # RETURNING promises no order, so each row has a statement, and all go in one pipeline.
        if not rows:
            return []
        source, _ = _unnested(table, table.columns, rows[:1])
        returned = ", ".join(self.dialect.selected(name, table.type(name)) for name in columns)
        sql = _numbered(f"{self.dialect.insert(table, source)} RETURNING {returned}")
        kinds = [table.type(name).kind for name in table.columns]
        values = [[as_array([v], kind) for v, kind in zip(row, kinds, strict=True)] for row in rows]
        with _naming_columns(table):
            self._cursor.executemany(sql, values, returning=True)
        found = self._cursor.fetchall()
        while self._cursor.nextset():
            found += self._cursor.fetchall()
        if len(found) != len(rows):
            raise DocumentError(f"table {table.name}: a trigger dropped a row that has children")
        return list(self.as_converted(table, columns, found))

    def as_stored(self, table: Table, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
        if not rows or not any(table.type(name).kind in ("array", "other") for name in columns):
            return rows
        source, arrays = _unnested(table, columns, rows)
        listed = ", ".join(self.dialect.selected(name, table.type(name)) for name in columns)
        found = self.execute(
            f"SELECT {listed} FROM ({source}) AS given ({self.dialect.columns(columns)})", arrays
        )
        return list(self.as_converted(table, columns, found))

    def breaking(self, table: Table, constraint: str, rows: Sequence[Row]) -> list[int]:
        found = self.execute(_QUERIES["check"], [self.dialect.table(table.name), constraint])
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
        numbered = f"{source}, generate_series(0, {len(rows) - 1})"
        columns = self.dialect.columns(table.columns)
        sql = (
            f"SELECT rowcast_row FROM ({numbered}) AS new ({columns}, rowcast_row) WHERE NOT "
            f"({found[0][0]})"
        )
        return [number for (number,) in self.execute(sql, arrays)]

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


@contextmanager
def _naming_columns(table: Table) -> Iterator[None]:
    """When a type or a domain refuses a value, Postgres does not say for which column."""
    try:
        yield
    except psycopg.Error as error:
        types = {name: table.type(name).element or table.type(name) for name in table.columns}
        suspects = {
            n: t.domain or without_size(t.sql)
            for n, t in types.items()
            if t.domain or t.kind == "other"
        }
        code = error.sqlstate or "08"
        # Some types, tsvector and PostGIS's among them, call bad input a syntax or internal error.
        is_data = code[:2] in ("22", "23") or (code in ("42601", "XX000") and suspects)
        if not is_data or error.diag.table_name or code in _ERRORS:
            raise
        named = [name for name, type_ in suspects.items() if type_ in explain(error)] or list(
            suspects
        )
        place = f"column {table.name}.{' or '.join(named)}" if named else f"table {table.name}"
        raise DocumentError(f"{place}: {explain(error).rstrip('.')}") from None


@lru_cache(maxsize=1024)
def _numbered(sql: str) -> str:
    return fill_placeholders(sql, lambda index: f"${index + 1}")


def _column(
    sql: str, is_array: bool, domain: str, labels: list[str], loose: bool, *constraints: bool
) -> ColumnInfo:
    type_ = ColumnType("enum", sql, labels=tuple(labels)) if labels else parse_type(sql)
    type_ = replace(type_, domain=domain.removesuffix("[]"))
    if loose:
        type_ = replace(type_, kind="text", loose=True)
    return ColumnInfo(
        ColumnType("array", f"{sql}[]", element=type_) if is_array else type_, *constraints
    )


@cache
def _cast(type_: ColumnType) -> str:
    """Without a size: a cast cuts a value short in silence, where an assignment refuses it."""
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
        # Neither has an array type that we can rely on.
        by_text = type_.kind in ("array", "other")
        source = f"unnest({placeholder(n)}::{'text' if by_text else _cast(type_)}[])"
        selected.append(f"({source})::{_cast(type_)}" if by_text else source)
    return f"SELECT {', '.join(selected)}", [table.type(name).kind for name in columns]


ENGINE = PostgresEngine
