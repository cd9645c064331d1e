"""What an applier does besides applying: following the job's state and mappings, and audits."""

import logging
import random
from collections.abc import Callable
from math import inf

from applier.audit import Audit
from applier.backfill import LedgerSearch
from applier.growth.grower import Grower
from applier.rollout.column_changes import altered_by_hand
from applier.rollout.foreign_keys import LateForeignKeys
from applier.rollout.versions import roll_out
from applier.schedule import Timer
from applier.target import OutOfDate, Target
from applier.versions.offered import OfferedMappings
from applier.writing.writer import Writer
from outbox.claims import Claims
from outbox.common.errors import Halt
from outbox.database import Database
from outbox.jobs import halt, job_state
from outbox.migrate import ensure_current
from outbox.nodes import Node, connection_name

log = logging.getLogger(__name__)

_STATE_SECONDS = 1.0
_STATE_SECONDS_WITH_ONCE = 0.15
_SEARCH_SECONDS = 0.15
_AUDIT_SECONDS = 10.0
_QUIET_AUDIT_SECONDS_PER_JOB = 2.0
_PRUNE_SECONDS = 3600.0


def prepare(
    target: Target, database: Database, node: str, offer: OfferedMappings | None = None
) -> Audit:
    """Connect to the target, and bind it to the job's mappings, making the offer if it is due."""
    ensure_current(database)
    name = connection_name(node, job_state(database, target.settings.job).outbox)
    target.engine.connect(name, max(database.settings.heartbeat_timeout_seconds, 5))
    roll_out(target, database, offer or OfferedMappings(target.settings))
    audit = Audit(target, database)
    audit.bind()
    audit.samples.pick()
    return audit


class Upkeep:
    """The periodic work of one applier. It runs between batches, on the applier's own thread."""

    def __init__(
        self,
        target: Target,
        claims: Claims,
        writer: Writer,
        node: Node,
        offer: OfferedMappings,
        *,
        once: bool,
    ) -> None:
        self._target, self._claims, self._writer = target, claims, writer
        self._node, self._offer, self._once = node, offer, once
        self._database = claims.database
        self._job = target.settings.job
        retention = target.settings.processing.tombstone_retention_seconds
        self._state_checks = Timer(_STATE_SECONDS_WITH_ONCE if once else _STATE_SECONDS)
        self._searches = Timer(_SEARCH_SECONDS)
        self._audits = Timer(_AUDIT_SECONDS)
        self._jitter = random.uniform(0.5, 1)
        self._prunings = Timer(min(_PRUNE_SECONDS, max(1.0, retention)))
        self._search = LedgerSearch(target, self._database, node.id)
        self._foreign_keys, self._key_attempts = LateForeignKeys(target), Timer(_AUDIT_SECONDS)
        self.grower = Grower(target, claims)
        # None while the target is not connected.
        self._audit: Audit | None = None
        self.halted = False
        # Called while a resync has been read and applied, and only its removals are left.
        self.on_resync_applied: Callable[[], None] | None = None

    @property
    def next_due(self) -> float:
        searches = self._search.under_way and not self.halted
        return min(self._state_checks.next_due, self._searches.next_due if searches else inf)

    @property
    def next_audit_if_quiet(self) -> float:
        """The more idle jobs a process has, the less often each is audited."""
        stretch = max(0.0, _QUIET_AUDIT_SECONDS_PER_JOB * len(self._node.jobs) - _AUDIT_SECONDS)
        return inf if self.halted else self._audits.next_due + stretch * self._jitter

    def do_what_is_due(self, most_retries: int) -> bool:
        """True if that has made rows available: the job was resumed, or retries are due."""
        freed_rows = False
        if self._audit is None:
            self._audit = self._connect()
        if self._state_checks.due():
            freed_rows = self._read_job_state()
            freed_rows |= self._claims.wake_delayed(most_retries) > 0
        if not self.halted and self._audits.due():
            freed_rows |= self._run_audit(self._audit)
        searches = self._search.under_way and not self.halted and self._searches.due()
        # With --once, a file may be about to replace the outdated documents.
        if searches and self._search.step(may_give_up=not self._once):
            self._searches.make_due()
        return freed_rows

    def finish(self) -> None:
        """At the end of a `--once` run, audit the last writes, and complete tables and backfill."""
        if not self._audit or self.halted:
            return
        if self._writer.recent_writes:
            self._run_audit(self._audit)
        if self._foreign_keys.waiting:
            self._foreign_keys.add()
        self._search.recheck()
        while self._search.step(may_give_up=True, finishing=True):
            pass

    def _connect(self) -> Audit:
        before = self._target.history.number
        audit = prepare(self._target, self._database, self._node.id, self._offer)
        self._node.note_mappings(self._database, self._job, self._target.mappings.fingerprint)
        if before not in (0, now := self._target.history.number):
            log.info("Job %s: %s now uses version %d.", self._job, self._node.id, now)
        self._search.recheck()
        self._make_all_due()
        return audit

    def disconnect(self) -> None:
        """The next `do_what_is_due` connects again."""
        self._target.close()
        self._audit = None

    def halt(self, cause: Halt) -> None:
        """Halt the job, unless an operator has meanwhile resumed it from this very cause."""
        assert self._audit
        self._writer.recent_writes.clear()
        self._make_all_due()
        if self._audit.adopt_if_asked():
            return
        # Another applier may have carried out that `resume`, which starts a new epoch.
        ledger = self._target.ledger
        epoch_at_fault = ledger.seen_epoch
        with self._target.engine.transaction():
            ledger.binding()
        if ledger.seen_epoch == epoch_at_fault:
            halt(self._database, self._job, cause)

    def _read_job_state(self) -> bool:
        """True if the job has been resumed."""
        state = job_state(self._database, self._job)
        resumed = bool(state.adopt) or (self.halted and not state.halted)
        if resumed:
            self._audits.make_due()
        self.halted, self._search.under_way = state.halted, state.backfilling
        read = state.resync and state.caught_up and not (state.rereading or state.halted)
        if read and self.on_resync_applied and self._claims.drained():
            self.on_resync_applied()
        # A job counts as caught up before its relay has begun.
        has_read_all = state.caught_up and (state.checkpoint or not self._offer.documents)
        is_loaded = has_read_all and not (self._once or state.halted or self._claims.filled)
        if is_loaded and self._foreign_keys.waiting and self._key_attempts.due():
            self._foreign_keys.add()
        return resumed

    def _run_audit(self, audit: Audit) -> bool:
        """True if failed rows are to be tried again."""
        self._target.refresh()
        if altered_by_hand(self._target):
            raise OutOfDate("A column has got its declared type.")
        audit.check(self._writer.recent_writes, self._writer.recent_rows)
        self._writer.recent_writes.clear()
        self._writer.recent_rows.clear()
        self.grower.finish_proposals()
        if self._prunings.due():
            audit.prune()
        self._claims.tried_with = self._target.setup
        if retried := self._claims.retry_after_change(self._target.history.number):
            log.info(
                "Job %s: trying %d failed again, as the mappings or columns changed.",
                self._job,
                retried,
            )
        return retried > 0

    def _make_all_due(self) -> None:
        self._state_checks.make_due()
        self._audits.make_due()
