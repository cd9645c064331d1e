"""Ending the work of a thread, even while it waits on a socket."""

import socket
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from weakref import WeakSet

# A thread that is connecting, or reading a pipe, cannot be woken. It is left to end by itself.
_JOIN_SECONDS = 1.0


class Cancelled(Exception):
    """Nobody wants the result. It is no `RowcastError`, so that it is never blamed on the source."""


class Cancellation(threading.Event):
    """An event that, once set, also breaks off the sockets that it watches."""

    def __init__(self) -> None:
        super().__init__()
        self._sockets: WeakSet[socket.socket] = WeakSet()
        self._sockets_lock = threading.Lock()

    def watch(self, connection: socket.socket) -> None:
        with self._sockets_lock:
            self._sockets.add(connection)
        if self.is_set():
            _break_off(connection)

    def set(self) -> None:
        super().set()
        with self._sockets_lock:
            for connection in self._sockets:
                _break_off(connection)

    def raise_if_set(self) -> None:
        if self.is_set():
            raise Cancelled

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Around a request: neither the answer nor the error of one that was broken off counts."""
        self.raise_if_set()
        try:
            yield
        except Exception:
            self.raise_if_set()
            raise
        self.raise_if_set()


def join_cancelled(threads: Iterable[threading.Thread]) -> None:
    """Wait for threads that have been told to end."""
    deadline = time.monotonic() + _JOIN_SECONDS
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))


def _break_off(connection: socket.socket) -> None:
    # Closing would not wake the reader. A TLS socket's own `shutdown` is not safe beside one.
    with suppress(OSError):
        socket.socket.shutdown(connection, socket.SHUT_RDWR)
