"""Cuts a listing into ranges, each with a place from which another process can go on."""

import json
import threading
from collections.abc import Iterable, Iterator
from itertools import islice
from queue import SimpleQueue
from tempfile import SpooledTemporaryFile
from typing import Literal, NamedTuple

from outbox.changes import Change
from outbox.common.errors import RowcastError
from relay.interface import DocumentRange

# Older SQLite takes no more values in one statement.
RANGE_CHANGES = 999
_RANGE_BYTES = 2 << 20
_SPOOLED_IN_MEMORY = 1 << 20
# Enough to keep the caller busy while a page of `_all_docs` comes.
_RANGES_AHEAD = 4

ListedBy = Literal["_all_docs", "_changes", "selector"]


class Place(NamedTuple):
    """Just after a document in a listing."""

    listed_by: ListedBy
    # An id in `_all_docs`, and else a sequence.
    key: str
    # Which of many.
    database: str | None = None

    @classmethod
    def parse(cls, text: str | None) -> "Place | None":
        return cls(*json.loads(text)) if text else None

    def text(self) -> str:
        """In ASCII, so that it can be stored whatever the id holds."""
        return json.dumps(self)


class Listed(NamedTuple):
    change: Change
    # None in a file.
    place: Place | None


def in_ranges(listing: Iterable[Listed]) -> Iterator[DocumentRange]:
    changes: list[Change] = []
    size = 0
    place = None
    for change, place in listing:
        changes.append(change)
        size += len(change.body or b"")
        if len(changes) == RANGE_CHANGES or size >= _RANGE_BYTES:
            yield DocumentRange(changes, place.text() if place else None)
            changes = []
            size = 0
    if changes:
        yield DocumentRange(changes, place.text() if place else None)


def read_ahead(ranges: Iterator[DocumentRange]) -> Iterator[DocumentRange]:
    """For a caller in a hurry: the source works on the next ranges while the caller has this one."""
    # None is the end.
    ready: SimpleQueue[DocumentRange | BaseException | None] = SimpleQueue()
    room = threading.Semaphore(_RANGES_AHEAD)
    is_abandoned = threading.Event()

    def read() -> None:
        try:
            for each in ranges:
                ready.put(each)
                room.acquire()
                if is_abandoned.is_set():
                    return
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    # As a daemon, it does not keep Ctrl-C waiting for a silent server.
    threading.Thread(target=read, name="listing", daemon=True).start()
    try:
        while taken := ready.get():
            if isinstance(taken, BaseException):
                raise taken
            room.release()
            yield taken
    finally:
        is_abandoned.set()
        room.release()


def spooled(listing: Iterator[Listed]) -> Iterator[Listed]:
    """Read all of a listing without bodies into a temporary file, and give it from there."""
    try:
        with SpooledTemporaryFile(_SPOOLED_IN_MEMORY) as spool:
            while some := list(islice(listing, RANGE_CHANGES)):
                rows = [(change.doc_id, change.rev, change.deleted, at) for change, at in some]
                spool.write(json.dumps(rows).encode() + b"\n")
            spool.seek(0)
            for line in spool:
                for doc_id, rev, deleted, place in json.loads(line):
                    yield Listed(Change(doc_id, rev, deleted, None), Place(*place))
    except OSError as error:
        raise RowcastError(
            f"Cannot keep the source's ids in a temporary file: {error}. "
            "Set TMPDIR to a folder that has room."
        ) from None
