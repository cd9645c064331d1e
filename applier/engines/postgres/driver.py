"""The connection to Postgres, through psycopg."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import psycopg
from psycopg.rows import class_row

from applier.engines.errors import Conflict, Dependency, LockWait, Unexplained
from applier.engines.interface.dialect import fill_placeholders
from applier.engines.interface.driver import Driver, Record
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
# An error that has no SQLSTATE is taken for one of this class.
CONNECTION_EXCEPTION = "08"
_INSUFFICIENT_PRIVILEGE = "42501"


class _PostgresSession(NamedTuple):
    synchronous_commit: str
    # 0 for no limit.
    statement_timeout_ms: int
    role: str


class PostgresDriver(Driver):
    families_to_convert = ("uuid",)
    _cursor: psycopg.RawCursor[Row] | None = None

    def open(self, name: str) -> Any:
        return self.settings.postgres_address().connect(name)

    def new_pool(self, name: str, size: PoolSize) -> Pool:
        return PostgresPool(self.settings.postgres_address(), name, size)

    def prepare_session(self) -> None:
        (session,) = self.fetch_all(_PostgresSession, QUERIES["session"])
        self._role = session.role
        self._durable_level = session.synchronous_commit
        if self._durable_level == "off":
            self._durable_level = "on"
        # A lock must time out before its statement does, or it would look like a slow document.
        if session.statement_timeout_ms:
            self._longest_lock_ms = max(1, session.statement_timeout_ms // 2)
        else:
            self._longest_lock_ms = 1 << 30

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
        if cursor.pgresult and cursor.pgresult.nfields:
            return cursor.fetchall()
        return []

    def fetch_all(self, record: type[Record], sql: str, values: Sequence[Any] = ()) -> list[Record]:
        """Here the query must also name its columns as `record` names its fields."""
        with psycopg.RawCursor(self.connection, row_factory=class_row(record)) as cursor:
            return cursor.execute(numbered(sql), values or None, binary=bool(values)).fetchall()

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
            error.sqlstate or CONNECTION_EXCEPTION,
            explain(error),
            diag.table_name,
            diag.column_name,
        )
        if isinstance(meaning, Dependency) and diag.table_name:
            meaning.table = self.dialect.table_name(diag.schema_name, diag.table_name)
        return meaning

    def meaning(
        self, code: str, sentence: str, table: str | None, column: str | None
    ) -> RowcastError:
        """The error of Rowcast's for an SQLSTATE, with what the server said and where."""
        error_class = ERRORS.get(code) or ERRORS.get(code[:2], Unexplained)
        failed = f"The target {self.settings} failed: {sentence}"
        text = sentence.rstrip(".")
        if error_class is Unexplained:
            return Unexplained(failed, text, lacks_privilege=code == _INSUFFICIENT_PRIVILEGE)
        if error_class is Outage:
            return Outage(failed)
        if column:
            return error_class(f"column {table}.{column}: {text}")
        if table:
            return error_class(f"table {table}: {text}")
        return error_class(text)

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
