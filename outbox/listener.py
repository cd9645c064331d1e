"""Turns NOTIFY into events that threads can wait on."""

import threading
from collections.abc import Sequence

from outbox.common.errors import Outage
from outbox.common.postgres import quote
from outbox.database import Database

_PING_SECONDS = 5.0
_RECONNECT_SECONDS = 0.5


def listen(database: Database, wake: Sequence[threading.Event], stop: threading.Event) -> None:
    """Set every event in `wake` on each notification. A burst leaves them set just once."""

    def wake_all() -> None:
        for event in wake:
            event.set()

    while not stop.is_set():
        try:
            with database.connection() as connection:
                connection.execute(f"LISTEN {quote(database.settings.schema)}", prepare=False)
                # Rows may have come while nobody listened.
                wake_all()
                while not stop.is_set():
                    for _ in connection.notifies(timeout=_PING_SECONDS):
                        wake_all()
                    connection.execute("SELECT 1", prepare=False)
        except Outage:
            stop.wait(_RECONNECT_SECONDS)
