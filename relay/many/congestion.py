"""Whether the outbox holds so much that a small database's change would wait long behind it."""

import time
from math import inf

from outbox.database import Database

_MOST_ROWS = 10_000
_VALID_SECONDS = 0.1


class Congestion:
    """The reading thread asks, and the relay's own thread measures, as that has the connection."""

    def __init__(self, database: Database, job: str) -> None:
        self._database, self._job = database, job
        self._is_high = False
        self._asked = self._measured = -inf

    def is_high(self) -> bool:
        self._asked = time.monotonic()
        return self._is_high

    @property
    def seconds_valid(self) -> float:
        return _VALID_SECONDS if self._is_high else inf

    def measure_if_asked(self) -> None:
        is_due = time.monotonic() > self._measured + _VALID_SECONDS
        if is_due and (self._is_high or self._asked > self._measured):
            self._measured = time.monotonic()
            self._is_high = bool(
                self._database.value("is_congested", job=self._job, rows=_MOST_ROWS)
            )
