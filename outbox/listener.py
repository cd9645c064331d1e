"""Turns NOTIFY into events that threads can wait on."""

import threading
import time
from collections.abc import Sequence

from outbox.common.errors import Outage
from outbox.common.postgres import PostgresConnection, quote
from outbox.database import Database

_PING_SECONDS = 5.0
_RECONNECT_SECONDS = 0.5
# psycopg wakes this often anyway while it waits.
_STOP_CHECK_SECONDS = 0.1


def listen(database: Database, wake: Sequence[threading.Event], stop: threading.Event) -> None:
    """Set every event in `wake` on each notification. A burst leaves them set just once."""
    with database:
        while not stop.is_set():
            try:
                with database.connection() as connection:
                    connection.execute(f"LISTEN {quote(database.settings.schema)}", prepare=False)
                    # Rows may have come while nobody listened.
                    _set_all(wake)
                    _pass_on_notifications(connection, wake, stop)
            except Outage:
                stop.wait(_RECONNECT_SECONDS)


def _pass_on_notifications(
    connection: PostgresConnection, wake: Sequence[threading.Event], stop: threading.Event
) -> None:
    next_ping = time.monotonic() + _PING_SECONDS
    while not stop.is_set():
        for _ in connection.notifies(timeout=_STOP_CHECK_SECONDS):
            _set_all(wake)
        # A connection that only listens would not notice that it is dead.
        if time.monotonic() >= next_ping:
            connection.execute("SELECT 1", prepare=False)
            next_ping = time.monotonic() + _PING_SECONDS


def _set_all(events: Sequence[threading.Event]) -> None:
    for event in events:
        event.set()
