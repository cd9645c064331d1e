"""What export tools put around and into the documents."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Literal

from relay.parsing.json_stream import is_whole, members

_COUCHBACKUP = b'"@cloudant/couchbackup'
# How mongoexport wraps an id that is no plain text or number.
_WRAPPERS = ("$oid", "$uuid", "$numberLong", "$numberInt")


def tool_of(first_line: bytes) -> Literal["couchbackup", "pouchdb-dump"] | None:
    """Both begin with a line that describes the export."""
    fields = dict(members(first_line)) if first_line[:1] == b"{" else {}
    if "_id" in fields:
        return None
    if fields.get("name", b"").startswith(_COUCHBACKUP):
        return "couchbackup"
    return "pouchdb-dump" if {"version", "db_type", "db_info"} <= fields.keys() else None


def couchbackup_batches(lines: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """The lines that should hold documents, with their numbers.

    A resumed backup has a marker after the line that was cut short, and repeats that line later.
    """
    cut = None
    for number, line in enumerate(map(bytes.strip, lines), 1):
        head, marker, _ = line.rpartition(b'{"marker":' + _COUCHBACKUP + b':resume"}')
        if marker and line.endswith(marker):
            cut, line = None, head if is_whole(head) else b""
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
    with suppress(ValueError, RecursionError, StopIteration):
        value = json.loads(next(text for key, text in members(document) if key == field))
        if isinstance(value, dict) and len(value) == 1 and next(iter(value)) in _WRAPPERS:
            (value,) = value.values()
        return str(value) if type(value) in (str, int) and value != "" else None
    return None


def without_history(document: bytes) -> bytes:
    """`_revisions` belongs to the backup, and is not the document's data."""
    kept = (
        b"%b:%b" % (json.dumps(key).encode(), text)
        for key, text in members(document)
        if key != "_revisions"
    )
    return b"{%b}" % b",".join(kept)
