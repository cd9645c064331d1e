"""Decides whose turn it is among many databases."""

import time
from collections.abc import Callable
from math import inf

from outbox.common.retry import RetryPolicy

# Only a person can end a refusal, so it is tried less often than an outage.
_PATIENCE_WITH_REFUSALS = 4


class Turns:
    """A turn reads one page of one database. Those that have just changed go before the backlogs."""

    def __init__(
        self, retry: RetryPolicy, *, gives_up: bool, is_congested: Callable[[], bool]
    ) -> None:
        self._retry, self._gives_up, self._is_congested = retry, gives_up, is_congested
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
            self.behind.update([name] * is_behind)

    def next(self) -> str | None:
        now = time.monotonic()
        for name in [name for name, moment in self._retry_at.items() if moment <= now]:
            del self._retry_at[name]
            self._found[name] = None
        # A large database waits while the outbox is full, or a small one's change would queue there.
        queues = [
            self._found,
            *[self._backlogged] * bool(self._backlogged and not self._is_congested()),
        ]
        woken = (name for name in self._woken if name not in self._backlogged)
        waiting = (name for queue in (woken, *queues) for name in queue)
        if name_due := next((name for name in waiting if name not in self.running), None):
            self._dequeue(name_due)
            self.running.add(name_due)
        return name_due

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
        self._dequeue(name)
        self.running.discard(name)
        failures = self._failures[name] = self._failures.get(name, 0) + 1
        gives_up = self._gives_up and not (may_pass and failures <= self._retry.max_retries)
        delay = self._retry.delay(failures - 1) * (1 if may_pass else _PATIENCE_WITH_REFUSALS)
        self._retry_at[name] = inf if gives_up else time.monotonic() + delay
        if gives_up or not self._gives_up:
            self.behind.discard(name)

    def forget(self, name: str) -> None:
        self._dequeue(name)
        self._retry_at.pop(name, None)
        self.behind.discard(name)

    def seconds_to_wait(self, at_most: float) -> float:
        return max(0, min(at_most, min(self._retry_at.values(), default=inf) - time.monotonic()))

    def _dequeue(self, name: str) -> None:
        for queue in (self._woken, self._found, self._backlogged):
            queue.pop(name, None)
