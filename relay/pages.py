"""Turns a source's rows into changes for the outbox."""

import msgspec

from outbox.changes import Change, Defect
from outbox.databases import Position
from relay.parsing.rows import NOT_DOCUMENTS, FeedRow, read_heading
from relay.settings import RelaySettings

NO_BODY = Defect(
    "no_body", "the source lists the document but did not give its body; see `rowcast resync`"
)
_ZERO_BYTE = Defect("unreadable", "the body holds a zero byte")
_NOT_UTF8 = Defect("unreadable", "the body is not valid UTF-8")
_BYTES_PER_CHANGE = 300


class Page(msgspec.Struct):
    """Changes, and the checkpoint that is true once they and all before them are stored."""

    changes: list[Change]
    checkpoint: str | None = None
    pending: int | None = None
    caught_up: bool = False
    identity: str | None = None
    # What is doubtful about the source, by topic. None withdraws a warning.
    warnings: dict[str, str | None] = {}
    # With many databases: the checkpoints that have changed, and whether all could be read.
    positions: dict[str, Position] = {}
    is_complete: bool = True

    @property
    def weight(self) -> int:
        """About how many bytes of memory it takes."""
        bodies = sum([len(change.body) for change in self.changes if change.body])
        return bodies + _BYTES_PER_CHANGE * (1 + len(self.changes))

    def extend(self, later: "Page") -> None:
        """Make this page stand for itself and the one that follows it."""
        self.changes += later.changes
        self.checkpoint = later.checkpoint or self.checkpoint
        if later.pending is not None:
            self.pending = later.pending
        self.caught_up = later.caught_up
        self.identity = later.identity or self.identity
        self.warnings |= later.warnings
        self.is_complete = later.is_complete
        for name, position in later.positions.items():
            lost = position.lost
            if not lost and name in self.positions:
                lost = self.positions[name].lost
            if lost and position.checkpoint:
                # It was gone and is back.
                lost = "replaced"
            self.positions[name] = position._replace(lost=lost)


def tombstone(doc_id: str, rev: str | None) -> Change:
    return Change(doc_id, rev, True, None)


def removal(doc_id: str, rev: str | None) -> Change:
    return Change(doc_id, rev, True, None, removed=True)


def too_large(doc_id: str, rev: str | None, settings: RelaySettings) -> Change:
    return Change(doc_id, rev, False, None, Defect("too_large", settings.limits.too_large()))


def with_body(doc_id: str, rev: str | None, body: bytes, settings: RelaySettings) -> Change:
    """A change with a body, or a failed one if the outbox could not hold that."""
    if len(body) > settings.limits.document_bytes:
        return too_large(doc_id, rev, settings)
    if 0 in body:
        return Change(doc_id, rev, False, body.replace(b"\0", b"?"), _ZERO_BYTE)
    if not body.isascii():
        try:
            body.decode()
        except UnicodeDecodeError:
            readable = body.decode(errors="replace").encode()
            return Change(doc_id, rev, False, readable, _NOT_UTF8)
    return Change(doc_id, rev, False, body)


def to_change(row: FeedRow, settings: RelaySettings) -> Change | None:
    """What the row alone says. None if it is not a document's."""
    if row.id is None or row.id.startswith(NOT_DOCUMENTS):
        return None
    rev = row.rev
    body = bytes(row.doc)
    if len(row.changes) > 1:
        # Every leaf is listed, and the body is the winner's.
        rev = read_heading(body).rev or rev
    if row.deleted or (row.value and row.value.deleted):
        return tombstone(row.id, rev)
    if (row.revoked or row.removed or b'"_removed"' in body) and _out_of_reach(row, body, settings):
        return removal(row.id, rev)
    if row._oversized:
        return too_large(row.id, rev, settings)
    if body == b"null":
        return Change(row.id, rev, False, None, NO_BODY)
    return with_body(row.id, rev, body, settings)


def _out_of_reach(row: FeedRow, body: bytes, settings: RelaySettings) -> bool:
    channels = settings.feed.channels
    if row.revoked:
        return True
    if row.removed and channels and set(channels) <= set(row.removed):
        return True
    return read_heading(body).removed
