"""The applier of one job: wait for rows, claim them, settle them."""

import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from applier.audit import Audit
from applier.batch.settle import Batch
from applier.batch.sizing import Tuner
from applier.engines.errors import Conflict, LockWait
from applier.mapping.spec import MappingError
from applier.target import Target
from applier.writing.writer import ClaimLost, Writer
from outbox.claims import Claims
from outbox.common.counters import Counters
from outbox.common.errors import DocumentError, Halt, Outage, RowcastError
from outbox.database import Database
from outbox.jobs import halt, job_state
from outbox.migrate import ensure_current
from outbox.nodes import Node, connection_name

_TICK_SECONDS = 1.0
_DRAINING_TICK_SECONDS = 0.03
_AUDIT_SECONDS = 10.0
_PRUNE_SECONDS = 3600.0
# After a wake-up that brought nothing, further ones are gathered for this long.
_DEBOUNCE_SECONDS = 0.003
# While new rows wait, retries get only this many places per tick, so that they starve nothing.
_RETRIES_PER_TICK = 200


class Every:
    """A chore that is due at once, and then at intervals."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.next = 0.0

    def due(self) -> bool:
        if (now := time.monotonic()) < self.next:
            return False
        self.next = now + self._seconds
        return True


def prepare(target: Target, database: Database, node: str) -> Audit:
    """Connect, create what is missing, and hold the mappings against the tables."""
    ensure_current(database)
    name = connection_name(node, job_state(database, target.settings.job).outbox)
    target.engine.connect(name, max(database.settings.heartbeat_timeout_seconds, 5))
    target.create_missing()
    target.refresh()
    audit = Audit(target, database)
    audit.bind()
    audit.pick_probes()
    return audit


class Applier:
    def __init__(
        self,
        target: Target,
        node: Node,
        counters: Counters,
        stop: threading.Event,
        feed_ended: Callable[[], bool] | None = None,
    ) -> None:
        """With `feed_ended`, it stops once that is true and the outbox is drained."""
        settings = target.settings
        self.wake = threading.Event()
        self._target = target
        self._job = settings.job
        self._node = node
        self._counters = counters
        self._stop = stop
        self._feed_ended = feed_ended
        self._database = node.connect()
        self._claims = Claims(
            self._database, node, self._job, settings.limits, durable=not settings.shares_outbox
        )
        self._writer = Writer(target, self._claims, counters)
        self._audit: Audit | None = None
        processing = settings.processing
        self._tuner = Tuner(
            processing.seconds_per_batch, processing.minimum_batch_size, processing.max_batch_size
        )
        self._polls = Every(node.settings.poll_interval_seconds)
        self._ticks = Every(_DRAINING_TICK_SECONDS * 5 if feed_ended else _TICK_SECONDS)
        self._audits = Every(_AUDIT_SECONDS)
        self._prunings = Every(
            min(_PRUNE_SECONDS, max(1.0, processing.tombstone_retention_seconds))
        )
        self._halted = False
        self._more_waiting = True

    def run(self) -> None:
        report = partial(self._node.report, self._job)
        retrying = self._target.settings.retry.retrying(
            patient=not self._feed_ended, stop=self._stop, report=report
        )
        with self._database, closing(self._target):
            while not self._stop.is_set() and not retrying(self._guarded_turn):
                pass

    def _guarded_turn(self) -> bool:
        try:
            try:
                return self._stop.is_set() or self._turn()
            except Halt as cause:
                self._halt(cause)
                return False
        except (Outage, MappingError, LockWait, Conflict, DocumentError) as error:
            self._target.close()
            self._audit = None
            self._more_waiting = True
            if isinstance(error, Outage):
                raise
            raise Outage(" ".join(str(error).split())) from None

    def _turn(self) -> bool:
        """One batch, or one wait. True when there is nothing left to do."""
        self._chores()
        ended = bool(self._feed_ended and self._feed_ended())
        woken = self.wake.is_set()
        self.wake.clear()
        sweep_owed = not self._claims.swept and time.monotonic() >= self._claims.sweep_due
        if self._polls.due() or woken or self._more_waiting or sweep_owed or ended:
            if self._apply_batch(feed_ended=ended):
                return False
            if woken and not self._feed_ended:
                self._stop.wait(_DEBOUNCE_SECONDS)
        if self._feed_ended and (self._halted or (ended and self._claims.drained())):
            if self._writer.witnesses and not self._halted:
                self._audits.next = 0
            self._chores()
            return True
        self._idle()
        return False

    def _apply_batch(self, *, feed_ended: bool) -> bool:
        size = self._tuner.size
        started = time.monotonic()
        rows = self._claims.claim(size)
        self._more_waiting = self._claims.filled
        if rows:
            batch = Batch(
                self._target, self._claims, self._writer, self._counters, feed_ended=feed_ended
            )
            try:
                whole = batch.settle(rows)
                seconds = time.monotonic() - started
                self._counters.batch_seconds.observe([seconds])
                if whole:
                    self._tuner.record(len(rows), seconds)
            except BaseException as error:
                self._more_waiting = True
                # What an unknown error leaves claimed counts as a crash, and may be the cause.
                if isinstance(error, RowcastError):
                    with suppress(Outage):
                        self._claims.put_back(rows)
                if not isinstance(error, ClaimLost):
                    raise
        if rows or self._claims.swept:
            self._node.report(self._job, None)
        return bool(rows)

    def _chores(self) -> None:
        if self._audit is None:
            self._audit = prepare(self._target, self._database, self._node.id)
            self._audits.next = self._ticks.next = 0
        if self._ticks.due():
            state = job_state(self._database, self._job)
            if state.adopt or (self._halted and not state.halted):
                self._audits.next = 0
                self._more_waiting = True
            self._halted = state.halted
            room = _RETRIES_PER_TICK if self._more_waiting else self._tuner.size
            self._more_waiting |= self._claims.wake_delayed(room) > 0
        if not self._halted and self._audits.due():
            self._target.refresh()
            self._audit.check(self._writer.witnesses)
            self._writer.witnesses.clear()
            if self._prunings.due():
                self._audit.prune()

    def _idle(self) -> None:
        until = min(self._polls.next, self._ticks.next)
        if not self._claims.swept:
            until = min(until, self._claims.sweep_due)
        seconds = until - time.monotonic()
        self.wake.wait(min(seconds, _DRAINING_TICK_SECONDS) if self._feed_ended else seconds)

    def _halt(self, cause: Halt) -> None:
        """Unless an operator has resumed the job for this very cause in the meantime."""
        assert self._audit
        self._writer.witnesses.clear()
        self._audits.next = self._ticks.next = 0
        if self._audit.adopt_if_asked():
            return
        ledger = self._target.ledger
        epoch_at_fault = ledger.seen_epoch
        with self._target.engine.transaction():
            ledger.binding()
        if ledger.seen_epoch == epoch_at_fault:
            halt(self._database, self._job, cause)
