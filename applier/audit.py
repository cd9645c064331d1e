"""Periodic checks that the target was not restored, replaced or emptied."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from applier.emptied import Samples
from applier.engines.errors import Conflict, LockWait
from applier.ledger.entries import RESTORE_SLACK, target_lost
from applier.ledger.schema import LedgerEntry
from applier.target import Target
from outbox.database import Database
from outbox.jobs import job_state

log = logging.getLogger(__name__)

_SAMPLE_LOCK_SECONDS = 0.2
_PRUNE_PER_TRANSACTION = 1000


class Audit:
    """Looks in the target for writes that were acknowledged, and prunes the ledger."""

    def __init__(self, target: Target, database: Database) -> None:
        self._target = target
        self._engine = target.engine
        self._ledger = target.ledger
        self._database = database
        self._job = target.settings.job
        self._retention = timedelta(seconds=target.settings.processing.tombstone_retention_seconds)
        self.samples = Samples(target, database)

    def bind(self) -> None:
        """Tie a new job's ledger to this outbox, and see that no other job has its tables."""
        state = job_state(self._database, self._job)
        with self._engine.changing_schema():
            self._ledger.reserve(self._target.table_names)
            if self._ledger.binding() is None and not self._database.rows(
                "receipts", job=self._job
            ):
                self._ledger.start(state.outbox, self._target.table_names)

    def adopt_if_asked(self) -> bool:
        """Carry out a `resume` that followed a change of outbox or target."""
        state = job_state(self._database, self._job)
        if not state.adopt:
            return False
        with self._engine.changing_schema():
            if not job_state(self._database, self._job).adopt:
                return True
            if state.adopt == "target":
                self._database.run("reread", job=self._job)
                self._database.run("reset_unmapped", job=self._job)
            last_version = self._database.value("last_version")
            self._ledger.adopt(state.outbox, last_version, self._target.table_names)
        if state.adopt == "outbox":
            # The ledger may name versions of the mappings that this outbox does not know.
            self._database.run("start_backfill", job=self._job)
        self._database.run("adopted", job=self._job)
        log.info("Job %s: accepted the changed %s.", self._job, state.adopt)
        return True

    def check(
        self,
        recent_writes: Sequence[LedgerEntry],
        recent_rows: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        """Raise `Halt` if the ledger lacks a write. If tables were emptied, read the feed again."""
        state = job_state(self._database, self._job)
        if state.adopt:
            self.adopt_if_asked()
        receipts = self._database.rows("receipts", job=self._job)
        with self._engine.transaction():
            epoch = self._ledger.binding_to(state.outbox).epoch
            own = [w for w in recent_writes if w.epoch == epoch and self._must_remain(w)]
            receipts += [(w.doc_id, w.sequence_id, w.created_at) for w in own]
            entries = self._ledger.read(doc_id for doc_id, _, _ in receipts)
            for doc_id, version, created_at in receipts:
                entry = entries.get(doc_id)
                lost = entry is None or (
                    entry.sequence_id < version and entry.created_at < created_at
                )
                if lost and self._still_expected(doc_id, version, own):
                    raise target_lost(
                        self._job, f"its ledger lacks a write to {doc_id!r} that was acknowledged"
                    )
        self.samples.add(recent_writes, recent_rows or {})
        # A table that someone else has locked is checked next time.
        with suppress(LockWait, Conflict):
            with self._engine.transaction(lock_seconds=_SAMPLE_LOCK_SECONDS):
                # Locks are taken only to confirm, so that a write in flight raises no alarm.
                emptied = self.samples.emptied_tables(lock=False) and self.samples.emptied_tables(
                    lock=True
                )
            self.samples.save()
            self._refill_and_warn(emptied, state.warning)

    def prune(self) -> None:
        """Delete the ledger's tombstones once no older change can still arrive."""
        self._database.run("forget_receipts", job=self._job)
        before = self._database.value(
            "prune_horizon", job=self._job, retention=self._retention, slack=RESTORE_SLACK
        )
        with self._engine.transaction():
            doc_ids = self._ledger.old_tombstones(before)
        for start in range(0, len(doc_ids), _PRUNE_PER_TRANSACTION):
            # Nothing is lost if a crash undoes this.
            with self._engine.transaction(durable=self._target.settings.target.sync_commit):
                self._ledger.prune(doc_ids[start : start + _PRUNE_PER_TRANSACTION], before)

    def _must_remain(self, write: LedgerEntry) -> bool:
        """False if a crash may have undone the commit, or the entry may have been pruned since."""
        age = datetime.now(UTC) - write.created_at
        return self._target.settings.commits_durably and age < self._retention / 2

    def _still_expected(self, doc_id: str, version: int, own: Iterable[LedgerEntry]) -> bool:
        """False if the receipt was replaced while we looked. Its document may be pruned by now."""
        receipts = [row[:2] for row in self._database.rows("receipts", job=self._job)]
        return (doc_id, version) in receipts + [(w.doc_id, w.sequence_id) for w in own]

    def _refill_and_warn(self, emptied: Sequence[str], warning: str | None) -> None:
        if not emptied:
            if warning:
                self._database.run("set_warning", job=self._job, warning=None)
            return
        message = (
            f"Rows that the ledger records are missing from {', '.join(emptied)}. "
            "A feed is read again once, to write them anew; `rowcast verify --repair` finds the "
            "rest."
        )
        # While the warning stands, the feed is not read a second time.
        if not warning:
            self._database.run("reread", job=self._job)
            self._database.run("set_warning", job=self._job, warning=message)
            log.warning("Job %s: %s", self._job, message)
