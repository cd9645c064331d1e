"""Shows a run's progress, and says at its end what was done and what needs attention."""

import time
from collections.abc import Sequence

from outbox.common.counters import Count, Counters, totals
from rowcast.service.assignments import Assignment, CommandMode
from rowcast.status.problems import lasting_problems
from rowcast.status.records import JobFacts
from rowcast.status.unmapped import job_notices
from rowcast.terminal.logs import printable
from rowcast.terminal.meter import Meter

FINISHED_WITH_FAILURES = 3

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


class RunProgress:
    """Adds up the counters of a run's nodes, for the progress meter and the summary."""

    def __init__(self, assignments: Sequence[Assignment], backlog: int, meter: Meter) -> None:
        self._counters: list[Counters] = []
        for assignment in assignments:
            self._counters += assignment.counters.values()
        self._applies = any(assignment.node_type.drains_outbox for assignment in assignments)
        # What was in the outbox at the start is work for appliers only.
        self._backlog = backlog if self._applies else 0
        self._started = time.monotonic()
        self._meter = meter

    def tick(self) -> None:
        """Update the progress meter."""
        counts = totals(self._counters)
        done = self._done(counts)
        total = None
        if not counts[Count.PENDING_IS_UNKNOWN]:
            total = max(done, counts[Count.CHANGES_READ] + counts[Count.PENDING] + self._backlog)
        self._meter.show(done, total, counts[Count.FAILED])

    def summary(self, *, failed: bool) -> str:
        counts = totals(self._counters)
        seconds = time.monotonic() - self._started
        listed = [f"{counts[count]:,} {word}" for count, word in _WORDS.items() if counts[count]]
        if not listed:
            outcome = "Stopped by an error, with nothing done," if failed else "No changes"
            return f"{outcome} in {seconds:.1f} s."
        sentences = [f"Changes: {', '.join(listed)}."]
        if counts[Count.ROWS_WRITTEN]:
            sentences.append(f"Rows written: {counts[Count.ROWS_WRITTEN]:,}.")
        rate = self._done(counts) / seconds
        sentences.append(f"Took {seconds:.1f} s ({rate:,.0f} changes/s).")
        return " ".join(sentences)

    def _done(self, counts: dict[Count, int]) -> int:
        if self._applies:
            return sum(counts[count] for count in _SETTLED)
        return counts[Count.CHANGES_READ]


def remarks(statuses: Sequence[JobFacts], mode: CommandMode) -> list[str]:
    """What needs attention."""
    lines = []
    for status in statuses:
        lines += [f"Job {status.job} {problem}" for problem in lasting_problems(status)]
    if mode.applies:
        for status in statuses:
            lines += [printable(notice) for notice in job_notices(status)]
    return lines


def status_when_drained(statuses: Sequence[JobFacts], mode: CommandMode) -> int:
    """The exit status of a run that has done all that it could.

    An open difference leaves it alone. Discarding a failed change opens one, and is how a script
    gets from 3 back to 0.
    """
    if mode.relays and any(status.failing_databases for status in statuses):
        return 1
    if mode.applies and any(status.failed for status in statuses):
        return FINISHED_WITH_FAILURES
    return 0
