"""What export tools put around and into the documents."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Literal

from relay.parsing.json_stream import is_whole, members

_COUCHBACKUP = b'"@cloudant/couchbackup'
_RESUME_MARKER = b'{"marker":' + _COUCHBACKUP + b':resume"}'
# How mongoexport wraps an id that is no plain text or number.
_WRAPPERS = ("$oid", "$uuid", "$numberLong", "$numberInt")


def tool_of(first_line: bytes) -> Literal["couchbackup", "pouchdb-dump"] | None:
    """Both begin with a line that describes the export."""
    if not first_line.startswith(b"{"):
        return None
    fields = dict(members(first_line))
    if "_id" in fields:
        return None
    if fields.get("name", b"").startswith(_COUCHBACKUP):
        return "couchbackup"
    if {"version", "db_type", "db_info"} <= fields.keys():
        return "pouchdb-dump"
    return None


def couchbackup_batches(lines: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """The lines that should hold documents, with their numbers.

    A resumed backup has a marker after the line that was cut short, and repeats that line later.
    """
    # A line that is not whole is held back, until the next shows whether it is repeated.
    cut = None
    for number, raw_line in enumerate(lines, 1):
        line = raw_line.strip()
        if line.endswith(_RESUME_MARKER):
            cut = None
            line = line.removesuffix(_RESUME_MARKER)
            if not is_whole(line):
                continue
        if cut and line:
            yield cut
            cut = None
        if line and not is_whole(line):
            cut = number, line
        elif line and not tool_of(line):
            yield number, line
    if cut:
        yield cut


def id_in(document: bytes, field: str) -> str | None:
    """The text or whole number in one of the document's own fields."""
    with suppress(ValueError, RecursionError):
        for key, text in members(document):
            if key == field:
                return _as_id(json.loads(text))
    return None


def _as_id(value: object) -> str | None:
    if isinstance(value, dict) and len(value) == 1:
        ((key, wrapped),) = value.items()
        if key in _WRAPPERS:
            value = wrapped
    if type(value) in (str, int) and value != "":
        return str(value)
    return None


def without_ancestry(document: bytes) -> bytes:
    """`_revisions` belongs to the backup, and is not the document's data."""
    kept = (
        b"%b:%b" % (json.dumps(key).encode(), text)
        for key, text in members(document)
        if key != "_revisions"
    )
    return b"{%b}" % b",".join(kept)
