"""The applier of one job: wait for rows, claim a batch, settle it."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

from applier.batch.evidence import Evidence
from applier.batch.settle import Batch
from applier.batch.sizing import BatchSize
from applier.bound_mappings import OutOfDate
from applier.connecting import adopt_if_asked, connect
from applier.engines.errors import Conflict, LockWait, Unexplained
from applier.mapping.spec import MappingError
from applier.schedule import ClaimSchedule
from applier.schema_changes.growth.grower import Grower
from applier.schema_changes.privileges import refuse_unwritable
from applier.schema_changes.pushing import Push
from applier.session import RecentWrites, Session
from applier.target import Target
from applier.tasks.background import BackgroundTasks
from applier.tasks.task import Task
from applier.versions.mapping_versions import MappingVersions
from applier.writing.writer import ClaimLost
from outbox.changes import Claimed
from outbox.claims import Claims
from outbox.common.counters import Counters
from outbox.common.errors import DocumentError, Halt, Outage, RowcastError
from outbox.jobs import halt, job_state
from outbox.nodes import Node

log = logging.getLogger(__name__)

# Starting again at once cures a lost claim or an outdated view. This many in a row are an outage.
_MOST_RESTARTS = 20


class Applier:
    """Moves one job's rows from the outbox to the target, on one thread, until it is stopped."""

    def __init__(
        self,
        target: Target,
        node: Node,
        counters: Counters,
        stop: threading.Event,
        push: Push,
        feed_ended: Callable[[], bool] | None = None,
        more_tasks: Sequence[Task] = (),
    ) -> None:
        """With `feed_ended`, it also stops once that is true and the outbox is drained."""
        settings = target.settings
        self._target = target
        self._job = target.job
        self._node = node
        self._counters = counters
        self._stop = stop
        self._once = feed_ended is not None
        self._feed_ended = feed_ended or (lambda: False)
        self._push = push
        self._database = node.connect()
        self._claims = Claims(
            self._database, node, self._job, settings.limits, durable=not settings.shares_outbox
        )
        processing = settings.processing
        self._size = BatchSize(
            processing.seconds_per_batch, processing.minimum_batch_size, processing.max_batch_size
        )
        self._schedule = ClaimSchedule(self._claims, stop, once=self._once)
        # Setting this makes it look for rows at once.
        self.wake = self._schedule.wake

        # None while the target is not connected.
        self._session: Session | None = None
        # These carry over from one session to the next.
        self._versions = MappingVersions()
        self._restarts = 0
        self._recent = RecentWrites()
        self._evidence = Evidence()
        self._grower = Grower(target, self._claims)
        self._tasks = BackgroundTasks(
            settings,
            self._schedule,
            self._size,
            self._grower,
            self._evidence,
            more_tasks,
            once=self._once,
            has_source=push.types.has_source,
        )

    def run(self) -> None:
        retry = self._target.settings.retry
        with self._database, closing(self._target), closing(self._tasks):
            self._node.work(self._job, self._guarded_turn, retry, self._stop, once=self._once)

    def _turn(self) -> bool:
        """Apply one batch, or wait for one. True when there is nothing left to do."""
        session = self._session or self._connect()
        self._tasks.run_those_due(session)
        feed_ended = self._feed_ended()
        if self._schedule.is_due() or feed_ended:
            found_rows = self._apply_batch(session, feed_ended=feed_ended)
            if found_rows:
                return False
        if self._once and session.state.halted:
            return True
        if feed_ended and self._claims.drained():
            self._tasks.finish(session)
            return True
        self._wait(session)
        return False

    def _wait(self, session: Session) -> None:
        if not self._once and self._node.is_quiet(self._job):
            jobs = len(self._node.jobs)
            self._schedule.sleep(until=self._tasks.next_due_while_idle(session, jobs))
        else:
            self._schedule.wait(until=self._tasks.next_due(session))

    def _apply_batch(self, session: Session, *, feed_ended: bool) -> bool:
        """False if there were no rows to claim."""
        started = time.monotonic()
        rows = self._claims.claim(self._size.rows)
        self._schedule.note_claim(found_rows=bool(rows))
        try:
            if self._claims.mappings_stamp != session.bound.versions.stamp:
                raise OutOfDate("The mappings have changed.")
            if rows:
                batch = Batch(session, self._grower, self._evidence, feed_ended=feed_ended)
                in_one_piece = batch.settle(rows)
                self._record_time(len(rows), started, in_one_piece=in_one_piece)
        except ClaimLost as cause:
            self._put_back(rows)
            self._count_restart(cause)
            return True
        except RowcastError as error:
            # After any other exception the rows stay claimed, which counts a crash against them.
            # Other rows may show that only these are at fault, so those come first.
            self._put_back(rows, look_further=isinstance(error, Unexplained))
            raise
        if rows or self._claims.swept:
            self._restarts = 0
            self._node.report(self._job, None)
        return bool(rows)

    def _put_back(self, rows: Sequence[Claimed], *, look_further: bool = False) -> None:
        self._schedule.expect_rows()
        with suppress(Outage):
            self._claims.put_back(rows, look_further=look_further)

    def _record_time(self, rows: int, started: float, *, in_one_piece: bool) -> None:
        seconds = time.monotonic() - started
        self._counters.batch_seconds.observe([seconds])
        # The time of a batch that had to be split says nothing about a good size.
        if in_one_piece:
            self._size.record(rows, seconds)

    # Connecting, and what happens after an error

    def _connect(self) -> Session:
        before = self._versions.number
        bound = connect(self._target, self._database, self._node.id, self._push, self._versions)
        self._versions = bound.versions
        self._node.note_mappings(self._database, self._job, bound.mappings.fingerprint)
        if before != bound.versions.number:
            self._restarts = 0
        if before not in (0, bound.versions.number):
            log.info(
                "Job %s: %s now uses version %d.", self._job, self._node.id, bound.versions.number
            )
        state = job_state(self._database, self._job)
        session = Session(self._target, self._claims, self._counters, self._recent, bound, state)
        self._tasks.start(session)
        self._session = session
        return session

    def _disconnect(self) -> None:
        """The next turn connects again, which reads the mappings and the tables anew."""
        self._target.close()
        self._session = None

    def _guarded_turn(self) -> bool:
        """A turn after whose error the target is connected anew. The node waits out an `Outage`."""
        try:
            return self._turn_or_halt()
        except OutOfDate as cause:
            self._disconnect()
            self._count_restart(cause)
            return False
        except (Outage, MappingError, LockWait, Conflict, DocumentError) as error:
            self._disconnect()
            self._schedule.expect_rows()
            if isinstance(error, Outage):
                raise
            raise Outage(" ".join(str(error).split())) from None

    def _count_restart(self, cause: RowcastError) -> None:
        self._restarts += 1
        if self._restarts >= _MOST_RESTARTS:
            raise Outage(f"The applier has had to start again {self._restarts} times. {cause}")

    def _turn_or_halt(self) -> bool:
        try:
            return self._turn()
        except Halt as cause:
            self._halt(cause)
            return False
        except Unexplained as error:
            if error.lacks_privilege and self._versions.all:
                # This names the privileges to grant.
                refuse_unwritable(self._target, self._versions)
            raise

    def _halt(self, cause: Halt) -> None:
        """Halt the job, unless an operator has meanwhile resumed it from this very cause."""
        self._recent.entries.clear()
        self._tasks.look_again()
        if adopt_if_asked(self._target, self._database, self._versions.current.mappings):
            return
        # Another applier may have carried out that `resume`, which starts a new epoch.
        ledger = self._target.ledger
        epoch_at_fault = ledger.seen_epoch
        with self._target.engine.transaction():
            ledger.binding()
        if ledger.seen_epoch == epoch_at_fault:
            halt(self._database, self._job, cause)
