"""Decides whose turn it is among many databases."""

import time
from collections.abc import Callable, Iterator
from math import inf

from outbox.common.retry import RetryPolicy

# Only a person can end a refusal, so it is tried less often than an outage.
_PATIENCE_WITH_REFUSALS = 4


class Turns:
    """A turn reads one page of one database. Those that have just changed go before the backlogs."""

    def __init__(
        self, retry: RetryPolicy, *, gives_up: bool, is_congested: Callable[[], bool]
    ) -> None:
        """If it `gives_up`, a database that keeps failing gets no more turns."""
        self._retry = retry
        self._gives_up = gives_up
        self._is_congested = is_congested
        # Ordered sets: woken by an update, found by a sweep, and with more to read after a turn.
        self._woken: dict[str, None] = {}
        self._found: dict[str, None] = {}
        self._backlogged: dict[str, None] = {}
        self._retry_at: dict[str, float] = {}
        self._failures: dict[str, int] = {}
        self.running: set[str] = set()
        # Those whose end has not been reached since they were last seen to be far behind.
        self.behind: set[str] = set()

    def wake(self, name: str) -> None:
        if name not in self._retry_at:
            self._woken[name] = None

    def add(self, name: str, *, is_behind: bool) -> None:
        if name not in self._retry_at and name not in self._backlogged:
            self._found[name] = None
            if is_behind:
                self.behind.add(name)

    def next(self) -> str | None:
        """Start the turn of the database that is due, if any is."""
        self._queue_due_retries()
        # A large database waits while the outbox is full, or a small one's change would queue there.
        with_backlogs = bool(self._backlogged) and not self._is_congested()
        for name in self._in_order(with_backlogs=with_backlogs):
            if name not in self.running:
                self._dequeue(name)
                self.running.add(name)
                return name
        return None

    def _queue_due_retries(self) -> None:
        now = time.monotonic()
        due = [name for name, moment in self._retry_at.items() if moment <= now]
        for name in due:
            del self._retry_at[name]
            self._found[name] = None

    def _in_order(self, *, with_backlogs: bool) -> Iterator[str]:
        for name in self._woken:
            if name not in self._backlogged:
                yield name
        yield from self._found
        if with_backlogs:
            yield from self._backlogged

    def end(self, name: str, *, has_more: bool) -> None:
        self.running.discard(name)
        self._failures.pop(name, None)
        if has_more:
            self._found.pop(name, None)
            self._backlogged[name] = None
            self.behind.add(name)
        else:
            self.behind.discard(name)

    def fail(self, name: str, *, may_pass: bool) -> None:
        """End a turn that failed. An outage `may_pass`, and a refusal does not by itself."""
        self._dequeue(name)
        self.running.discard(name)
        failures = self._failures.get(name, 0) + 1
        self._failures[name] = failures
        delay = self._retry.delay(failures - 1)
        if not may_pass:
            delay *= _PATIENCE_WITH_REFUSALS

        if not self._gives_up:
            # It is tried for ever, so the others do not wait for it to count as caught up.
            self._retry_at[name] = time.monotonic() + delay
            self.behind.discard(name)
        elif may_pass and failures <= self._retry.max_retries:
            self._retry_at[name] = time.monotonic() + delay
        else:
            self._retry_at[name] = inf
            self.behind.discard(name)

    def forget(self, name: str) -> None:
        self._dequeue(name)
        self._retry_at.pop(name, None)
        self.behind.discard(name)

    def seconds_to_wait(self, at_most: float) -> float:
        until_next_retry = min(self._retry_at.values(), default=inf) - time.monotonic()
        return max(0, min(at_most, until_next_retry))

    def _dequeue(self, name: str) -> None:
        for queue in (self._woken, self._found, self._backlogged):
            queue.pop(name, None)
