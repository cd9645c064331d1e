"""When an applier looks for rows, and how it waits in between."""

import threading
import time

from outbox.claims import Claims

# With `--once`, how often a waiting applier looks whether it has finished.
_FINISH_CHECK_SECONDS = 0.03
# After a notification that brought nothing, further ones are gathered for this long.
_DEBOUNCE_SECONDS = 0.003


class Timer:
    """Due at once, and then at an interval."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.next_due = 0.0

    def due(self) -> bool:
        """Answering True starts the next interval."""
        if (now := time.monotonic()) < self.next_due:
            return False
        self.next_due = now + self._seconds
        return True

    def make_due(self) -> None:
        self.next_due = 0.0


class ClaimSchedule:
    """A claim is due after a notification, after a full batch, for a sweep, and at each poll."""

    def __init__(self, claims: Claims, stop: threading.Event, *, once: bool) -> None:
        self._claims = claims
        self._stop = stop
        self._once = once
        self._polls = Timer(claims.database.settings.poll_interval_seconds)
        self._woken = False
        self.wake = threading.Event()
        self.expects_rows = True

    def expect_rows(self) -> None:
        """Rows have become free with no notification."""
        self.expects_rows = True

    def is_due(self) -> bool:
        self._woken = self.wake.is_set()
        self.wake.clear()
        sweep_due = time.monotonic() >= self._next_sweep()
        return self._polls.due() or self._woken or self.expects_rows or sweep_due

    def note_claim(self, *, found_rows: bool) -> None:
        self.expects_rows = self._claims.filled
        if self._woken and not found_rows and not self._once:
            self._stop.wait(_DEBOUNCE_SECONDS)

    def wait(self, until: float) -> None:
        """Sleep until a claim is due, or at the latest until that time."""
        seconds = min(until, self._polls.next_due, self._next_sweep()) - time.monotonic()
        self.wake.wait(min(seconds, _FINISH_CHECK_SECONDS) if self._once else seconds)

    def sleep(self, until: float) -> None:
        """Like `wait`, with no polling, for a job that the node's watch looks after."""
        self.wake.wait(
            min(min(until, self._next_sweep()) - time.monotonic(), threading.TIMEOUT_MAX)
        )

    def _next_sweep(self) -> float:
        """A claim that began at the cursor may have passed over rows, so a sweep must follow it."""
        return float("inf") if self._claims.swept else self._claims.sweep_due
