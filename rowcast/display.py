"""Tables for a terminal. Every cell is plain text, whatever a document holds."""

import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from rowcast.status import Record, describe_transaction, duration


def console() -> Console:
    """Into a pipe, nothing is wrapped or cut."""
    return Console(
        width=None if sys.stdout.isatty() else 10_000, highlight=False, markup=False, emoji=False
    )


def plain(value: object, style: str = "") -> Text:
    text = "" if value is None else str(value)
    return Text("".join(c if c.isprintable() else repr(c)[1:-1] for c in text), style)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    listed = list(rows)
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        numeric = any(type(row[position]) in (int, Decimal) for row in listed)
        shown.add_column(plain(heading), justify="right" if numeric else "left", overflow="fold")
    for row in listed:
        shown.add_row(*map(plain, row))
    return shown


def status_view(status: Record) -> RenderableType:
    jobs = [
        (
            j["job"],
            j["state"],
            j["waiting"],
            j["claimed"],
            j["delayed"],
            j["failed"],
            duration(j["oldest_age_seconds"]),
            _feed(j),
        )
        for j in status["jobs"]
    ]
    nodes = [
        (
            n["id"],
            n["host"],
            n["pid"],
            ", ".join(n["jobs"]),
            duration(n["uptime_seconds"]) if n["alive"] else "expired",
        )
        for n in status["nodes"]
    ]
    parts: list[RenderableType] = [
        table(["job", "state", "waiting", "claimed", "delayed", "failed", "lag", "feed"], jobs)
        if jobs
        else "No job has run yet.",
        "",
        table(["node", "host", "pid", "jobs", "up"], nodes) if nodes else "No node is running.",
    ]
    if (old := status["oldest_transaction"]) and (old["age_seconds"] or 0) >= 1:
        parts += ["", plain(f"{describe_transaction(old)} is the oldest.")]
    if status["problems"]:
        parts += ["", *(plain(problem, "yellow") for problem in status["problems"])]
    return Group(*parts)


def _feed(job: Record) -> str:
    if not job["source"]:
        return "none"
    if not job["relay"]:
        return "no relay"
    return (
        "caught up"
        if job["caught_up"]
        else f"{job['pending']:,} to read"
        if job["pending"]
        else "reading"
    )
