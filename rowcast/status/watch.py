"""Polls the status repeatedly, for `rowcast status --watch` and the console."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from rich.live import Live

from outbox.common.errors import RowcastError
from rowcast.status.condition import Record
from rowcast.status.rates import RateTracker
from rowcast.status.view import status_view
from rowcast.terminal import tables as display

_POLL_SECONDS, _LONGEST_PAUSE = 1.0, 15.0


def poll_statuses(gather: Callable[[], Record], pace: RateTracker) -> Iterator[Record]:
    """Yield a status report, with rates, about once a second.

    If an outbox cannot be reached, the report lists that as a problem and polling goes on.
    """
    while True:
        started = time.monotonic()
        try:
            yield pace.add_to(gather())
        except RowcastError as error:
            yield {
                "jobs": [],
                "nodes": [],
                "oldest_transaction": None,
                "problems": [str(error)],
                "unreachable": True,
            }
        # Poll less often if counting a large backlog is slow, so as not to keep the server busy.
        time.sleep(min(max(_POLL_SECONDS, 5 * (time.monotonic() - started)), _LONGEST_PAUSE))


def watch(gather: Callable[[], Record], *, as_json: bool) -> None:
    """Show the status until interrupted: redrawn in place on a terminal, otherwise appended."""
    console, statuses = display.console(), poll_statuses(gather, RateTracker())
    with suppress(KeyboardInterrupt, SystemExit):
        if sys.stdout.isatty() and not as_json:
            with Live(console=console, auto_refresh=False) as live:
                for status in statuses:
                    live.update(status_view(status), refresh=True)
        for status in statuses:
            if as_json:
                print(json.dumps(status), flush=True)
            else:
                console.print(status_view(status), "")
