"""Connections that the jobs of one process share. Each is borrowed for one statement or transaction."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from psycopg_pool import ConnectionPool, PoolTimeout

from outbox.common.errors import Outage
from outbox.common.postgres import Address, PostgresConnection

# A connection above the minimum is closed after this long without use.
_IDLE_SECONDS = 60.0


class PoolSize(NamedTuple):
    least: int
    most: int


class Pool(Protocol):
    def borrow(self, connect: Callable[[], Any]) -> Any:
        """Waits for a free connection. A pool that opens none by itself calls `connect`."""

    def give_back(self, connection: Any, *, broken: bool) -> None: ...

    def renew(self) -> None:
        """Close the connections. After an outage they may be dead, or lead to a former primary."""


class PostgresPool:
    """psycopg's pool, made to say at once why it cannot connect, and to leave retries to us."""

    def __init__(self, address: Address, name: str, size: PoolSize) -> None:
        logging.getLogger("psycopg.pool").setLevel(logging.CRITICAL)
        self._turns = threading.Semaphore(size.most)
        # When the last try to connect failed, and why.
        self._failure: tuple[float, Outage] | None = None
        owner = self

        class Opener(PostgresConnection):
            @classmethod
            def connect(cls, *_: object, **__: object) -> Any:
                return owner._open(address, name)

        self._pool: ConnectionPool[PostgresConnection] = ConnectionPool(
            connection_class=Opener,
            min_size=min(size),
            max_size=size.most,
            max_idle=_IDLE_SECONDS,
            reconnect_timeout=0,
            num_workers=1,
            open=True,
        )

    def borrow(self, connect: Callable[[], Any] | None = None) -> PostgresConnection:
        # With a turn, there is a free connection or room for one, so any wait is for the server.
        self._turns.acquire()
        asked = time.monotonic()
        while True:
            with suppress(PoolTimeout):
                return self._pool.getconn(timeout=0.05)
            if (failure := self._failure) and failure[0] > asked:
                self._turns.release()
                raise type(failure[1])(str(failure[1]))

    def give_back(self, connection: PostgresConnection, *, broken: bool) -> None:
        if broken:
            connection.close()
        self._pool.putconn(connection)
        self._turns.release()
        if broken:
            self.renew()

    def renew(self) -> None:
        self._pool.drain()

    def _open(self, address: Address, name: str) -> PostgresConnection:
        try:
            return address.connect(name)
        except Outage as outage:
            self._failure = time.monotonic(), outage
            raise


class PlainPool:
    """For the drivers of other databases, which have no pool in common."""

    def __init__(self, size: PoolSize) -> None:
        self._least = size.least
        self._turns = threading.Semaphore(size.most)
        self._lock = threading.Lock()
        # Each with the time at which it came back, the oldest first.
        self._idle: deque[tuple[Any, float]] = deque()

    def borrow(self, connect: Callable[[], Any]) -> Any:
        self._turns.acquire()
        with self._lock:
            if self._idle:
                return self._idle.pop()[0]
        try:
            return connect()
        except BaseException:
            self._turns.release()
            raise

    def give_back(self, connection: Any, *, broken: bool) -> None:
        now = time.monotonic()
        self._idle.append((connection, now))
        self._close_while(
            lambda: (
                broken or (len(self._idle) > self._least and self._idle[0][1] < now - _IDLE_SECONDS)
            )
        )
        self._turns.release()

    def renew(self) -> None:
        self._close_while(lambda: True)

    def _close_while(self, is_spare: Callable[[], bool]) -> None:
        """Closes the oldest idle connections."""
        with self._lock:
            while self._idle and is_spare():
                with suppress(Exception):
                    self._idle.popleft()[0].close()


class SharedPool:
    """The place for one pool that some jobs share. Whichever needs it first makes it."""

    def __init__(self, size: PoolSize) -> None:
        self._size = size
        self._pools: dict[str, Pool] = {}
        self._lock = threading.Lock()

    def get(self, name: str, make: Callable[[PoolSize], Pool]) -> Pool:
        """Connections show under `name`, so another name gets another pool."""
        with self._lock:
            if name not in self._pools:
                self._pools[name] = make(self._size)
            return self._pools[name]
