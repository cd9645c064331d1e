"""Turns a source's rows into changes for the outbox."""

from collections.abc import Callable, Mapping, Sequence

import msgspec

from outbox.changes import Change
from relay.rows import Row, read_heading
from relay.settings import RelaySettings

# Design documents, and the pseudo rows of Sync Gateway.
NOT_DOCUMENTS = ("_design/", "_local/", "_user/", "_role/")

Fetch = Callable[[Sequence[str]], Mapping[str, Change]]


class Page(msgspec.Struct):
    """Changes, and the checkpoint that is true once they and all before them are stored."""

    changes: list[Change]
    checkpoint: str | None = None
    pending: int | None = None
    caught_up: bool = False
    identity: str | None = None

    def extend(self, later: "Page") -> None:
        self.changes += later.changes
        self.checkpoint = later.checkpoint or self.checkpoint
        self.pending = self.pending if later.pending is None else later.pending
        self.caught_up = later.caught_up
        self.identity = later.identity or self.identity


def tombstone(doc_id: str, rev: str | None) -> Change:
    return Change(doc_id, rev, True, None)


def removal(doc_id: str, rev: str | None) -> Change:
    return Change(doc_id, rev, True, None, removed=True)


def live(doc_id: str, rev: str | None, body: bytes, settings: RelaySettings) -> Change:
    """A change with a body, or a failed one if the outbox could not hold that."""
    if len(body) > settings.limits.document_bytes:
        return Change(doc_id, rev, False, None, settings.limits.too_large())
    if b"\0" in body:
        return Change(doc_id, rev, False, body.replace(b"\0", b"?"), "the body holds a zero byte")
    if not body.isascii():
        try:
            body.decode()
        except UnicodeDecodeError:
            readable = body.decode(errors="replace").encode()
            return Change(doc_id, rev, False, readable, "the body is not valid UTF-8")
    return Change(doc_id, rev, False, body)


def to_changes(rows: Sequence[Row], settings: RelaySettings, fetch: Fetch) -> list[Change]:
    """One change for each row that stands for one, in order. Missing bodies are fetched."""
    changes: list[Change] = []
    bodiless: list[tuple[int, Row]] = []
    for row in rows:
        if row.id is None or row.id.startswith(NOT_DOCUMENTS):
            continue
        revision = row.changes[0] if row.changes else row.value
        rev = (revision.rev or revision.cv) if revision else None
        body = bytes(row.doc)
        if row.deleted or (revision and revision.deleted):
            changes.append(tombstone(row.id, rev))
        elif _out_of_reach(row, body, settings.feed.channels):
            changes.append(removal(row.id, rev))
        elif row._oversized:
            changes.append(Change(row.id, rev, False, None, settings.limits.too_large()))
        elif body == b"null":
            bodiless.append((len(changes), row))
            error = "the source lists the document but did not give its body; see `rowcast resync`"
            changes.append(Change(row.id, rev, False, None, error))
        else:
            changes.append(live(row.id, rev, body, settings))
    # Whether a document that left one channel is still within reach shows only in its body.
    bodiless = [(index, row) for index, row in bodiless if settings.fetch_bodies or row.removed]
    fetched = (
        fetch(list({changes[index].doc_id: None for index, _ in bodiless})) if bodiless else {}
    )
    for index, row in bodiless:
        listed = changes[index]
        absent = removal(listed.doc_id, listed.rev) if row.removed else listed
        changes[index] = fetched.get(listed.doc_id, absent)
    return changes


def _out_of_reach(row: Row, body: bytes, channels: Sequence[str]) -> bool:
    """Whether the document has left all that we follow. Leaving one channel of two is not that."""
    if row.revoked or (row.removed and channels and set(channels) <= set(row.removed)):
        return True
    return b'"_removed"' in body and read_heading(body).removed
