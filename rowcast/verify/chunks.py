"""Cuts long streams into lists, so that memory does not grow with the source."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

from outbox.changes import Change

# A file, or a server with no `_all_docs`, is read through once for each look-up.
IDS_PER_LOOK_UP = 10_000
# Older SQLite takes no more values in one statement.
_CHUNK_ITEMS = 999
_CHUNK_BYTES = 2 << 20
# About what a change takes up besides its body.
_CHANGE_BYTES = 1000

_Item = TypeVar("_Item")


def chunked(items: Iterable[_Item], size: int = _CHUNK_ITEMS) -> Iterator[list[_Item]]:
    remaining = iter(items)
    while chunk := list(islice(remaining, size)):
        yield chunk


def chunked_by_bytes(changes: Iterable[Change]) -> Iterator[list[Change]]:
    chunk: list[Change] = []
    size = 0
    for change in changes:
        chunk.append(change)
        size += _CHANGE_BYTES + len(change.body or b"")
        if size > _CHUNK_BYTES:
            yield chunk
            chunk = []
            size = 0
    if chunk:
        yield chunk
