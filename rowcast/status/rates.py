"""Computes each job's throughput and catch-up time from successive status reports."""

import time
from collections import defaultdict, deque
from typing import NamedTuple

from rowcast.status.condition import Record

_WINDOW_SECONDS = 5.0
_KEPT_SAMPLES = 300


class Sample(NamedTuple):
    """One job's counts at one moment."""

    time: float
    # Changes still to apply: those in the outbox, plus those not yet read from the source.
    behind: int
    applied: int
    rate: float


class RateTracker:
    """Keeps each job's recent samples, and derives its rate from them."""

    def __init__(self) -> None:
        self.history: dict[str, deque[Sample]] = defaultdict(lambda: deque(maxlen=_KEPT_SAMPLES))

    def add_to(self, status: Record, now: float | None = None) -> Record:
        """Record a sample, and add `rate` and `catch_up_seconds` to each job in `status`.

        `catch_up_seconds` is 0 for a live job, and None for one that is not gaining.
        """
        now = time.time() if now is None else now
        for job in status["jobs"]:
            samples = self.history[job["job"]]
            behind = job["waiting"] + job["claimed"] + job["delayed"] + (job["pending"] or 0)
            recent = [sample for sample in samples if sample.time >= now - _WINDOW_SECONDS] or [
                *samples
            ][-1:]
            job["rate"], job["catch_up_seconds"] = 0.0, None if behind else 0.0
            if recent and (seconds := now - recent[0].time) > 0:
                # `applied` falls when long-gone nodes' rows in `rowcast.receipts` are deleted.
                job["rate"] = max(0, job["applied"] - recent[0].applied) / seconds
                if behind and (gained := recent[0].behind - behind) > 0:
                    job["catch_up_seconds"] = behind * seconds / gained
            if job["condition"] == "live":
                job["catch_up_seconds"] = 0.0
            elif not behind:
                # An empty outbox says nothing of what the source has.
                job["catch_up_seconds"] = None
            samples.append(Sample(now, behind, job["applied"], job["rate"]))
        return status
