"""Lays out the report of `rowcast show` for the terminal."""

from collections.abc import Iterator
from typing import Any

from rich.console import RenderableType

from rowcast.terminal.tables import plain, table

# Beyond this many columns, a single row is easier to read from top to bottom.
_WIDE = 6


def whereabouts_view(report: dict[str, Any]) -> Iterator[RenderableType]:
    yield plain(f"Job {report['job']}, document {report['doc_id']}")
    yield ""
    yield table(["place", "state", "revision", "note"], report["places"])
    for each in report["tables"]:
        yield ""
        shown = f", of which {len(each['rows'])} are shown" * (each["count"] > len(each["rows"]))
        yield plain(
            f"{each['name']}: {each['count']:,} row{'s' * (each['count'] != 1)}{shown}", "bold"
        )
        if each["count"] == 1 and len(each["columns"]) > _WIDE:
            yield table(["column", "value"], zip(each["columns"], each["rows"][0], strict=True))
        elif each["rows"]:
            yield table(each["columns"], each["rows"])
    yield ""
    yield plain(
        report["summary"], "green" if report["matches"] and not report["outbox"] else "yellow"
    )
