"""What a command does for each job before its nodes start: says what it uses, and checks it."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

from applier.bound_mappings import MissingTables
from applier.engines.errors import Conflict, LockWait
from applier.schema_changes.pushing import look_up
from outbox.common.errors import (
    Denied,
    DocumentError,
    Halt,
    Outage,
    Refused,
    RowcastError,
    UsageError,
)
from outbox.database import Database
from outbox.jobs import JobState, halt, job_state, leaving_no_unused_job
from outbox.migrate import ensure_current
from rowcast.config.jobs import Job, refuse_overlaps
from rowcast.lookup import describe
from rowcast.plans.review import Review
from rowcast.service.assignments import CommandMode
from rowcast.service.roles import RELAY, writer_for

log = logging.getLogger(__name__)

# What a command does for a job just before the nodes start.
Begin = Callable[[Review, Database], None]


def check_files(jobs: Sequence[Job]) -> None:
    """Find the mistakes in mapping files that show without any server."""
    tables = {}
    for job in jobs:
        if not job.applier.mappings_only_to_start:
            filled = writer_for(job).check(job, job.applier.load_mappings())
            tables[job.name] = job.applier.target, filled
    refuse_overlaps(tables)


class StartUp:
    """Prepares jobs. An outage is not reported here: the nodes meet it again, and wait."""

    def __init__(self, mode: CommandMode, *, alone: bool, begin: Begin | None) -> None:
        """A job is `alone` if the command has no other, which its failure would hold up."""
        self._mode = mode
        self._alone = alone
        self._begin = begin

    def review(self, review: Review) -> None:
        """Put the job's plan before the guard. If it cannot be made now, the nodes make it."""
        with Database(review.job.outbox) as database:
            try:
                ensure_current(database)
                review.at_start(database)
            except (Outage, MissingTables, LockWait, Conflict, DocumentError):
                pass
            except RowcastError as error:
                if self._alone or isinstance(error, UsageError):
                    raise

    def prepare(self, review: Review) -> int:
        """Returns the job's backlog."""
        job = review.job
        with Database(job.outbox) as database:
            prepared = self._try(review, database)
            if self._begin:
                self._begin(review, database)
            if prepared:
                with suppress(Outage):
                    state = job_state(database, job.name)
                    if state.halted:
                        log.error("Job %s %s", job.name, state.why_it_rests)
                    return int(database.value("count_waiting", job=job.name))
        return 0

    def _try(self, review: Review, database: Database) -> bool:
        """False if something is in the way that the nodes will wait for."""
        try:
            self._prepare(review, database)
            return True
        except Halt as cause:
            halt(database, review.job.name, cause)
        except (Outage, MissingTables, LockWait, Conflict, DocumentError) as error:
            if self._ends_the_command(error):
                raise
        return False

    def _ends_the_command(self, error: Exception) -> bool:
        if isinstance(error, Refused):
            return self._alone
        if isinstance(error, Denied):
            return self._alone and self._mode.once
        return isinstance(error, MissingTables) and self._mode.once

    def _prepare(self, review: Review, database: Database) -> None:
        job = review.job
        try:
            ensure_current(database)
        except Outage:
            mappings = str(job.applier.mappings or "those that the job has stored")
            self._announce(job, mappings if review.push else None)
            raise
        with leaving_no_unused_job(database, job.name):
            state = job_state(database, job.name)
            if RELAY.takes(job):
                RELAY.prepare(job, database, state)
            else:
                self._refuse_forgotten_source(job, state)
            self._prepare_target(review, database, state)

    def _prepare_target(self, review: Review, database: Database, state: JobState) -> None:
        job = review.job
        if review.push is None:
            self._announce(job, None)
            return
        versions, content = look_up(database, job.applier, review.push.offered, state.mappings)
        self._announce(job, describe(job, versions, content))
        for warning in versions.current.mappings.warnings:
            log.warning("%s", warning)
        database.run("note_has_tables", job=job.name, has_tables=job.applier.has_tables)
        writer_for(job).prepare(job, database, state, review.push)

    def _refuse_forgotten_source(self, job: Job, state: JobState) -> None:
        if self._mode.command != "run" or not state.source:
            return
        message = (
            f'The job "{job.name}" reads {state.source}, and this command has no source. Give it '
            "with --source, or use `rowcast apply` to write only what is in the outbox."
        )
        if self._mode.once:
            raise UsageError(message)
        log.warning("%s", message)

    def _announce(self, job: Job, mappings: str | None) -> None:
        """Log what the job reads. With `mappings`, also those and where it writes."""
        if self._mode.is_repair:
            return
        source = "its outbox"
        if job.relay and self._mode.relays:
            source = str(job.relay.source)
        log.info("Job %s: source: %s", job.name, source)
        if mappings:
            log.info("Job %s: mappings: %s", job.name, mappings)
            log.info("Job %s: target: %s", job.name, writer_for(job).describe_target(job))
