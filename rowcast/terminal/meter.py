"""Shows progress on standard error."""

import logging
import sys
import time
from typing import Self

from rowcast.terminal import logs

log = logging.getLogger(__name__)

_LOG_SECONDS = 5.0


class Meter:
    """A progress meter: a bar on a terminal, and otherwise a log line every few seconds."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._logged_at, self._logged = time.monotonic(), (0, 0)
        self._bar = _Bar() if sys.stderr.isatty() and not logs.as_json() else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.clear()

    def show(self, done: int, total: int, failed: int = 0) -> None:
        if self._bar:
            self._bar.draw(done, total, failed)
        elif (done, total) != self._logged and (
            now := time.monotonic()
        ) > self._logged_at + _LOG_SECONDS:
            rate = (done - self._logged[0]) / (now - self._logged_at)
            failures = f", {failed:,} failed" if failed else ""
            log.info("%s", f"{done:,} of {total:,} {self._unit} ({rate:,.0f}/s){failures}.")
            self._logged_at, self._logged = now, (done, total)


class _Bar:
    """A one-line progress bar that redraws itself.

    It avoids rich's live display, which needs a thread and must have all output pass through it.
    """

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
        words = pace if done < total else "up to date"
        self._progress.update(
            self._task, description=words + (f", [red]{failed:,} failed" if failed else "")
        )
        with self._console.capture() as drawn:
            self._console.print(self._progress.get_renderable())
        self.clear(drawn.get().partition("\n")[0])

    def clear(self, then: str = "") -> None:
        sys.stderr.write(f"\r\x1b[K{then}")
        sys.stderr.flush()
