"""Lays out the report of `rowcast show` for the terminal."""

from collections.abc import Iterator

from rich.console import RenderableType

from outbox.plans import counted
from rowcast.terminal.tables import plain, table
from rowcast.verify.trace import DocumentTrace, TracedTable

# Beyond this many columns, a single row is easier to read from top to bottom.
_WIDE = 6


def trace_view(trace: DocumentTrace) -> Iterator[RenderableType]:
    yield plain(f"Job {trace.job}, document {trace.doc_id}")
    yield ""
    yield table(["place", "state", "revision", "note"], trace.places)
    for traced in trace.tables:
        yield ""
        yield from _table_view(traced)
    yield ""
    is_open = trace.difference is not None and trace.difference.state == "open"
    all_is_well = trace.matches and not (trace.outbox or trace.requested or is_open)
    yield plain(trace.summary, "green" if all_is_well else "yellow")


def _table_view(traced: TracedTable) -> Iterator[RenderableType]:
    heading = f"{traced.name}: {counted(traced.count, 'row')}"
    if traced.count > len(traced.rows):
        heading += f", of which {len(traced.rows)} are shown"
    yield plain(heading, "bold")
    if traced.count == 1 and len(traced.columns) > _WIDE:
        yield table(["column", "value"], zip(traced.columns, traced.rows[0], strict=True))
    elif traced.rows:
        yield table(traced.columns, traced.rows)
