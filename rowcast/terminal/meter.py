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
        self._logged: tuple[int, int | None] = (0, 0)
        self._bar = _Bar() if sys.stderr.isatty() and not logs.as_json() else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.clear()

    def show(self, done: int, total: int | None, failed: int = 0) -> None:
        """`total` is None while it is not known."""
        if self._bar:
            self._bar.draw(done, total, failed)
        elif (done, total) != self._logged and (
            now := time.monotonic()
        ) > self._logged_at + _LOG_SECONDS:
            rate = (done - self._logged[0]) / (now - self._logged_at)
            failures = f", {failed:,} failed" if failed else ""
            of = "" if total is None else f" of {total:,}"
            log.info("%s", f"{done:,}{of} {self._unit} ({_pace(done, total, rate)}){failures}.")
            self._logged_at, self._logged = now, (done, total)


def _pace(done: int, total: int | None, rate: float) -> str:
    left = f", {(total - done) / rate:.0f} s left" if rate and total and total > done else ""
    return f"{rate:,.0f}/s{left}" if rate else "working"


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
        # Where the present stretch of work began, and how much of it the bar has shown as done.
        self._began, self._share = (time.monotonic(), 0), 0.0

    def draw(self, done: int, total: int | None, failed: int) -> None:
        (since, before), now = self._began, time.monotonic()
        if done == before:
            self._began = now, done
        if total is not None:
            # A total that grows must not take the bar back, unless new work begins after its end.
            share = (done - before) / (total - before) if total > before else float(total > 0)
            self._share = share if done == before or self._share == 1 else max(share, self._share)
            self._progress.update(self._task, total=1, completed=self._share)
        words = f"{done:,} " if total is None else f"{done:,}/{total:,} "
        if done == total:
            words, self._began = words + ("up to date" if done else "waiting"), (now, done)
        else:
            words += _pace(done, total, (done - before) / (now - since))
        failures = f", [red]{failed:,} failed" if failed else ""
        self._progress.update(self._task, description=words + failures)
        with self._console.capture() as drawn:
            self._console.print(self._progress.get_renderable())
        self.clear(drawn.get().partition("\n")[0])

    def clear(self, then: str = "") -> None:
        sys.stderr.write(f"\r\x1b[K{then}")
        sys.stderr.flush()
