"""How fast each job goes, from one look at the status to the next."""

import time
from collections import defaultdict, deque
from typing import NamedTuple

from rowcast.status.report import Record

_WINDOW_SECONDS = 5.0
_KEPT_SAMPLES = 300


class Sample(NamedTuple):
    time: float
    # In the outbox, and at the source.
    behind: int
    applied: int
    rate: float


class Pace:
    def __init__(self) -> None:
        self.history: dict[str, deque[Sample]] = defaultdict(lambda: deque(maxlen=_KEPT_SAMPLES))

    def add_to(self, status: Record, now: float | None = None) -> Record:
        """Gives each job a `rate` and `catch_up_seconds`, which is None if it is not gaining."""
        now = time.time() if now is None else now
        for job in status["jobs"]:
            samples = self.history[job["job"]]
            behind = job["waiting"] + job["claimed"] + job["delayed"] + (job["pending"] or 0)
            recent = [sample for sample in samples if sample.time >= now - _WINDOW_SECONDS] or [
                *samples
            ][-1:]
            job["rate"], job["catch_up_seconds"] = 0.0, None if behind else 0.0
            if recent and (seconds := now - recent[0].time) > 0:
                # The count falls when the receipts of nodes long gone are dropped.
                job["rate"] = max(0, job["applied"] - recent[0].applied) / seconds
                if behind and (gained := recent[0].behind - behind) > 0:
                    job["catch_up_seconds"] = behind * seconds / gained
            samples.append(Sample(now, behind, job["applied"], job["rate"]))
        return status
