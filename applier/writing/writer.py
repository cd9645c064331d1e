"""One transaction in the target: the ledger, the rows and the acknowledgement."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice

from applier.engines.errors import Operation, Unexplained
from applier.ledger.schema import LIVE_STATES, LedgerEntry, hashed
from applier.mapping.rows.mapper import Mapped
from applier.mapping.rows.trees import Tree
from applier.target import OutOfDate, Target
from applier.writing.edits import TreeEdit, Tried, apply_edits
from applier.writing.plan import Plan, entry_for
from outbox.changes import Claimed
from outbox.claims import Claims
from outbox.common.counters import Count, Counters
from outbox.common.errors import DocumentError, RowcastError
from outbox.jobs import job_state
from outbox.unmapped import UnmappedCounts

log = logging.getLogger(__name__)

_COUNTS = {
    "written": Count.DOCUMENTS_WRITTEN,
    "skipped": Count.SKIPPED,
    "deleted": Count.DELETES_FORWARDED,
    "kept": Count.DELETES_IGNORED,
}

_NOTED_PER_TABLE = 5

# A change that is newer than the ledger, with its new entry and the one before.
Winner = tuple[Mapped, LedgerEntry, LedgerEntry | None]


class ClaimLost(RowcastError):
    """The claim was released, or expired with this node. Another node may have the rows."""


class Writer:
    """Writes mapped documents. It drops any that is not newer than its ledger entry."""

    def __init__(self, target: Target, claims: Claims, counters: Counters) -> None:
        self._target = target
        self._claims = claims
        self._counters = counters
        self._settings = target.settings
        self._restored = False
        # One entry of each transaction since the last audit, which looks for them in the ledger.
        self.recent_writes: list[LedgerEntry] = []
        # And for each child table, a few documents that have got rows in it.
        self.recent_rows: dict[str, list[str]] = {}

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
                *(self._settings.job, documents[0].change.doc_id, error),
            )

    def _write(self, documents: Sequence[Mapped], lock_seconds: float, *, restore: bool) -> None:
        engine, settings = self._target.engine, self._settings
        changes = [document.change for document in documents]
        unmapped = UnmappedCounts()
        with engine.transaction(durable=settings.commits_durably, lock_seconds=lock_seconds):
            winners = self._fence(documents, unmapped)
            rows_written = self._apply(winners, restore=restore)
            receipt = next(
                (m.change for m, _, _ in reversed(winners) if not m.change.backfill), None
            )
            if settings.shares_outbox:
                held = self._claims.acknowledge(changes, receipt, engine.connection, unmapped)
            else:
                held = self._claims.still_held(changes)
            # A node that was frozen for long could otherwise write over a tombstone since pruned.
            if not held:
                raise ClaimLost
        self._count(winners, len(documents), rows_written)
        if not settings.shares_outbox:
            self._claims.acknowledge(changes, receipt, None, unmapped)

    def try_each(
        self, documents: Sequence[Mapped], step: Operation, lock_seconds: float
    ) -> tuple[dict[int, RowcastError], bool]:
        """Go as far as a step that failed, and try it for each document alone. Nothing is kept.

        Returns the errors by version, and whether the table took any document's rows.
        """
        try:
            with self._target.engine.transaction(lock_seconds=lock_seconds, commit=False):
                self._apply(self._fence(documents, UnmappedCounts()), restore=True, trial=step)
        except Tried as tried:
            versions = {
                id(rows): mapped.change.sequence_id for mapped in documents for rows in mapped.rows
            }
            refused = {}
            for write, error in tried.outcomes:
                if isinstance(error, Unexplained):
                    error.operations = [step]
                if error and id(write.rows) in versions:
                    refused[versions[id(write.rows)]] = error
            return refused, any(error is None for _, error in tried.outcomes)
        return {}, False

    @contextmanager
    def holding(self, changes: Sequence[Claimed], lock_seconds: float) -> Iterator[set[int]]:
        """Lock these documents against other writers. Yields the versions that are still newest."""
        with self._target.engine.transaction(lock_seconds=lock_seconds, commit=False):
            documents = [Mapped(change) for change in changes]
            winners = self._fence(documents, UnmappedCounts(), placeholders=True)
            yield {mapped.change.sequence_id for mapped, _, _ in winners}

    def _fence(
        self, documents: Sequence[Mapped], unmapped: UnmappedCounts, *, placeholders: bool = False
    ) -> list[Winner]:
        """Lock the documents. Returns those that are newer than the ledger, with both entries.

        What writing them changes in the counts of unmapped values is added to `unmapped`.
        """
        ledger, job, history = self._target.ledger, self._settings.job, self._target.history
        ignore_delete, stamp = self._settings.processing.ignore_delete, history.stamp
        binding = ledger.binding_to(documents[0].change.outbox)
        entries = [
            entry_for(d, job, binding.epoch, ignore_delete=ignore_delete, stamp=stamp)
            for d in documents
        ]
        # Lock with placeholder values: the real id or revision may be why the write failed.
        known = ledger.lock(
            [e._replace(doc_id="-", rev=None) for e in entries] if placeholders else entries,
            never_insert=[hashed(job, d.change.doc_id) for d in documents if d.change.backfill],
        )
        self._refuse_newer_mappings({entry.mappings_version for entry in known.values()})
        winners: list[Winner] = []
        for mapped, entry in zip(documents, entries, strict=True):
            previous = known.get(entry.doc_hash)
            if mapped.change.backfill:
                # It takes the place of the same revision, and keeps that one's rank.
                if previous and previous.rev == entry.rev and previous.state in LIVE_STATES:
                    winners.append((mapped, LedgerEntry._make(previous[:4] + entry[4:]), previous))
            elif previous is None or ledger.supersedes(
                mapped.change, previous, binding, self._last_version
            ):
                winners.append((mapped, entry, previous))
            elif previous[1:3] == entry[1:3]:
                # It was written but not acknowledged, and so not counted.
                unmapped.replace(entry.doc_id, None, previous.unmapped)
            elif previous.epoch != binding.epoch and previous.created_at != entry.created_at:
                log.info(
                    "Job %s: dropped a restored change to %r, as the target has a newer.",
                    job,
                    entry.doc_id,
                )
        for _, entry, previous in winners:
            # Another epoch's counts were in another outbox.
            counted = previous.unmapped if previous and previous.epoch == binding.epoch else None
            if (counted or entry.unmapped) and entry.state != "kept":
                unmapped.replace(entry.doc_id, counted, entry.unmapped)
        return winners

    def _refuse_newer_mappings(self, stamps: set[str | None]) -> None:
        """Rows that a later version wrote can be replaced only by a node that knows that version."""
        history = self._target.history
        if any(map(history.may_be_newer, stamps)):
            state = job_state(self._claims.database, self._settings.job)
            if state.mappings_version != history.number:
                raise OutOfDate("The mappings have changed.")

    def _apply(
        self, winners: Sequence[Winner], *, restore: bool, trial: Operation | None = None
    ) -> int:
        target = self._target
        plan = Plan(target, skip_unchanged=self._settings.processing.skip_unchanged)
        updated = []
        for mapped, entry, previous in winners:
            if entry.state != "kept":
                plan.add(mapped, entry, previous)
            elif previous:
                entry = entry._replace(
                    mapping=previous.mapping,
                    parent_keys=previous.parent_keys,
                    mappings_version=previous.mappings_version,
                    unmapped=previous.unmapped,
                )
            if previous:
                updated.append(entry)
        target.ledger.write(updated)
        edits = plan.edits(target.engine, restore=restore)
        self._restored = any(edit.restores for edit in edits.values())
        rows = apply_edits(target.engine, edits, target.former.dependents, trial)
        self._note_rows(edits)
        target.confirm_columns(
            branch.spec.name for tree in edits if edits[tree].writes for branch in tree.branches
        )
        return rows

    def _note_rows(self, edits: Mapping[Tree, TreeEdit]) -> None:
        for tree, edit in edits.items():
            for branch in tree.branches[1:] if tree.key_is_id else ():
                having = (
                    tree.id_from_key(write.key)
                    for write in edit.writes
                    if write.rows.tables[branch.index]
                )
                noted = self.recent_rows.setdefault(str(branch.spec.name), [])
                noted += islice(having, _NOTED_PER_TABLE - len(noted))

    def _last_version(self) -> int:
        return int(self._claims.database.value("last_version"))

    def _count(self, winners: Sequence[Winner], offered: int, rows: int) -> None:
        live = [entry for mapped, entry, _ in winners if not mapped.change.backfill]
        states = [entry.state for entry in live]
        self._counters.add(Count.BACKFILLED, len(winners) - len(live))
        for state, count in _COUNTS.items():
            self._counters.add(count, states.count(state))
        self._counters.add(Count.SUPERSEDED, offered - len(winners))
        self._counters.add(Count.ROWS_WRITTEN, rows)
        for mapped, entry, _ in winners:
            if mapped.replaced_characters:
                self._counters.add(Count.CHARACTERS_REPLACED, mapped.replaced_characters)
                log.warning(
                    "Job %s: document %r has %d NUL or lone surrogate characters, written as "
                    "U+FFFD.",
                    *(entry.job, entry.doc_id, mapped.replaced_characters),
                )
        if live:
            now = time.time()
            ages = [max(0, now - entry.created_at.timestamp()) for entry in live]
            self._counters.end_to_end_seconds.observe(ages)
            self.recent_writes.append(live[-1])
