"""Shows a run's progress, and writes its closing summary."""

import time
from collections.abc import Sequence

from outbox.common.counters import Count, totals
from rowcast.service.node_process import Assignment
from rowcast.terminal.meter import Meter

_APPLIED = (Count.DOCUMENTS_WRITTEN, Count.DELETES_FORWARDED, Count.BACKFILLED)
_SETTLED = (*_APPLIED, Count.DELETES_IGNORED, Count.SKIPPED, Count.SUPERSEDED, Count.FAILED)
_WORDS = {
    Count.CHANGES_READ: "read",
    Count.DOCUMENTS_WRITTEN: "written",
    Count.DELETES_FORWARDED: "deleted",
    Count.DELETES_IGNORED: "deletes ignored",
    Count.SKIPPED: "skipped",
    Count.BACKFILLED: "backfilled",
    Count.SUPERSEDED: "superseded",
    Count.FAILED: "failed",
}


class Progress:
    """Adds up the counters of a run's processes, for the progress meter and the summary."""

    def __init__(self, assignments: Sequence[Assignment], backlog: int, meter: Meter) -> None:
        self._counters = [c for assignment in assignments for c in assignment.counters.values()]
        self._applies = any(assignment.role == "applier" for assignment in assignments)
        self._backlog = backlog
        self._started = time.monotonic()
        self._meter = meter

    def tick(self) -> None:
        """Update the progress meter."""
        counts = totals(self._counters)
        done = self._done(counts)
        total = max(
            done, counts[Count.CHANGES_READ] + counts[Count.PENDING] + self._backlog * self._applies
        )
        self._meter.show(
            done, None if counts[Count.PENDING_IS_UNKNOWN] else total, counts[Count.FAILED]
        )

    def summary(self, *, failed: bool) -> str:
        counts, seconds = totals(self._counters), time.monotonic() - self._started
        if not (listed := _describe_counts(counts)):
            outcome = "Stopped by an error, with nothing done," if failed else "No changes"
            return f"{outcome} in {seconds:.1f} s."
        rows = (
            f" Rows written: {counts[Count.ROWS_WRITTEN]:,}." if counts[Count.ROWS_WRITTEN] else ""
        )
        rate = self._done(counts) / seconds
        return f"Changes: {listed}.{rows} Took {seconds:.1f} s ({rate:,.0f} changes/s)."

    def _done(self, counts: dict[Count, int]) -> int:
        return (
            sum(counts[count] for count in _SETTLED)
            if self._applies
            else counts[Count.CHANGES_READ]
        )


def _describe_counts(counts: dict[Count, int]) -> str:
    return ", ".join(f"{counts[count]:,} {word}" for count, word in _WORDS.items() if counts[count])
