"""`rowcast resync`: reads the source again, then removes what it no longer has."""

import logging
import threading
import time
import zlib
from contextlib import suppress

from applier.session import Session
from applier.tasks.task import Task
from outbox.common.errors import Outage, RowcastError
from outbox.database import Database
from outbox.guard import Guard, PlanRefused, ScriptGuard, UnattendedGuard
from outbox.jobs import job_state
from outbox.migrate import ensure_current
from outbox.plans import Plan
from outbox.rereading import restart_feed
from relay.cancellation import Cancellation, Cancelled, join_cancelled
from rowcast.config.jobs import Job
from rowcast.plans.asking import guard_for
from rowcast.plans.review import Review
from rowcast.service.launch import launch
from rowcast.status.problems import describe_failing
from rowcast.verify.repair import REWOUND
from rowcast.verify.verification import Verification, verification

log = logging.getLogger(__name__)

# Each try lists the whole source, so one that cannot succeed is not repeated soon.
_TRY_AGAIN_SECONDS = 600.0


def resync(job: Job) -> int:
    """Its progress is in the job's row, so a second call goes on where the first was stopped."""
    # While this connection is open, running services leave the end of the resync to this command.
    with Database(job.outbox, _connection_name(job)) as database:
        with database.connection():
            pass
        return launch(
            [job],
            "resync",
            once=True,
            begin=_begin,
            finish=finish_resync,
        )


def _connection_name(job: Job) -> str:
    checksum = zlib.crc32(f"{job.outbox.schema} {job.name}".encode())
    return f"rowcast resync {checksum:08x}"


def _begin(review: Review, database: Database) -> None:
    job = review.job
    ensure_current(database)
    permit = review.admit_source(database)
    review.resync_has_begun()
    state = job_state(database, job.name)
    if state.resync and state.resync == state.mappings and state.halted_by != "source":
        log.info("Job %s: going on with the resync that was begun.", job.name)
        return
    with database.transaction():
        database.run("begin_resync", job=job.name)
        restart_feed(database, permit, "resync")
        # Every document is about to be written again anyway.
        database.run("cancel_backfill", job=job.name)
        database.run("forget_databases", job=job.name)


def finish_resync(review: Review) -> None:
    """If one is under way. The source must have been read to its end."""
    job = review.job
    # Someone who has said yes at the start may have gone away since.
    guard = ScriptGuard(force=True) if review.was_confirmed else guard_for(job)
    with Database(job.outbox) as database:
        for line in _finish(job, database, guard):
            print(line)


def _finish(
    job: Job, database: Database, guard: Guard, service_stop: Cancellation | None = None
) -> list[str]:
    """Returns lines for the user."""
    if job.relay is None:
        return []
    state = job_state(database, job.name)
    if not state.resync:
        return []
    with verification(
        job, database, deep=False, service_stop=service_stop, watermark=state.watermark
    ) as found:
        extra = found.findings.count("extra")
        rewound_feed = None
        try:
            if extra or found.findings.count("unwritten"):
                repair = found.mend(["extra", "unwritten"], guard, Plan(job.name), may_go_back=True)
                rewound_feed = repair.rewound_feed
            _refuse_if_any_may_remain(found)
        except Outage:
            raise
        except RowcastError as error:
            message = f"`rowcast resync` is not finished. {error}"
            if service_stop and isinstance(error, PlanRefused):
                message += ". If the source is the right one, run `rowcast resync --force`."
            raise RowcastError(message) from None
    database.run("end_resync", job=job.name, resync=state.resync)
    lines = [f"Resync of {job.name} is done. No longer at the source, and removed: {extra:,}."]
    if rewound_feed:
        lines.append(REWOUND[rewound_feed])
    return lines


def _refuse_if_any_may_remain(found: Verification) -> None:
    unwritten = found.findings.count("unwritten")
    if unwritten:
        raise RowcastError(f"{unwritten:,} could not be written again; see `rowcast verify`.")
    left = found.findings.count("extra")
    if left:
        raise RowcastError(f"{left:,} could not be removed; see `rowcast verify`.")
    if found.listing.unreadable:
        raise RowcastError(f"The job {describe_failing(found.listing.unreadable)}")


class ResyncFinisher(Task):
    """Lets a service end a resync whose command was stopped. That takes long, so it has a thread."""

    def __init__(self, job: Job) -> None:
        super().__init__(job.applier.intervals.job_state)
        self._job = job
        self._not_before = 0.0
        self._stop = Cancellation()
        self._thread: threading.Thread | None = None

    def is_wanted(self, session: Session) -> bool:
        state = session.state
        return bool(state.resync) and state.caught_up and not (state.rereading or state.halted)

    def run_once(self, session: Session) -> None:
        if time.monotonic() >= self._not_before and session.claims.drained():
            self._not_before = float("inf")
            self._thread = threading.Thread(target=self._run, name="resync", daemon=True)
            self._thread.start()

    def close(self) -> None:
        self._stop.set()
        if self._thread:
            join_cancelled([self._thread])

    def _run(self) -> None:
        job = self._job
        pause = job.applier.intervals.resync_check
        with suppress(Outage, Cancelled), Database(job.outbox) as database:
            try:
                if not database.value("resync_command_runs", name=_connection_name(job)):
                    for line in _finish(job, database, UnattendedGuard(), self._stop):
                        log.info("%s", line)
            except RowcastError as error:
                log.warning("Job %s: %s", job.name, error)
                if isinstance(error, Outage):
                    pause = job.applier.retry.backoff_max_seconds
                else:
                    pause = _TRY_AGAIN_SECONDS
                    database.run("warn_of_resync", job=job.name, warning=str(error))
        self._not_before = time.monotonic() + pause
