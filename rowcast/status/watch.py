"""`rowcast status --watch`."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from rich.live import Live

from outbox.common.errors import RowcastError
from rowcast.status.rates import Pace
from rowcast.status.report import Record
from rowcast.status.view import status_view
from rowcast.terminal import tables as display

_SECONDS = 1.0


def looks(gather: Callable[[], Record], pace: Pace) -> Iterator[Record]:
    """A status every second. An outbox that cannot be reached is a problem like any other."""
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
        # Counting a large backlog takes a while, and must not keep the server busy.
        time.sleep(max(_SECONDS, 5 * (time.monotonic() - started)))


def watch(gather: Callable[[], Record], *, as_json: bool) -> None:
    console, statuses = display.console(), looks(gather, Pace())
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
