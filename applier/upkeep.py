"""What an applier does besides applying: connecting, watching the job's state, and audits."""

from applier.audit import Audit
from applier.schedule import Timer
from applier.target import Target
from applier.writing.writer import Writer
from outbox.claims import Claims
from outbox.common.errors import Halt
from outbox.database import Database
from outbox.jobs import halt, job_state
from outbox.migrate import ensure_current
from outbox.nodes import connection_name

_STATE_SECONDS = 1.0
_STATE_SECONDS_WITH_ONCE = 0.15
_AUDIT_SECONDS = 10.0
_PRUNE_SECONDS = 3600.0


def prepare(target: Target, database: Database, node: str) -> Audit:
    """Connect to the target, create what is missing, and check the mappings against its tables."""
    ensure_current(database)
    name = connection_name(node, job_state(database, target.settings.job).outbox)
    target.engine.connect(name, max(database.settings.heartbeat_timeout_seconds, 5))
    target.create_missing()
    target.refresh()
    audit = Audit(target, database)
    audit.bind()
    audit.pick_samples()
    return audit


class Upkeep:
    """The periodic work of one applier. It runs between batches, on the applier's own thread."""

    def __init__(
        self, target: Target, claims: Claims, writer: Writer, node: str, *, once: bool
    ) -> None:
        self._target, self._claims, self._writer, self._node = target, claims, writer, node
        self._database = claims.database
        self._job = target.settings.job
        retention = target.settings.processing.tombstone_retention_seconds
        self._state_checks = Timer(_STATE_SECONDS_WITH_ONCE if once else _STATE_SECONDS)
        self._audits = Timer(_AUDIT_SECONDS)
        self._prunings = Timer(min(_PRUNE_SECONDS, max(1.0, retention)))
        # None while the target is not connected.
        self._audit: Audit | None = None
        self.halted = False

    @property
    def next_due(self) -> float:
        return self._state_checks.next_due

    def do_what_is_due(self, most_retries: int) -> bool:
        """True if that has made rows available: the job was resumed, or retries are due."""
        if self._audit is None:
            self._audit = prepare(self._target, self._database, self._node)
            self._make_all_due()
        freed_rows = False
        if self._state_checks.due():
            freed_rows = self._read_job_state()
            freed_rows |= self._claims.wake_delayed(most_retries) > 0
        if not self.halted and self._audits.due():
            self._run_audit(self._audit)
        return freed_rows

    def finish(self) -> None:
        """At the end of a `--once` run, audit the writes that no audit has covered yet."""
        if self._audit and self._writer.recent_writes and not self.halted:
            self._run_audit(self._audit)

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
        self.halted = state.halted
        return resumed

    def _run_audit(self, audit: Audit) -> None:
        self._target.refresh()
        audit.check(self._writer.recent_writes)
        self._writer.recent_writes.clear()
        if self._prunings.due():
            audit.prune()

    def _make_all_due(self) -> None:
        self._state_checks.make_due()
        self._audits.make_due()
