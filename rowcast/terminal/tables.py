"""Tables for a terminal. Cells are plain text, so a document's content is never read as markup."""

import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from rowcast.terminal.logs import printable


def console() -> Console:
    """Return a console for standard output. Output to a pipe is never wrapped or cut."""
    width = None if sys.stdout.isatty() else 10_000
    return Console(width=width, highlight=False, markup=False, emoji=False)


def plain(value: object, style: str = "") -> Text:
    """Turn a value into text that is safe to print. None becomes empty text."""
    if isinstance(value, Text):
        return value
    if value is None:
        return Text("", style)
    return Text(printable(str(value)), style)


def cell_text(value: object) -> str | None:
    """A SQL value as text, also for JSON, where JavaScript would round a large or precise number."""
    if value is None:
        return None
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """Build a table. Columns that hold numbers are aligned to the right."""
    listed = list(rows)
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        numeric = any(type(row[position]) in (int, Decimal) for row in listed)
        shown.add_column(plain(heading), justify="right" if numeric else "left", overflow="fold")
    for row in listed:
        shown.add_row(*map(plain, row))
    return shown
