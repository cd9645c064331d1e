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
        self._logged_at = time.monotonic()
        self._logged_done = 0
        self._logged_total: int | None = 0
        self._bar: _Bar | None = None
        if sys.stderr.isatty() and not logs.as_json():
            self._bar = _Bar()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.clear()

    def show(self, done: int, total: int | None, failed: int = 0) -> None:
        """`total` is None while it is not known."""
        if self._bar:
            self._bar.draw(done, total, failed)
        elif done != self._logged_done or total != self._logged_total:
            self._log_if_due(done, total, failed)

    def _log_if_due(self, done: int, total: int | None, failed: int) -> None:
        now = time.monotonic()
        if now <= self._logged_at + _LOG_SECONDS:
            return
        rate = (done - self._logged_done) / (now - self._logged_at)
        line = f"{done:,}"
        if total is not None:
            line += f" of {total:,}"
        line += f" {self._unit} ({_pace(done, total, rate)})"
        if failed:
            line += f", {failed:,} failed"
        log.info("%s.", line)
        self._logged_at = now
        self._logged_done = done
        self._logged_total = total


def _pace(done: int, total: int | None, rate: float) -> str:
    if not rate:
        return "working"
    if total and total > done:
        return f"{rate:,.0f}/s, {(total - done) / rate:.0f} s left"
    return f"{rate:,.0f}/s"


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
            progress.TextColumn("{task.description}"),
            console=self._console,
        )
        self._task = self._progress.add_task("", total=None)
        # When the present stretch of work began, and how much was done before it.
        self._began_at = time.monotonic()
        self._done_before = 0
        # How much of that stretch the bar has shown as done, from 0 to 1.
        self._share = 0.0

    def draw(self, done: int, total: int | None, failed: int) -> None:
        now = time.monotonic()
        if total is not None:
            self._share = self._share_to_show(done, total)
            self._progress.update(self._task, total=1, completed=self._share)
        self._progress.update(self._task, description=self._words(done, total, failed, now))
        if done in (self._done_before, total):
            # The work has not begun, or has ended, so the next stretch starts here.
            self._began_at = now
            self._done_before = done

        with self._console.capture() as drawn:
            self._console.print(self._progress.get_renderable())
        first_line, _, _ = drawn.get().partition("\n")
        self.clear(first_line)

    def _share_to_show(self, done: int, total: int) -> float:
        before = self._done_before
        if total > before:
            share = (done - before) / (total - before)
        elif total > 0:
            share = 1.0
        else:
            share = 0.0
        # A total that grows must not take the bar back, unless new work begins after its end.
        if done == before or self._share == 1:
            return share
        return max(share, self._share)

    def _words(self, done: int, total: int | None, failed: int, now: float) -> str:
        if done != total:
            state = _pace(done, total, (done - self._done_before) / (now - self._began_at))
        elif done:
            state = "up to date"
        else:
            state = "waiting"
        count = f"{done:,}" if total is None else f"{done:,}/{total:,}"
        if failed:
            return f"{count} {state}, [red]{failed:,} failed"
        return f"{count} {state}"

    def clear(self, then: str = "") -> None:
        sys.stderr.write(f"\r\x1b[K{then}")
        sys.stderr.flush()
