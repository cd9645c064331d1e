"""When an applier looks for rows, and how it waits in between."""

import threading
import time
from math import inf

from outbox.claims import Claims

# With `--once`, how often a waiting applier looks whether it has finished.
_FINISH_CHECK_SECONDS = 0.03
# After a notification that brought nothing, further ones are gathered for this long.
_DEBOUNCE_SECONDS = 0.003


class ClaimSchedule:
    """A claim is due after a notification, after a full batch, for a sweep, and at each poll."""

    def __init__(self, claims: Claims, stop: threading.Event, *, once: bool) -> None:
        self._claims = claims
        self._stop = stop
        self._once = once
        self._poll_seconds = claims.database.settings.poll_interval_seconds
        self._next_poll = 0.0
        self._woken = False
        self.wake = threading.Event()
        self.expects_rows = True

    def expect_rows(self) -> None:
        """Rows have become free with no notification."""
        self.expects_rows = True

    def is_due(self) -> bool:
        self._woken = self.wake.is_set()
        self.wake.clear()
        now = time.monotonic()
        if now >= self._next_poll:
            self._next_poll = now + self._poll_seconds
            return True
        return self._woken or self.expects_rows or now >= self._next_sweep()

    def note_claim(self, *, found_rows: bool) -> None:
        self.expects_rows = self._claims.filled
        if self._woken and not found_rows and not self._once:
            self._stop.wait(_DEBOUNCE_SECONDS)

    def wait(self, until: float) -> None:
        """Sleep until a claim is due, or at the latest until that time."""
        seconds = min(until, self._next_poll, self._next_sweep()) - time.monotonic()
        if self._once:
            seconds = min(seconds, _FINISH_CHECK_SECONDS)
        self.wake.wait(seconds)

    def sleep(self, until: float) -> None:
        """Like `wait`, with no polling, for a job that the node's watch looks after."""
        seconds = min(until, self._next_sweep()) - time.monotonic()
        self.wake.wait(min(seconds, threading.TIMEOUT_MAX))

    def _next_sweep(self) -> float:
        """A claim that began at the cursor may have passed over rows, so a sweep must follow it."""
        if self._claims.swept:
            return inf
        return self._claims.sweep_due
