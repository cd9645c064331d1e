"""The applier of one job: wait for rows, claim a batch, settle it."""

import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress

from applier.batch.evidence import Evidence
from applier.batch.settle import Batch
from applier.batch.sizing import BatchSize
from applier.engines.errors import Conflict, LockWait, Unexplained
from applier.mapping.spec import MappingError
from applier.rollout.privileges import refuse_unwritable
from applier.schedule import ClaimSchedule
from applier.target import OutOfDate, Target
from applier.upkeep import Upkeep
from applier.versions.offered import OfferedMappings
from applier.writing.writer import ClaimLost, Writer
from outbox.claims import Claims
from outbox.common.counters import Counters
from outbox.common.errors import DocumentError, Halt, Outage, RowcastError
from outbox.nodes import Node

# While new rows wait, only this many retries are let in at a time, so that they starve nothing.
_RETRIES_WHILE_BUSY = 200


class Applier:
    """Moves one job's rows from the outbox to the target, on one thread, until it is stopped."""

    def __init__(
        self,
        target: Target,
        node: Node,
        counters: Counters,
        stop: threading.Event,
        feed_ended: Callable[[], bool] | None = None,
        offer: OfferedMappings | None = None,
        on_resync_applied: Callable[[], None] | None = None,
    ) -> None:
        """With `feed_ended`, it also stops once that is true and the outbox is drained."""
        settings, processing = target.settings, target.settings.processing
        self._target, self._node, self._counters, self._stop = target, node, counters, stop
        self._job = settings.job
        self._feed_ended = feed_ended or (lambda: False)
        self._once = feed_ended is not None
        self._database = node.connect()
        self._claims = Claims(
            self._database, node, self._job, settings.limits, durable=not settings.shares_outbox
        )
        self._writer = Writer(target, self._claims, counters)
        self._size = BatchSize(
            processing.seconds_per_batch, processing.minimum_batch_size, processing.max_batch_size
        )
        self._evidence = Evidence()
        self._schedule = ClaimSchedule(self._claims, stop, once=self._once)
        self._upkeep = Upkeep(
            target,
            self._claims,
            self._writer,
            node,
            offer or OfferedMappings(settings),
            once=self._once,
        )
        self._upkeep.on_resync_applied = on_resync_applied
        # Setting this makes it look for rows at once.
        self.wake = self._schedule.wake

    def run(self) -> None:
        retry = self._target.settings.retry
        with self._database, closing(self._target):
            self._node.work(self._job, self._guarded_step, retry, self._stop, once=self._once)

    def _step(self) -> bool:
        """Apply one batch, or wait for one. True when there is nothing left to do."""
        retries = _RETRIES_WHILE_BUSY if self._schedule.expects_rows else self._size.rows
        if self._upkeep.do_what_is_due(retries):
            self._schedule.expect_rows()
        feed_ended = self._feed_ended()
        if (self._schedule.is_due() or feed_ended) and self._apply_batch(feed_ended=feed_ended):
            return False
        if self._once and (self._upkeep.halted or (feed_ended and self._claims.drained())):
            self._upkeep.finish()
            return True
        if not self._once and self._node.is_quiet(self._job):
            self._schedule.sleep(until=self._upkeep.next_audit_if_quiet)
        else:
            self._schedule.wait(until=self._upkeep.next_due)
        return False

    def _apply_batch(self, *, feed_ended: bool) -> bool:
        """False if there were no rows to claim."""
        started = time.monotonic()
        rows = self._claims.claim(self._size.rows)
        self._schedule.note_claim(found_rows=bool(rows))
        try:
            if self._claims.mappings_stamp != self._target.history.stamp:
                raise OutOfDate("The mappings have changed.")
            if rows:
                batch = Batch(
                    self._target,
                    self._claims,
                    self._writer,
                    self._counters,
                    feed_ended=feed_ended,
                    grower=self._upkeep.grower,
                    evidence=self._evidence,
                )
                self._record_time(len(rows), started, in_one_piece=batch.settle(rows))
        except RowcastError as error:
            # After any other exception the rows stay claimed, which counts a crash against them.
            self._schedule.expect_rows()
            with suppress(Outage):
                # Other rows may show that only these are at fault, so those come first.
                self._claims.put_back(rows, look_further=isinstance(error, Unexplained))
            if not isinstance(error, ClaimLost):
                raise
        if rows or self._claims.swept:
            self._node.report(self._job, None)
        return bool(rows)

    def _record_time(self, rows: int, started: float, *, in_one_piece: bool) -> None:
        seconds = time.monotonic() - started
        self._counters.batch_seconds.observe([seconds])
        # The time of a batch that had to be split says nothing about a good size.
        if in_one_piece:
            self._size.record(rows, seconds)

    def _guarded_step(self) -> bool:
        """A step that halts the job if it must, and reports other trouble as an outage."""
        try:
            try:
                return self._step()
            except Halt as cause:
                self._upkeep.halt(cause)
                return False
            except Unexplained as error:
                if error.lacks_privilege and self._target.history.versions:
                    refuse_unwritable(self._target)
                raise
        except OutOfDate:
            # Connecting again reads the mappings and the tables anew.
            self._upkeep.disconnect()
            return False
        except (Outage, MappingError, LockWait, Conflict, DocumentError) as error:
            self._upkeep.disconnect()
            self._schedule.expect_rows()
            if isinstance(error, Outage):
                raise
            raise Outage(" ".join(str(error).split())) from None
