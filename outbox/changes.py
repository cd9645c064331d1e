"""A change on its way into the outbox, and on its way out."""

from datetime import datetime
from typing import Literal, NamedTuple

import msgspec

from outbox.ids import escape_key

DefectCode = Literal["too_large", "no_body", "not_at_source", "no_id", "unreadable"]


class Defect(NamedTuple):
    """Why a document cannot be stored as it came. Rowcast goes by the code, people by the message."""

    code: DefectCode
    message: str


class Change(msgspec.Struct, gc=False):
    """A document's new state, as a source gave it. If `defect` is set, it fails with that error."""

    doc_id: str
    rev: str | None
    deleted: bool
    body: bytes | None
    defect: Defect | None = None
    # Not deleted, but out of our channels or our reach.
    removed: bool = False

    def __post_init__(self) -> None:
        if self.rev and not self.rev.isprintable():
            self.rev = escape_key(self.rev)

    def has_defect(self, code: DefectCode) -> bool:
        return self.defect is not None and self.defect.code == code


class Claimed(msgspec.Struct, gc=False):
    """A claimed row of the outbox. `body` is None if `size` is over the limit."""

    sequence_id: int
    created_at: datetime
    doc_id: str
    rev: str | None
    deleted: bool
    rewrite: bool
    attempts: int
    crashes: int
    defect: str | None
    body: str | None
    size: int | None
    outbox: str
    backfill: bool = False
    # It had failed, and is tried again only because the mappings or columns have changed.
    failed_before: bool = False
    # The stamp of the job's current mappings, in the same snapshot as the claim.
    mappings_stamp: str | None = None
    # Someone has corrected the body.
    edited: bool = False
    # The job's, also in that snapshot.
    watermark: int | None = None
    # Set if it is still failed, and is tried again because these circumstances are new to it.
    tried_under: str | None = None


def goes_back(written_rev: str | None, source_rev: str | None) -> bool:
    if written_rev is None or written_rev == source_rev:
        return False
    return _generation(source_rev) <= _generation(written_rev)


def _generation(rev: str | None) -> int:
    """The number that a revision starts with, or 0."""
    number, _, _ = (rev or "").partition("-")
    if number.isascii() and number.isdecimal():
        return int(number[:18])
    return 0
