"""The fence: locks a batch's documents in the ledger, and lets only newer changes through."""

import logging
from collections.abc import Sequence
from datetime import timedelta

import msgspec

from applier.bound_mappings import OutOfDate
from applier.ledger.entries import RESTORE_SLACK, outbox_changed, target_lost
from applier.ledger.schema import Binding, LedgerEntry
from applier.mapping.rows.mapper import Mapped
from applier.session import Session
from applier.writing.planner import entry_for
from outbox.jobs import job_state
from outbox.unmapped import UnmappedCounts

log = logging.getLogger(__name__)


class Winner(msgspec.Struct, gc=False):
    """A change that is to be written, with the ledger entry that it leaves and the one before."""

    document: Mapped
    entry: LedgerEntry
    previous: LedgerEntry | None

    def finds_rows_in_doubt(self, epoch: int, *, rereading: bool) -> bool:
        """Whether the tables may hold other rows of the document than the ledger says."""
        change = self.document.change
        # An earlier release may have queued it.
        if change.rewrite:
            return True
        if self.previous is None:
            return rereading and change.watermark is not None
        return self.previous.is_out_of_date(change.watermark, epoch)


def fence(
    session: Session,
    documents: Sequence[Mapped],
    unmapped: UnmappedCounts,
    *,
    placeholders: bool = False,
) -> list[Winner]:
    """Runs in the target's transaction. It inserts the entry of a document that has none yet.

    What writing the winners changes in the counts of unmapped values is added to `unmapped`.
    With `placeholders` it only locks, since the real id or revision may be why a write failed.
    """
    binding = session.target.ledger.binding_to(documents[0].change.outbox)
    entries = _entries_for(session, documents, binding.epoch)
    known = _lock(session, documents, entries, placeholders=placeholders)
    _refuse_newer_mappings(session, {entry.mappings_version for entry in known.values()})

    winners = []
    for document, entry in zip(documents, entries, strict=True):
        previous = known.get(entry.doc_hash)
        if document.change.backfill:
            # It takes the place of the same revision, and keeps that one's rank.
            if previous and previous.is_live and previous.rev == entry.rev:
                winners.append(Winner(document, entry.ranked_as(previous), previous))
        elif previous is None or _is_newer(session, entry, previous, binding):
            winners.append(Winner(document, entry, previous))
        elif previous.is_same_write(entry):
            # It was written but not acknowledged, and so not counted.
            unmapped.replace(entry.doc_id, None, previous.unmapped)
        elif previous.epoch != binding.epoch and previous.created_at != entry.created_at:
            log.info(
                "Job %s: dropped a restored change to %r, as the target has a newer.",
                session.job,
                entry.doc_id,
            )
    _count_unmapped(winners, binding.epoch, unmapped)
    return winners


def _entries_for(session: Session, documents: Sequence[Mapped], epoch: int) -> list[LedgerEntry]:
    job = session.job
    stamp = session.bound.versions.stamp
    ignore_delete = session.settings.processing.ignore_delete
    return [
        entry_for(document, job, epoch, ignore_delete=ignore_delete, stamp=stamp)
        for document in documents
    ]


def _lock(
    session: Session,
    documents: Sequence[Mapped],
    entries: Sequence[LedgerEntry],
    *,
    placeholders: bool,
) -> dict[bytes, LedgerEntry]:
    # A backfill only ever replaces an entry.
    never_insert = [
        entry.doc_hash
        for document, entry in zip(documents, entries, strict=True)
        if document.change.backfill
    ]
    if placeholders:
        entries = [entry._replace(doc_id=entry.doc_hash.hex(), rev=None) for entry in entries]
    return session.target.ledger.lock(entries, never_insert)


def _is_newer(
    session: Session, entry: LedgerEntry, previous: LedgerEntry, binding: Binding
) -> bool:
    """Sequence ids compare only within an epoch. Raises `Halt` after a restore."""
    if previous.epoch > binding.epoch:
        # If another applier has begun that epoch since we read the binding, no halt comes of this.
        raise target_lost(
            session.job,
            f"rowcast_jobs has the epoch {binding.epoch}, which is older than the {previous.epoch} "
            f"that the ledger has for {entry.doc_id!r}",
        )
    if previous.epoch < binding.epoch:
        came_after_adoption = entry.sequence_id > binding.adopted_after
        return came_after_adoption or entry.created_at > previous.created_at
    if entry.sequence_id > previous.sequence_id:
        return True
    if _shows_restored_outbox(session, entry, previous):
        raise outbox_changed(
            session.job,
            f"The outbox was restored: {entry.doc_id!r} has a new change with sequence id "
            f"{entry.sequence_id} after one with {previous.sequence_id}",
        )
    return False


def _shows_restored_outbox(session: Session, entry: LedgerEntry, previous: LedgerEntry) -> bool:
    """Whether a change with a lower sequence id was nevertheless made later."""
    later_by = entry.created_at - previous.created_at
    if later_by <= timedelta(0):
        return False
    if later_by > RESTORE_SLACK:
        return True
    last_drawn: int = session.outbox.value("last_sequence_id")
    return previous.sequence_id > last_drawn


def _refuse_newer_mappings(session: Session, stamps: set[str | None]) -> None:
    """Rows that a later version wrote can be replaced only by a node that knows that version."""
    versions = session.bound.versions
    if any(versions.may_be_newer(stamp) for stamp in stamps):
        state = job_state(session.outbox, session.job)
        if state.mappings_version != versions.number:
            raise OutOfDate("The mappings have changed.")


def _count_unmapped(winners: Sequence[Winner], epoch: int, unmapped: UnmappedCounts) -> None:
    for winner in winners:
        entry, previous = winner.entry, winner.previous
        counted = None
        # Another epoch's counts were in another outbox.
        if previous and previous.epoch == epoch:
            counted = previous.unmapped
        if (counted or entry.unmapped) and entry.state != "kept":
            unmapped.replace(entry.doc_id, counted, entry.unmapped)
