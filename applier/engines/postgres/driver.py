"""The connection to Postgres, through psycopg."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import psycopg

from applier.engines.errors import Conflict, Dependency, LockWait
from applier.engines.interface.driver import Driver
from applier.engines.placeholders import fill_placeholders
from applier.schema.tables import Row, TableName
from outbox.common.errors import DocumentError, Outage, RowcastError, Rule
from outbox.common.postgres import explain, named_queries

QUERIES = named_queries(Path(__file__).with_name("queries.sql"))
ERRORS: dict[str, type[RowcastError]] = {
    **dict.fromkeys(("40P01", "40001"), Conflict),
    **dict.fromkeys(("55P03", "57014"), LockWait),
    **dict.fromkeys(("23503", "23505", "23P01", "23001"), Dependency),
    **dict.fromkeys(("08", "0A", "25", "26", "28", "3D", "3F", "42"), Outage),
    **dict.fromkeys(("53", "55", "57", "58", "72", "F0", "HV", "XX"), Outage),
}


class PostgresDriver(Driver):
    foreign_kinds = ("uuid",)

    def connect(self, name: str, idle_seconds: float) -> None:
        self.connection = self.settings.postgres_address().connect(name)
        self._idle_ms = int(idle_seconds * 1000)
        self.cursor = psycopg.RawCursor(self.connection)
        level = self.execute("SHOW synchronous_commit")[0][0]
        self._durable_level = "on" if level == "off" else level

    def execute(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        cursor = self.cursor.execute(numbered(sql), values or None, binary=bool(values))
        return cursor.fetchall() if cursor.pgresult and cursor.pgresult.nfields else []

    def stream(self, sql: str, values: Sequence[Any]) -> Iterator[Row]:
        self.execute("SET LOCAL enable_seqscan = on")
        with psycopg.RawServerCursor(self.connection, "rowcast_scan") as cursor:
            cursor.itersize = 2000
            yield from cursor.execute(numbered(sql), values, binary=True)
        self.execute("SET LOCAL enable_seqscan = off")

    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        statement = QUERIES["begin"].format(
            synchronous_commit=self._durable_level if durable else "off",
            lock_ms=int(lock_seconds * 1000),
            idle_ms=self._idle_ms,
        )
        self.cursor.execute(statement, prepare=False)

    def classify(self, error: Exception) -> RowcastError | None:
        if not isinstance(error, psycopg.Error):
            return None
        code = error.sqlstate or "08"
        kind = ERRORS.get(code) or ERRORS.get(code[:2], DocumentError)
        if kind is Outage:
            return Outage(f"The target {self.settings} failed: {explain(error)}")
        table, column = error.diag.table_name, error.diag.column_name
        place = f"column {table}.{column}: " if column else f"table {table}: " if table else ""
        meaning = kind(place + explain(error).rstrip("."))
        if isinstance(meaning, DocumentError) and table:
            meaning.rule = Rule(table, error.diag.constraint_name, column)
        return meaning

    def lock_schema(self) -> None:
        self.execute(QUERIES["lock_schema"])

    def make_way(self, table: TableName, *, patient: bool) -> None:
        # This lock waits for writers, and no reader waits for it.
        self.execute(f"LOCK TABLE {self.dialect.table(table)} IN SHARE ROW EXCLUSIVE MODE")
        self.execute("SET LOCAL lock_timeout = 50")

    def ensure_schema(self, name: str) -> None:
        if not self.execute(QUERIES["has_schema"], [name]):
            self.execute(f"CREATE SCHEMA {self.dialect.quote(name)}")

    def end_connections(self, prefix: str, spared: Sequence[str]) -> None:
        self.execute(QUERIES["end_connections"], [prefix, list(spared)])


@lru_cache(maxsize=1024)
def numbered(sql: str) -> str:
    """The statement with Postgres's own placeholders: $1, $2 and so on."""
    return fill_placeholders(sql, lambda index: f"${index + 1}")
