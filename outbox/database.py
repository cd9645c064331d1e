"""A connection to the outbox that runs named queries and reopens itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import psycopg
from psycopg.rows import class_row

from outbox.common.errors import Denied, Outage
from outbox.common.pools import Pool
from outbox.common.postgres import PostgresConnection, explain, named_queries, quote
from outbox.settings import OutboxSettings

_Record = TypeVar("_Record")


@cache
def _queries(schema: str) -> dict[str, str]:
    files = (Path(__file__).parent / "queries").glob("*.sql")
    quoted = quote(schema).replace("%", "%%")
    return {name: sql.replace("{schema}", quoted) for name, sql in named_queries(*files).items()}


class Database:
    """A connection to the outbox, for one thread. It turns the driver's errors into `Outage`."""

    def __init__(
        self, settings: OutboxSettings, name: str = "rowcast", pool: Pool | None = None
    ) -> None:
        """With a `pool`, it holds a connection only during a statement or a transaction."""
        self._pool = pool
        self.settings = settings
        self.name = name
        self.queries = _queries(settings.schema)
        self._connection: PostgresConnection | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._connection is not None and not self._pool:
            self._connection.close()
            self._connection = None

    @contextmanager
    def connection(self) -> Iterator[PostgresConnection]:
        borrows = self._pool and self._connection is None
        if self._connection is None:
            connect = partial(self.settings.address.connect, self.name)
            self._connection = self._pool.borrow(connect) if self._pool else connect()
        connection, failed = self._connection, False
        try:
            yield connection
        except psycopg.Error as error:
            failed = True
            self.close()
            message = f"The outbox at {self.settings.address} failed: {explain(error)}"
            if isinstance(error, psycopg.errors.InsufficientPrivilege):
                raise Denied(f"{message} `rowcast check` lists the privileges to grant.") from None
            raise Outage(message) from None
        finally:
            if borrows and self._pool:
                self._connection = None
                self._pool.give_back(connection, broken=failed or connection.closed)

    @contextmanager
    def transaction(self) -> Iterator[PostgresConnection]:
        """A durable transaction that the server ends if this process freezes inside it."""
        with self.connection() as connection, connection.transaction():
            self.run("begin", timeout=f"{max(self.settings.heartbeat_timeout_seconds, 5):.0f}s")
            yield connection

    def run(self, query: str, **values: object) -> int:
        """How many rows the query touched."""
        with self.connection() as connection:
            return connection.execute(self.queries[query], values).rowcount

    def fetch_all(self, record: type[_Record], query: str, /, **values: object) -> list[_Record]:
        """The query's rows. It must name its columns as `record` names its fields."""
        with (
            self.connection() as connection,
            connection.cursor(row_factory=class_row(record), binary=True) as cursor,
        ):
            return cursor.execute(self.queries[query], values).fetchall()

    def fetch_one(self, record: type[_Record], query: str, /, **values: object) -> _Record | None:
        for found in self.fetch_all(record, query, **values):
            return found
        return None

    def fetch_many(
        self, record: type[_Record], query: str, /, **values: object
    ) -> Iterator[_Record]:
        """Like `fetch_all`, from a server-side cursor. Nothing else may use the connection meanwhile."""
        with (
            self.connection() as connection,
            connection.transaction(),
            connection.cursor("rowcast_stream", row_factory=class_row(record)) as cursor,
        ):
            cursor.itersize = 2000
            yield from cursor.execute(self.queries[query], values)

    def column(self, query: str, **values: object) -> list[Any]:
        """The values of a query that has one column."""
        return [value for (value,) in self._rows(query, **values)]

    def _rows(self, query: str, **values: object) -> list[tuple[Any, ...]]:
        with self.connection() as connection:
            return connection.execute(self.queries[query], values, binary=True).fetchall()

    def value(self, query: str, **values: object) -> Any:
        rows = self._rows(query, **values)
        return rows[0][0] if rows else None
