"""Running totals that a worker process adds to and its supervisor reads."""

import mmap
from collections.abc import Iterable
from enum import IntEnum


class Count(IntEnum):
    CHANGES_READ = 0
    DOCUMENTS_WRITTEN = 1
    ROWS_WRITTEN = 2
    DELETES_FORWARDED = 3
    DELETES_IGNORED = 4
    SKIPPED = 5
    SUPERSEDED = 6
    FAILED = 7
    RETRIES = 8
    CHARACTERS_REPLACED = 9
    # Not a total: what the source last said was still to come.
    PENDING = 10


class Counters:
    """Memory that survives a fork. One thread writes it, so it needs no lock."""

    def __init__(self) -> None:
        self._totals = memoryview(mmap.mmap(-1, 8 * len(Count))).cast("q")

    def add(self, count: Count, amount: int = 1) -> None:
        self._totals[count] += amount

    def __setitem__(self, count: Count, value: int) -> None:
        self._totals[count] = value

    def __getitem__(self, count: Count) -> int:
        return self._totals[count]


def totals(parts: Iterable[Counters]) -> dict[Count, int]:
    parts = list(parts)
    return {count: sum(part[count] for part in parts) for count in Count}
