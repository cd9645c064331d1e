"""Keeps the relay from putting more into the outbox than is good for it.

| Limiter        | Holds back                     | So that                                     |
|----------------|--------------------------------|---------------------------------------------|
| `BacklogLimit` | The whole source               | The outbox stays within `max_backlog`       |
| `BackfillPace` | A backfill's documents         | A live change does not wait long behind one |
| `Congestion`   | Databases that are far behind  | A small database does not wait for those    |
"""

import logging
import sys
import threading
import time
from collections.abc import Callable
from math import inf

from outbox.database import Database

log = logging.getLogger(__name__)


class Backlog:
    """Measures what one job has waiting in the outbox. Like its connection, it serves one thread."""

    def __init__(self, database: Database, job: str) -> None:
        self._database = database
        self.job = job

    def count(self) -> int:
        """This takes longer the more there are."""
        return int(self._database.value("count_waiting", job=self.job))

    def size(self) -> int:
        """The bytes of their bodies. This takes longer than counting."""
        return int(self._database.value("waiting_bytes", job=self.job))

    def keeps_appliers_busy(self, rows: int) -> bool:
        """Whether the job has an applier, and more than `rows` for it. It counts no further."""
        return bool(self._database.value("is_congested", job=self.job, rows=rows))


class BacklogLimit:
    """Pauses the relay while the backlog is near `outbox.max_backlog`."""

    _SHORTEST_PAUSE_SECONDS = 0.05
    # A pause is this many times as long as the counting before it.
    _PAUSE_PER_COUNT = 10

    def __init__(self, backlog: Backlog, max_backlog: int | None, stop: threading.Event) -> None:
        self._backlog = backlog
        self._most_rows = max_backlog or sys.maxsize
        self._stop = stop
        # How many rows may be added before the backlog is counted again.
        self.room = 0

    def await_room(self, is_still_running: Callable[[], bool]) -> bool:
        """False once stopped, or if `is_still_running` says no during a pause."""
        has_paused = False
        while self.room <= 0 and not self._stop.is_set():
            started = time.monotonic()
            room = self._most_rows - self._backlog.count()
            if room > self._most_rows // 10:
                self.room = room
                break
            if not is_still_running():
                return False
            if not has_paused:
                job = self._backlog.job
                log.info("Job %s: pausing, as the backlog is near outbox.max_backlog.", job)
                has_paused = True
            pause = self._PAUSE_PER_COUNT * (time.monotonic() - started)
            self._stop.wait(max(self._SHORTEST_PAUSE_SECONDS, pause))
        return not self._stop.is_set()

    def added(self, rows: int) -> None:
        self.room -= rows


class BackfillPace:
    """Keeps as many rows in the outbox as the appliers have lately taken in `_SECONDS_OF_WORK`."""

    # A live change waits for the rows in front of it, so the outbox holds about this much work.
    _SECONDS_OF_WORK = 0.6
    _FEWEST_ROWS = 1000
    _MOST_ROWS = 10_000
    # However few the rows are.
    _MOST_BYTES = 32 << 20
    _PAUSE_SECONDS = 0.03

    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self._allowed_rows = float(self._FEWEST_ROWS)
        self._adjusted_at = time.monotonic()
        # The rows that waited at that time, and those that were added afterwards.
        self._supplied = 0

    def await_room(self, give_up: threading.Event) -> bool:
        """False if there is none, and `give_up` is set."""
        while True:
            waiting = self._backlog.count()
            self._adjust(waiting)
            if waiting < self._allowed_rows and self._backlog.size() < self._MOST_BYTES:
                return True
            if give_up.wait(self._PAUSE_SECONDS):
                return False

    def added(self, rows: int) -> None:
        self._supplied += rows

    def _adjust(self, waiting: int) -> None:
        seconds = time.monotonic() - self._adjusted_at
        if seconds < self._SECONDS_OF_WORK:
            return
        taken_per_second = (self._supplied - waiting) / seconds
        halfway = (self._allowed_rows + taken_per_second * self._SECONDS_OF_WORK) / 2
        self._allowed_rows = min(self._MOST_ROWS, max(self._FEWEST_ROWS, halfway))
        self._adjusted_at = time.monotonic()
        self._supplied = waiting


class Congestion:
    """Whether the outbox holds so much that a small database's change would wait long behind it.

    The reading thread asks, and the relay's own thread measures, as that has the connection.
    """

    _MOST_ROWS = 10_000
    _VALID_SECONDS = 0.1

    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self._is_high = False
        self._asked_at = -inf
        self._measured_at = -inf

    def is_high(self) -> bool:
        self._asked_at = time.monotonic()
        return self._is_high

    @property
    def seconds_valid(self) -> float:
        """How long the relay may wait for a page before it must measure again."""
        return self._VALID_SECONDS if self._is_high else inf

    def measure_if_asked(self) -> None:
        is_due = time.monotonic() > self._measured_at + self._VALID_SECONDS
        is_wanted = self._is_high or self._asked_at > self._measured_at
        if is_due and is_wanted:
            self._measured_at = time.monotonic()
            self._is_high = self._backlog.keeps_appliers_busy(self._MOST_ROWS)
