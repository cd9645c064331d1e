"""Computes each job's throughput and catch-up time from successive status reports."""

import time
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import asdict, replace

from rowcast.status.records import Condition, StatusReport, WatchedJob

_WINDOW_SECONDS = 5.0
_KEPT_READINGS = 300


class BacklogReading(NamedTuple):
    """One job's counts at one moment."""

    time: float
    # Changes still to apply: those in the outbox, plus those not yet read from the source.
    behind: int
    applied: int
    rate: float


class Throughput(NamedTuple):
    # Changes applied per second.
    rate: float
    # 0 for a live job, and None for one that is not gaining.
    catch_up_seconds: float | None


class RateTracker:
    """Keeps each job's recent readings, and derives its rate from them."""

    def __init__(self) -> None:
        self.readings: dict[str, deque[BacklogReading]] = defaultdict(
            lambda: deque(maxlen=_KEPT_READINGS)
        )

    def with_rates(self, status: StatusReport) -> StatusReport:
        """Take a reading of each job, and return the report with a `WatchedJob` in its place."""
        now = time.time()
        jobs = []
        for job in status.jobs:
            throughput = self.measure(job.job, job.condition, job.behind, job.applied, now)
            jobs.append(WatchedJob(**asdict(job), **throughput._asdict()))
        return replace(status, jobs=jobs)

    def measure(
        self, job: str, condition: Condition, behind: int, applied: int, now: float
    ) -> Throughput:
        """Keep these counts, and compare them with those of a few seconds ago."""
        rate = 0.0
        catch_up_seconds = None
        earlier = _start_of_window(self.readings[job], now)
        if earlier and now > earlier.time:
            seconds = now - earlier.time
            # `applied` falls when long-gone nodes' rows in `rowcast.receipts` are deleted.
            rate = max(0, applied - earlier.applied) / seconds
            gained = earlier.behind - behind
            # An empty outbox says nothing of what the source has, so it gives no estimate.
            if behind and gained > 0:
                catch_up_seconds = behind * seconds / gained
        if condition == "live":
            catch_up_seconds = 0.0
        self.readings[job].append(BacklogReading(now, behind, applied, rate))
        return Throughput(rate, catch_up_seconds)


def _start_of_window(readings: Sequence[BacklogReading], now: float) -> BacklogReading | None:
    """The oldest reading in the window, or else the last one before it."""
    for reading in readings:
        if reading.time >= now - _WINDOW_SECONDS:
            return reading
    return readings[-1] if readings else None
