"""Keeps a full pass to its share of a core."""

import threading
import time

from outbox.common.errors import RowcastError
from outbox.verify_rules import VerifyRules
from relay.backlog import Backlog

# More than this many changes waiting means that the appliers have better things to do.
_BACKLOG_ROWS = 1000
_BACKLOG_CHECK_SECONDS = 0.5


class Interrupted(RowcastError):
    """The pass cannot go on for now, through no fault. Its place is stored."""


class Pacer:
    """It counts time on the clock as work, so the pass spares the servers as well."""

    def __init__(self, backlog: Backlog, stop: threading.Event, longest_yield: float) -> None:
        self._backlog = backlog
        self._stop = stop
        self._longest_yield = longest_yield
        self._working_since = time.monotonic()

    def wait(self, seconds: float) -> None:
        """This time is no work. Raises `Interrupted` once the service stops."""
        if self._stop.wait(seconds):
            raise Interrupted
        self._working_since += seconds

    def rest_due(self, rules: VerifyRules) -> float:
        """How many seconds would make up for the work since the last rest."""
        if not rules.is_paced:
            return 0.0
        worked = max(0.0, time.monotonic() - self._working_since)
        return worked * (1 / rules.cpu_share - 1)

    def rest(self, rules: VerifyRules) -> None:
        self.wait(self.rest_due(rules))
        if rules.is_paced:
            self._give_way()
        self._working_since = time.monotonic()

    def _give_way(self) -> None:
        """Not for ever, or a job that is always busy would never be checked."""
        deadline = time.monotonic() + self._longest_yield
        while time.monotonic() < deadline and self._backlog.keeps_appliers_busy(_BACKLOG_ROWS):
            self.wait(_BACKLOG_CHECK_SECONDS)
