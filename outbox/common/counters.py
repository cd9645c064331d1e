"""Running totals that a worker process adds to, and that its supervisor and the metrics read."""

import mmap
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from enum import IntEnum, auto

BUCKET_SECONDS = (0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600, float("inf"))


class Count(IntEnum):
    CHANGES_READ = 0
    DOCUMENTS_WRITTEN = auto()
    ROWS_WRITTEN = auto()
    DELETES_FORWARDED = auto()
    DELETES_IGNORED = auto()
    SKIPPED = auto()
    BACKFILLED = auto()
    SUPERSEDED = auto()
    FAILED = auto()
    RETRIES = auto()
    CHARACTERS_REPLACED = auto()
    # The rest are not totals: what the source has yet to send, and two flags.
    PENDING = auto()
    PENDING_IS_UNKNOWN = auto()
    TROUBLED = auto()


class Histogram:
    """Durations counted into buckets, in shared memory."""

    def __init__(self) -> None:
        # How many were within each bucket's bound, then their sum.
        self.values = memoryview(mmap.mmap(-1, 8 * (len(BUCKET_SECONDS) + 1))).cast("d")

    def observe(self, seconds: Sequence[float]) -> None:
        ordered = sorted(seconds)
        for position, bound in enumerate(BUCKET_SECONDS):
            self.values[position] += bisect_right(ordered, bound)
        self.values[-1] += sum(ordered)


class Counters:
    """One process's totals for one job, in shared memory. With one writer, they need no lock."""

    def __init__(self) -> None:
        self._totals = memoryview(mmap.mmap(-1, 8 * len(Count))).cast("q")
        self.batch_seconds = Histogram()
        self.end_to_end_seconds = Histogram()

    def add(self, count: Count, amount: int = 1) -> None:
        self._totals[count] += amount

    def __setitem__(self, count: Count, value: int) -> None:
        self._totals[count] = value

    def __getitem__(self, count: Count) -> int:
        return self._totals[count]


def totals(parts: Iterable[Counters]) -> dict[Count, int]:
    parts = list(parts)
    return {count: sum(part[count] for part in parts) for count in Count}
