"""All that differs between a relay that runs until it is stopped, and one that runs once."""

from abc import ABC, abstractmethod
from typing import ClassVar

from outbox.common.intervals import Intervals
from outbox.jobs import JobState
from outbox.nodes import Node

_STEADY_SECONDS = 60.0


class RunMode(ABC):
    """How long a relay runs, and what follows from that."""

    # If not, it waits for further changes once caught up, and waits out any outage.
    once: ClassVar[bool]

    @abstractmethod
    def is_quiet(self) -> bool:
        """Whether the outbox need not be asked anything for now."""

    @abstractmethod
    def was_steady(self, seconds: float) -> bool:
        """Whether reading for that long, even with no change, starts the count of retries anew."""

    @abstractmethod
    def ends_standby(self, state: JobState, *, holder_is_alive: bool) -> bool:
        """Whether a relay that cannot have the lease has nothing to wait for."""

    @abstractmethod
    def awaits_backfill(self, state: JobState) -> bool:
        """Whether a backfill keeps the relay from ending, though it has caught up."""

    @abstractmethod
    def idle_fetch_interval(self, intervals: Intervals) -> float:
        """How often to look for documents to fetch, while none is asked for."""


class UntilStopped(RunMode):
    """A service."""

    once = False

    def __init__(self, node: Node, job: str) -> None:
        self._node = node
        self._job = job

    def is_quiet(self) -> bool:
        return self._node.is_quiet(self._job)

    def was_steady(self, seconds: float) -> bool:
        return seconds > _STEADY_SECONDS

    def ends_standby(self, state: JobState, *, holder_is_alive: bool) -> bool:
        return False

    def awaits_backfill(self, state: JobState) -> bool:
        return False

    def idle_fetch_interval(self, intervals: Intervals) -> float:
        return intervals.fetch_requests_idle


class UntilCaughtUp(RunMode):
    """For `--once`, and for a source that has no feed. Somebody is waiting, so it never idles."""

    once = True

    def __init__(self, *, awaits_backfill: bool) -> None:
        self._awaits_backfill = awaits_backfill

    def is_quiet(self) -> bool:
        return False

    def was_steady(self, seconds: float) -> bool:
        return False

    def ends_standby(self, state: JobState, *, holder_is_alive: bool) -> bool:
        if state.halted:
            return True
        return holder_is_alive and state.caught_up and not self.awaits_backfill(state)

    def awaits_backfill(self, state: JobState) -> bool:
        return self._awaits_backfill and state.backfilling

    def idle_fetch_interval(self, intervals: Intervals) -> float:
        return intervals.fetch_requests_busy
