"""Deletes the ledger's tombstones once no older change can still arrive."""

from datetime import timedelta

from applier.ledger.entries import RESTORE_SLACK
from applier.session import Session
from applier.settings import ApplierSettings
from applier.tasks.task import Task

_PER_TRANSACTION = 1000


class PruneLedger(Task):
    def __init__(self, settings: ApplierSettings) -> None:
        retention = settings.processing.tombstone_retention_seconds
        intervals = settings.intervals
        super().__init__(max(intervals.audit, min(intervals.prune, retention)))
        self._retention = timedelta(seconds=retention)

    def run_once(self, session: Session) -> None:
        engine, ledger = session.target.engine, session.target.ledger
        with engine.transaction():
            # Only the ledger's own outbox knows which changes can still arrive.
            ledger.binding_to(session.outbox.value("outbox_id"))
        session.outbox.run("forget_receipts", job=session.job)
        before = session.outbox.value(
            "prune_horizon", job=session.job, retention=self._retention, slack=RESTORE_SLACK
        )
        with engine.transaction():
            doc_ids = ledger.old_tombstones(before)
        for start in range(0, len(doc_ids), _PER_TRANSACTION):
            # Nothing is lost if a crash undoes this.
            with engine.transaction(durable=session.settings.target.sync_commit):
                ledger.prune(doc_ids[start : start + _PER_TRANSACTION], before)
