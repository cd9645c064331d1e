"""Polls the status repeatedly, for `rowcast status --watch` and the console."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import msgspec
from rich.live import Live

from outbox.common.errors import RowcastError
from rowcast.status.rates import RateTracker
from rowcast.status.records import StatusReport, UnreachableReport
from rowcast.status.view import status_view
from rowcast.terminal import tables as display

_SHORTEST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 15.0


def poll_statuses(
    gather: Callable[[], StatusReport], rates: RateTracker
) -> Iterator[StatusReport | UnreachableReport]:
    """Yield a status report, with rates, about once a second.

    If an outbox cannot be reached, the report lists that as a problem and polling goes on.
    """
    while True:
        started = time.monotonic()
        try:
            yield rates.with_rates(gather())
        except RowcastError as error:
            yield UnreachableReport(problems=[str(error)])
        # Poll less often if counting a large backlog is slow, so as not to keep the server busy.
        pause = max(_SHORTEST_PAUSE_SECONDS, 5 * (time.monotonic() - started))
        time.sleep(min(pause, _LONGEST_PAUSE_SECONDS))


def watch(gather: Callable[[], StatusReport], *, as_json: bool) -> None:
    """Show the status until interrupted: redrawn in place on a terminal, otherwise appended."""
    console = display.console()
    statuses = poll_statuses(gather, RateTracker())
    with suppress(KeyboardInterrupt, SystemExit):
        if as_json:
            for status in statuses:
                print(json.dumps(msgspec.to_builtins(status)), flush=True)
        elif sys.stdout.isatty():
            with Live(console=console, auto_refresh=False) as live:
                for status in statuses:
                    live.update(status_view(status), refresh=True)
        else:
            for status in statuses:
                console.print(status_view(status), "")
