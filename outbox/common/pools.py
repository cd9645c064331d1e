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

    def close(self) -> None:
        """For good, once no connection is borrowed."""


class _FailedConnect(NamedTuple):
    at: float
    outage: Outage


class PostgresPool:
    """psycopg's pool, made to say at once why it cannot connect, and to leave retries to us."""

    def __init__(self, address: Address, name: str, size: PoolSize) -> None:
        logging.getLogger("psycopg.pool").setLevel(logging.CRITICAL)
        self._turns = threading.Semaphore(size.most)
        self._last_failure: _FailedConnect | None = None
        owner = self

        class Opener(PostgresConnection):
            @classmethod
            def connect(cls, *_: object, **__: object) -> Any:
                return owner._open(address, name)

        self._pool: ConnectionPool[PostgresConnection] = ConnectionPool(
            connection_class=Opener,
            min_size=min(size.least, size.most),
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
            failure = self._last_failure
            if failure and failure.at > asked:
                self._turns.release()
                # A copy, since several threads may be waiting.
                error_class = type(failure.outage)
                raise error_class(str(failure.outage))

    def give_back(self, connection: PostgresConnection, *, broken: bool) -> None:
        if broken:
            connection.close()
        self._pool.putconn(connection)
        self._turns.release()
        if broken:
            self.renew()

    def close(self) -> None:
        self._pool.close()

    def renew(self) -> None:
        self._pool.drain()

    def _open(self, address: Address, name: str) -> PostgresConnection:
        try:
            return address.connect(name)
        except Outage as outage:
            self._last_failure = _FailedConnect(time.monotonic(), outage)
            raise


class _IdleConnection(NamedTuple):
    connection: Any
    since: float


class PlainPool:
    """For the drivers of other databases, which have no pool in common."""

    def __init__(self, size: PoolSize) -> None:
        self._least = size.least
        self._turns = threading.Semaphore(size.most)
        self._lock = threading.Lock()
        # The oldest first.
        self._idle: deque[_IdleConnection] = deque()

    def borrow(self, connect: Callable[[], Any]) -> Any:
        self._turns.acquire()
        with self._lock:
            if self._idle:
                return self._idle.pop().connection
        try:
            return connect()
        except BaseException:
            self._turns.release()
            raise

    def give_back(self, connection: Any, *, broken: bool) -> None:
        now = time.monotonic()
        self._idle.append(_IdleConnection(connection, now))
        if broken:
            self.renew()
        else:
            self._close_unused(now)
        self._turns.release()

    def renew(self) -> None:
        with self._lock:
            while self._idle:
                self._close_oldest()

    def close(self) -> None:
        self.renew()

    def _close_unused(self, now: float) -> None:
        with self._lock:
            while len(self._idle) > self._least and self._idle[0].since < now - _IDLE_SECONDS:
                self._close_oldest()

    def _close_oldest(self) -> None:
        with suppress(Exception):
            self._idle.popleft().connection.close()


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

    def close(self) -> None:
        with self._lock:
            for pool in self._pools.values():
                pool.close()
