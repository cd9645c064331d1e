"""A progress bar on a terminal, log lines elsewhere, and the closing summary."""

import logging
import sys
import time
from collections.abc import Sequence
from typing import Self

from outbox.counters import Count, totals
from rowcast import logs
from rowcast.service.child import Assignment

log = logging.getLogger(__name__)

_LOG_SECONDS = 5.0
_APPLIED = (Count.DOCUMENTS_WRITTEN, Count.DELETES_FORWARDED)
_SETTLED = (*_APPLIED, Count.DELETES_IGNORED, Count.SKIPPED, Count.SUPERSEDED, Count.FAILED)
_WORDS = {
    Count.CHANGES_READ: "read",
    Count.DOCUMENTS_WRITTEN: "written",
    Count.DELETES_FORWARDED: "deleted",
    Count.DELETES_IGNORED: "deletes ignored",
    Count.SKIPPED: "skipped",
    Count.SUPERSEDED: "superseded",
    Count.FAILED: "failed",
}


class Progress:
    def __init__(self, assignments: Sequence[Assignment], backlog: int) -> None:
        self._counters = [c for assignment in assignments for c in assignment.counters.values()]
        self._applies = any(assignment.role == "applier" for assignment in assignments)
        self._backlog = backlog
        self._started = self._logged = time.monotonic()
        self._shown = (0, 0)
        self._bar = _Bar() if sys.stderr.isatty() and not logs.as_json() else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.clear()

    def tick(self) -> None:
        counts = totals(self._counters)
        done = self._done(counts)
        total = max(
            done, counts[Count.CHANGES_READ] + counts[Count.PENDING] + self._backlog * self._applies
        )
        if self._bar:
            self._bar.draw(done, total, counts[Count.FAILED])
        elif (done, total) != self._shown and (
            now := time.monotonic()
        ) > self._logged + _LOG_SECONDS:
            rate = (done - self._shown[0]) / (now - self._logged)
            log.info(
                "%s of %s changes (%s/s): %s.",
                f"{done:,}",
                f"{total:,}",
                f"{rate:,.0f}",
                _listed(counts) or "none yet",
            )
            self._shown, self._logged = (done, total), now

    def summary(self) -> str:
        counts, seconds = totals(self._counters), time.monotonic() - self._started
        if not (listed := _listed(counts)):
            return f"No changes in {seconds:.1f} s."
        rows = f" Rows written: {counts[Count.ROWS_WRITTEN]:,}." if self._applies else ""
        rate = self._done(counts) / seconds
        return f"Changes: {listed}.{rows} Took {seconds:.1f} s ({rate:,.0f} changes/s)."

    def _done(self, counts: dict[Count, int]) -> int:
        return (
            sum(counts[count] for count in _SETTLED)
            if self._applies
            else counts[Count.CHANGES_READ]
        )


def _listed(counts: dict[Count, int]) -> str:
    return ", ".join(f"{counts[count]:,} {word}" for count, word in _WORDS.items() if counts[count])


class _Bar:
    """One line, drawn by hand: rich's live display wants a thread, and all output to pass through it."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self._console = Console(stderr=True)
        self._progress = progress.Progress(
            progress.BarColumn(bar_width=24),
            progress.TextColumn("{task.completed:,.0f}/{task.total:,.0f}"),
            progress.TextColumn("{task.description}"),
            console=self._console,
            speed_estimate_period=5,
        )
        self._task = self._progress.add_task("", total=0)

    def draw(self, done: int, total: int, failed: int) -> None:
        self._progress.update(self._task, completed=done, total=total)
        speed = self._progress.tasks[0].speed
        pace = f"{speed:,.0f}/s, {(total - done) / speed:.0f} s left" if speed else "working"
        words = pace if done < total else "waiting for changes"
        self._progress.update(
            self._task, description=words + (f", [red]{failed:,} failed" if failed else "")
        )
        with self._console.capture() as drawn:
            self._console.print(self._progress.get_renderable())
        self.clear(drawn.get().partition("\n")[0])

    def clear(self, then: str = "") -> None:
        sys.stderr.write(f"\r\x1b[K{then}")
        sys.stderr.flush()
