"""One transaction in the target: the ledger, the rows and the acknowledgement."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from applier.engines.errors import Operation, Unexplained
from applier.ledger.schema import EntryState
from applier.mapping.rows.mapper import Mapped
from applier.mapping.rows.trees import Tree
from applier.schema.tables import TableName
from applier.session import Session
from applier.writing.edits import TreeEdit, Tried, apply_edits
from applier.writing.fence import Winner, fence
from applier.writing.planner import EditPlanner
from outbox.changes import Claimed
from outbox.common.counters import Count
from outbox.common.errors import DocumentError, RowcastError
from outbox.unmapped import UnmappedCounts

log = logging.getLogger(__name__)

_COUNTS_BY_STATE: dict[EntryState, Count] = {
    "written": Count.DOCUMENTS_WRITTEN,
    "skipped": Count.SKIPPED,
    "deleted": Count.DELETES_FORWARDED,
    "kept": Count.DELETES_IGNORED,
}
_NOTED_PER_TABLE = 5


class ClaimLost(RowcastError):
    """The claim was released, or expired with this node. Another node may have the rows."""


class Refusals(NamedTuple):
    """What a table said to each document's rows alone."""

    # By sequence id.
    errors: dict[int, RowcastError]
    took_any: bool


class Writer:
    """Writes mapped documents. It drops any that is not newer than its ledger entry."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._settings = session.settings
        self._engine = session.target.engine
        self._claims = session.claims
        # Whether the last transaction handed a shared key's row back to an earlier document.
        self._restored = False

    def write(self, documents: Sequence[Mapped], lock_seconds: float) -> None:
        """Apply and acknowledge all of the documents, or none."""
        self._restored = False
        try:
            self._write(documents, lock_seconds, restore=True)
        except DocumentError as error:
            if len(documents) > 1 or not self._restored:
                raise
            # This document gave up a shared key. The one that gets the row back may be at fault.
            self._write(documents, lock_seconds, restore=False)
            log.warning(
                "Job %s: %r let go of a key whose earlier document does not fit (%s). See "
                "`rowcast verify`.",
                self._settings.job,
                documents[0].change.doc_id,
                error,
            )

    def _write(self, documents: Sequence[Mapped], lock_seconds: float, *, restore: bool) -> None:
        engine, settings = self._engine, self._settings
        changes = [document.change for document in documents]
        unmapped = UnmappedCounts()
        with engine.transaction(durable=settings.commits_durably, lock_seconds=lock_seconds):
            winners = fence(self._session, documents, unmapped)
            rows_written = self._apply(winners, restore=restore)
            receipt = _last_live_change(winners)
            if settings.shares_outbox:
                held = self._claims.acknowledge(changes, receipt, engine.connection, unmapped)
            else:
                held = self._claims.still_held(changes)
            # A node that was frozen for long could otherwise write over a tombstone since pruned.
            if not held:
                raise ClaimLost("Its claim on the rows was gone before it could acknowledge them.")
        self._count(winners, len(documents), rows_written)
        if not settings.shares_outbox:
            self._claims.acknowledge(changes, receipt, None, unmapped)

    def _apply(
        self, winners: Sequence[Winner], *, restore: bool, trial: Operation | None = None
    ) -> int:
        """Write the winners' entries and rows. Returns the number of rows."""
        bound = self._session.bound
        state = self._session.state
        planner = EditPlanner(
            bound,
            skip_unchanged=self._settings.processing.skip_unchanged,
            allow_missing=state.verify_rules.allow_missing,
        )
        epoch = self._session.target.ledger.seen_epoch or 0
        rereading = state.rereading or bool(state.resync)
        # The fence has inserted the entries of new documents.
        updated_entries = []
        for winner in winners:
            entry, previous = winner.entry, winner.previous
            if entry.state != "kept":
                in_doubt = winner.finds_rows_in_doubt(epoch, rereading=rereading)
                planner.add(winner.document, entry, previous, in_doubt=in_doubt)
            elif previous:
                entry = entry.with_rows_of(previous)
            if previous:
                updated_entries.append(entry)
        self._session.target.ledger.write(updated_entries)

        edits = planner.edits(self._engine, restore=restore)
        self._restored = any(edit.restores for edit in edits.values())
        rows_written = apply_edits(self._engine, edits, bound.former.dependents, trial)
        self._note_documents_with_rows(edits)
        bound.confirm_columns(self._engine, _tables_written(edits))
        return rows_written

    def try_each(
        self, documents: Sequence[Mapped], operation: Operation, lock_seconds: float
    ) -> Refusals:
        """Go as far as an operation that failed, and try it for each document. Nothing is kept."""
        try:
            with self._engine.transaction(lock_seconds=lock_seconds, commit=False):
                winners = fence(self._session, documents, UnmappedCounts())
                self._apply(winners, restore=True, trial=operation)
        except Tried as tried:
            return _refusals(documents, operation, tried)
        return Refusals({}, took_any=False)

    @contextmanager
    def holding(self, changes: Sequence[Claimed], lock_seconds: float) -> Iterator[set[int]]:
        """Lock these documents against other writers. Yields the sequence ids that would win."""
        with self._engine.transaction(lock_seconds=lock_seconds, commit=False):
            documents = [Mapped(change) for change in changes]
            winners = fence(self._session, documents, UnmappedCounts(), placeholders=True)
            yield {winner.document.change.sequence_id for winner in winners}

    def _note_documents_with_rows(self, edits: Mapping[Tree, TreeEdit]) -> None:
        for tree, edit in edits.items():
            if not tree.key_is_id:
                continue
            for branch in tree.branches:
                noted = self._session.recent.with_rows.setdefault(str(branch.spec.name), [])
                for write in edit.writes:
                    if len(noted) >= _NOTED_PER_TABLE:
                        break
                    if write.rows.tables[branch.index]:
                        noted.append(tree.id_from_key(write.key))

    def _count(self, winners: Sequence[Winner], offered: int, rows_written: int) -> None:
        counters = self._session.counters
        live = [winner.entry for winner in winners if not winner.document.change.backfill]
        states = [entry.state for entry in live]
        for state, count in _COUNTS_BY_STATE.items():
            counters.add(count, states.count(state))
        counters.add(Count.BACKFILLED, len(winners) - len(live))
        counters.add(Count.SUPERSEDED, offered - len(winners))
        counters.add(Count.ROWS_WRITTEN, rows_written)
        for winner in winners:
            replaced = winner.document.replaced_characters
            if replaced:
                counters.add(Count.CHARACTERS_REPLACED, replaced)
                log.warning(
                    "Job %s: document %r has %d NUL or lone surrogate characters, written as "
                    "U+FFFD.",
                    winner.entry.job,
                    winner.entry.doc_id,
                    replaced,
                )
        if live:
            now = time.time()
            ages = [max(0, now - entry.created_at.timestamp()) for entry in live]
            counters.end_to_end_seconds.observe(ages)
            self._session.recent.entries.append(live[-1])


def _last_live_change(winners: Sequence[Winner]) -> Claimed | None:
    """A backfill's sequence id does not reach the ledger, so the audit could not look for it."""
    for winner in reversed(winners):
        if not winner.document.change.backfill:
            return winner.document.change
    return None


def _tables_written(edits: Mapping[Tree, TreeEdit]) -> Iterator[TableName]:
    for tree, edit in edits.items():
        if edit.writes:
            yield from tree.by_table


def _refusals(documents: Sequence[Mapped], operation: Operation, tried: Tried) -> Refusals:
    # A write does not name its document, but it holds the very rows that the document has.
    sequence_ids = {}
    for document in documents:
        for rows in document.rows:
            sequence_ids[id(rows)] = document.change.sequence_id
    errors = {}
    took_any = False
    for write, error in tried.outcomes:
        if error is None:
            took_any = True
            continue
        if isinstance(error, Unexplained):
            error.operations = [operation]
        if id(write.rows) in sequence_ids:
            errors[sequence_ids[id(write.rows)]] = error
    return Refusals(errors, took_any)
