"""Checks that the target was not restored or replaced, and then spot-checks its tables.

A restore shows as a ledger that lacks a write which was acknowledged.
"""

import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from applier.bound_mappings import BoundMappings
from applier.connecting import adopt_if_asked
from applier.engines.errors import Conflict, LockWait
from applier.ledger.entries import target_lost
from applier.ledger.schema import LedgerEntry
from applier.proof.spot_check import SAMPLES_PER_TABLE, SpotCheck
from applier.session import RecentWrites, Session
from applier.target import Target
from applier.tasks.task import Task
from outbox.common.errors import Denied
from outbox.database import Database
from outbox.differences import Differences
from outbox.jobs import job_state
from outbox.receipts import Receipt, read_receipts

log = logging.getLogger(__name__)

_LOCKED_OUT_BEFORE_WARNING = 3


class AuditTarget(Task):
    def __init__(self, interval: float, *, once: bool) -> None:
        super().__init__(interval)
        self._once = once
        self._times_locked_out = 0

    def run_once(self, session: Session) -> None:
        # Each applier looks for its own writes, but one spot check in an interval serves them all.
        gap = 0.9 * self.interval
        if self._once and session.has_written:
            # This may be the run's last chance.
            gap = 0
        audit = Audit(session.target, session.outbox)
        audit.check(session.bound, session.recent, gap)
        session.recent.clear()
        if audit.locked_out:
            self._times_locked_out += 1
            if self._times_locked_out == _LOCKED_OUT_BEFORE_WARNING:
                log.warning(
                    "Job %s: spot checks keep meeting a lock. %s", session.job, audit.locked_out
                )
        elif audit.has_checked:
            self._times_locked_out = 0


class Audit:
    """A command also runs one, before it starts its appliers."""

    def __init__(self, target: Target, database: Database) -> None:
        self._target = target
        self._database = database
        self._job = target.job
        # What became of the spot check, if it was this applier's turn.
        self.has_checked = False
        self.locked_out: LockWait | Conflict | None = None

    def check(self, bound: BoundMappings, recent: RecentWrites, gap: float = 0) -> None:
        """Raises `Halt` if the ledger lacks a write.

        The spot check is left out if another began less than `gap` seconds ago.
        """
        state = job_state(self._database, self._job)
        if state.adopt:
            adopt_if_asked(self._target, self._database, bound.mappings)
            state = job_state(self._database, self._job)
        epoch = self._look_for_writes(state.outbox, recent.entries)
        self._offer_samples(recent.with_rows)
        if not gap:
            # There may be no later check to close what has been mended since the last.
            with suppress(Denied):
                Differences(self._database, self._job).make_all_due()
        if self._database.run("take_spot_check", job=self._job, gap=gap):
            try:
                SpotCheck(self._target, self._database, bound, state, epoch).run()
                self.has_checked = True
            except (LockWait, Conflict) as error:
                # A table that someone else has locked is checked next time.
                self.locked_out = error

    def _offer_samples(self, with_rows: Mapping[str, Sequence[str]]) -> None:
        """Once a table is empty, it no longer says which documents had rows in it."""
        if not with_rows:
            return
        samples = self._database.value("samples", job=self._job) or {}
        added = {}
        for table, doc_ids in with_rows.items():
            known = samples.get(table, [])
            if doc_ids and len(known) < SAMPLES_PER_TABLE:
                added[table] = list(dict.fromkeys([*known, *doc_ids]))[:SAMPLES_PER_TABLE]
        if added:
            self._database.run("save_samples", job=self._job, samples=json.dumps(added))

    def _look_for_writes(self, outbox: str, written: Sequence[LedgerEntry]) -> int:
        """Returns the ledger's epoch."""
        ledger = self._target.ledger
        receipts = read_receipts(self._database, self._job)
        with self._target.engine.transaction():
            epoch = ledger.binding_to(outbox).epoch
            own = [
                Receipt(entry.doc_id, entry.sequence_id, entry.created_at)
                for entry in written
                if entry.epoch == epoch and self._must_remain(entry)
            ]
            entries = ledger.read(receipt.doc_id for receipt in receipts + own)
            for receipt in receipts + own:
                if _covers(entries.get(receipt.doc_id), receipt):
                    continue
                # If the receipt was replaced while we looked, its document may be pruned by now.
                if receipt in own or receipt in read_receipts(self._database, self._job):
                    sign = f"its ledger lacks a write to {receipt.doc_id!r} that was acknowledged"
                    raise target_lost(self._job, sign)
        return epoch

    def _must_remain(self, written: LedgerEntry) -> bool:
        """False if a crash may have undone the commit, or the entry may have been pruned since."""
        settings = self._target.settings
        retention = timedelta(seconds=settings.processing.tombstone_retention_seconds)
        age = datetime.now(UTC) - written.created_at
        return settings.commits_durably and age < retention / 2


def _covers(entry: LedgerEntry | None, receipt: Receipt) -> bool:
    """Whether the entry is of that write, or of a later one."""
    if entry is None:
        return False
    return entry.sequence_id >= receipt.sequence_id or entry.created_at >= receipt.created_at
