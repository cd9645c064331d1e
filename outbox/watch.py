"""One look at the outbox for all the jobs of a process, so that an idle job needs no queries."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from outbox.common.errors import Outage
from outbox.database import Database

# A job looks after itself for this long after it was stirred, which covers its own timers.
_ATTENTIVE_SECONDS = 2.5
_LONGEST_INTERVAL = 1.0
# Looks may take at most a fifth of the time, however many notifications come.
_PAUSE_PER_LOOK = 4


class _Sighting(NamedTuple):
    job: str
    # A text that changes whenever the job's row does.
    state: str
    has_work: bool


class Watch:
    """Stirs each job that has something to do, or whose row has changed."""

    def __init__(self, database: Database, role: str, jobs: Sequence[str]) -> None:
        self._database = database
        self._query = f"watch_for_{role}"
        self._jobs = list(jobs)
        self._stirred = dict.fromkeys(jobs, time.monotonic())
        self._states: dict[str, str] = {}
        self._events: dict[str, list[threading.Event]] = defaultdict(list)
        # Setting this makes it look at once.
        self.wake = threading.Event()

    def subscribe(self, job: str, event: threading.Event) -> None:
        self._events[job].append(event)

    def is_quiet(self, job: str) -> bool:
        """Whether the job would learn nothing from asking the outbox itself."""
        return time.monotonic() > self._stirred[job] + _ATTENTIVE_SECONDS

    def run(self, stop: threading.Event) -> None:
        interval = min(_LONGEST_INTERVAL, self._database.settings.poll_interval_seconds)
        while not stop.is_set():
            self.wake.clear()
            started = time.monotonic()
            for job in self._look():
                self._stirred[job] = time.monotonic()
                for event in self._events[job]:
                    event.set()
            stop.wait(min(interval, _PAUSE_PER_LOOK * (time.monotonic() - started)))
            self.wake.wait(started + interval - time.monotonic())

    def _look(self) -> list[str]:
        try:
            seen = self._database.fetch_all(_Sighting, self._query, jobs=self._jobs)
        except Outage:
            # Each job then meets the outage itself, and reports it.
            return self._jobs
        before = self._states
        self._states = {each.job: each.state for each in seen}
        return [each.job for each in seen if each.has_work or each.state != before.get(each.job)]
