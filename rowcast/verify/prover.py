"""The background task that starts a job's full passes, and the thread that they run on."""

import logging
import threading
from contextlib import suppress

from msgspec.structs import replace

from applier.session import Session
from applier.tasks.task import Task
from outbox.common.errors import Denied, RowcastError
from outbox.database import Database
from outbox.jobs import JobState, job_state
from outbox.proofs import ProofLost, Proofs, ProofWork
from relay.cancellation import Cancellation, Cancelled, join_cancelled
from relay.interface import Source
from relay.sources import source_for
from rowcast.config.jobs import Job
from rowcast.verify.full_pass import PassResult, is_steady, open_full_pass
from rowcast.verify.in_flight import read_delivery
from rowcast.verify.pacing import Interrupted

log = logging.getLogger(__name__)

# The jobs of a process take turns, so that together they keep to one share and few connections.
_TURN = threading.Lock()
# An applier that cannot read the source leaves a pass to one that can, for this many checks.
_CHECKS_OF_PATIENCE = 120
# What a pass has asked for is soon mended, and then its difference can be closed.
_AFTER_WORK_SECONDS = 0.25
_NOTHING = ProofWork(pass_is_due=False, differences_are_due=False)


class Prover(Task):
    def __init__(self, job: Job, node: str) -> None:
        super().__init__(job.applier.intervals.proof_check)
        self._job = job
        self._node = node
        self._stop = Cancellation()
        self._thread: threading.Thread | None = None
        self._last_error: str | None = None
        self._last_differences = 0
        self._source: Source | None = None
        if job.relay:
            # A pass that meets an outage is tried again later as a whole.
            source = source_for(replace(job.relay, retry=replace(job.relay.retry, max_retries=1)))
            # A file may be one of many, so it cannot say what the tables should lack.
            if source.has_feed:
                self._source = source

    def is_wanted(self, session: Session) -> bool:
        return is_steady(session.state)

    def run_once(self, session: Session) -> None:
        if self._thread and self._thread.is_alive():
            return
        # A role that may not keep the record goes on applying. `rowcast check` names the grant.
        with suppress(Denied):
            state = session.state
            work = self._work(session.outbox, state, self._own_source(state))
            if any(work) or self._comes_often(state):
                self._thread = threading.Thread(target=self._run, name="proof", daemon=True)
                self._thread.start()

    def close(self) -> None:
        self._stop.set()
        if self._thread:
            join_cancelled([self._thread])

    def _comes_often(self, state: JobState) -> bool:
        """More often than an idle applier wakes, so the thread stays and watches the time itself."""
        rules = state.verify_rules
        return bool(rules.every_seconds) and not rules.is_paced

    def _own_source(self, state: JobState) -> Source | None:
        """The source in this node's settings, if it is the one that the job reads."""
        if self._source and str(self._source.settings.source) == state.source:
            return self._source
        return None

    def _work(self, database: Database, state: JobState, source: Source | None) -> ProofWork:
        if not is_steady(state):
            return _NOTHING
        patience = 0.0
        if state.source and not source:
            patience = _CHECKS_OF_PATIENCE * self.interval
        return self._proofs(database, source).work(
            every_seconds=state.verify_rules.every_seconds,
            patience=patience,
            retry_seconds=self._job.applier.intervals.proof_retry,
        )

    def _proofs(self, database: Database, source: Source | None) -> Proofs:
        return Proofs(database, self._job.name, self._node, with_source=source is not None)

    # On the thread

    def _run(self) -> None:
        try:
            while (pause := self._round()) is not None:
                self._stop.wait(min(pause, self.interval))
        except (Cancelled, Interrupted, ProofLost):
            pass
        except RowcastError as error:
            if str(error) != self._last_error:
                log.warning("Job %s: the full pass waits. %s", self._job.name, error)
            self._last_error = str(error)
        except Exception:
            log.exception("Job %s: the full pass failed.", self._job.name)

    def _round(self) -> float | None:
        """Do what is due. Returns the seconds until the next round, or None if the thread may end."""
        # A job that waits for its turn holds no connection.
        with _TURN, Database(self._job.outbox, "rowcast proof") as database:
            if self._stop.is_set():
                return None
            state = job_state(database, self._job.name)
            source = self._own_source(state)
            work = self._work(database, state, source)
            if any(work):
                self._prove(database, source, work)
                return _AFTER_WORK_SECONDS
        if self._comes_often(state) and is_steady(state):
            return max(_AFTER_WORK_SECONDS, state.verify_rules.every_seconds / 2)
        return None

    def _prove(self, database: Database, source: Source | None, work: ProofWork) -> None:
        proofs = self._proofs(database, source)
        progress = proofs.take() if work.pass_is_due else None
        try:
            if source:
                self._refuse_other_channels(database, source)
            with open_full_pass(self._job, database, source, self._stop) as full_pass:
                full_pass.close_what_is_right(proofs)
                if progress:
                    self._report(full_pass.run(proofs, progress))
                else:
                    full_pass.rest_between_looks()
        except (Cancelled, Interrupted):
            proofs.release(None)
            raise
        except Exception as error:
            if self._stop.is_set():
                proofs.release(None)
                raise Interrupted from None
            proofs.release(str(error) if isinstance(error, RowcastError) else repr(error))
            raise

    def _report(self, result: PassResult) -> None:
        """Passes may come every second, so one with nothing new to say is not logged."""
        self._last_error = None
        if result.differences != self._last_differences:
            level = logging.WARNING if result.differences else logging.INFO
            message = "Job %s: checked %d documents. Differences: %d."
            log.log(level, message, self._job.name, result.documents, result.differences)
        self._last_differences = result.differences

    def _refuse_other_channels(self, database: Database, source: Source) -> None:
        if read_delivery(database, self._job.name).follows_other_channels_than(source):
            raise RowcastError(
                f"The applier {self._node} has other channels or another selector than the relay. "
                "Give both the same changes_feed."
            )
