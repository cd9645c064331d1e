"""The connection to Postgres, through psycopg."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import psycopg

from applier.engines.errors import Conflict, Dependency, LockWait, Unexplained
from applier.engines.interface.driver import Driver
from applier.engines.placeholders import fill_placeholders
from applier.schema.tables import Row, TableName
from outbox.common.errors import DocumentError, Outage, RowcastError
from outbox.common.pools import Pool, PoolSize, PostgresPool
from outbox.common.postgres import explain, named_queries

QUERIES = named_queries(Path(__file__).with_name("queries.sql"))
# By SQLSTATE or its class, where that is certain. Any other is `Unexplained`.
ERRORS: dict[str, type[RowcastError]] = {
    **dict.fromkeys(("40P01", "40001"), Conflict),
    "55P03": LockWait,
    **dict.fromkeys(("23503", "23505", "23P01", "23001"), Dependency),
    **dict.fromkeys(("21", "22", "23", "27", "44", "54", "P0"), DocumentError),
    # A full disk may still take a small write, which would put the blame on a large one.
    **dict.fromkeys(("08", "25", "26", "53100", "58"), Outage),
}


class PostgresDriver(Driver):
    foreign_kinds = ("uuid",)
    _cursor: psycopg.RawCursor[Row] | None = None

    def open(self, name: str) -> Any:
        return self.settings.postgres_address().connect(name)

    def new_pool(self, name: str, size: PoolSize) -> Pool:
        return PostgresPool(self.settings.postgres_address(), name, size)

    def prepare_session(self) -> None:
        ((level, timeout_ms, self._role),) = self.execute(QUERIES["session"])
        self._durable_level = "on" if level == "off" else level
        # A lock must time out before its statement does, or it would look like a slow document.
        self._longest_lock_ms = max(1, timeout_ms // 2) if timeout_ms else 1 << 30

    @property
    def user(self) -> str:
        return self.dialect.quote(self._role)

    @property
    def cursor(self) -> psycopg.RawCursor[Row]:
        if not (self._cursor and self._cursor.connection is self.connection):
            self._cursor = psycopg.RawCursor(self.connection)
        return self._cursor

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
            lock_ms=min(int(lock_seconds * 1000), self._longest_lock_ms),
            idle_ms=int(self.idle_seconds * 1000),
        )
        self.cursor.execute(statement, prepare=False)

    def classify(self, error: Exception) -> RowcastError | None:
        if not isinstance(error, psycopg.Error):
            return None
        diag = error.diag
        meaning = self.meaning(
            error.sqlstate or "08", explain(error), diag.table_name, diag.column_name
        )
        if isinstance(meaning, Dependency) and diag.table_name:
            schema = None if diag.schema_name == self.dialect.schema else diag.schema_name
            meaning.table = TableName(schema, diag.table_name)
        return meaning

    def meaning(
        self, code: str, sentence: str, table: str | None, column: str | None
    ) -> RowcastError:
        kind = ERRORS.get(code) or ERRORS.get(code[:2], Unexplained)
        failed, text = f"The target {self.settings} failed: {sentence}", sentence.rstrip(".")
        if kind is Unexplained:
            return Unexplained(failed, text, lacks_privilege=code == "42501")
        place = f"column {table}.{column}: " if column else f"table {table}: " if table else ""
        return kind(failed if kind is Outage else place + text)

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
