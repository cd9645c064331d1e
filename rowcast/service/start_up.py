"""What a command does for each job before its processes start: says what it uses, and checks it."""

import logging
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

from applier.bound_mappings import MissingTables
from applier.connecting import connect
from applier.engines.errors import Conflict, LockWait
from applier.publisher.requests import Requests
from applier.rollout.column_changes import notices
from applier.rollout.versions import look_up
from applier.session import RecentWrites
from applier.target import Target
from applier.tasks.audit import Audit
from applier.versions.offered import OfferedMappings
from outbox.common.errors import Denied, DocumentError, Halt, Outage, Refused, UsageError
from outbox.database import Database
from outbox.databases import settle_naming
from outbox.jobs import JobState, halt, job_state
from outbox.migrate import ensure_current
from relay.settings import RelaySettings, ServerSettings
from rowcast.config.jobs import Job, refuse_overlaps
from rowcast.lookup import describe

log = logging.getLogger(__name__)


def check_files(jobs: Sequence[Job]) -> None:
    """Find the mistakes in mapping files that show without any server."""
    tables = {}
    for job in (job for job in jobs if not job.applier.mappings_only_to_start):
        mappings = job.applier.load_mappings()
        if job.applier.http:
            Requests(job.applier, mappings)
        else:
            tables[job.name] = job.applier.target, Target(job.applier).full_names(mappings)
    refuse_overlaps(tables)


def _was_halted_by_a_wrong_address(relay: RelaySettings, state: JobState) -> bool:
    """The relay checks the new address as it did the old. A halt at the usual one needs a resync."""
    if state.halted_by != "source" or not isinstance(relay.source, ServerSettings):
        return False
    return state.halted_source is None or state.halted_source not in (
        str(relay.source),
        state.source,
    )


class StartUp:
    """Prepares jobs. An outage is not reported here: the processes meet it again, and wait."""

    def __init__(
        self,
        command: str,
        *,
        once: bool,
        alone: bool,
        quiet: bool,
        begin: Callable[[Job, Database], None] | None,
    ) -> None:
        self._command, self._begin = command, begin
        self._once, self._alone, self._quiet = once, alone, quiet

    def prepare(self, job: Job, offer: OfferedMappings | None) -> int:
        """Returns the job's backlog. Without an `offer`, the target is left alone."""
        with Database(job.outbox) as database:
            prepared = self._try(job, database, offer)
            if self._begin:
                self._begin(job, database)
            with suppress(Outage):
                if prepared and (state := job_state(database, job.name)).halted:
                    log.error("Job %s %s", job.name, state.why_it_rests)
                return int(database.value("count_waiting", job=job.name)) if prepared else 0
        return 0

    def _try(self, job: Job, database: Database, offer: OfferedMappings | None) -> bool:
        """False if something is in the way that the processes will wait for."""
        try:
            self._prepare(job, database, offer)
            return True
        except Halt as cause:
            halt(database, job.name, cause)
        except Refused:
            if self._alone:
                raise
        except Denied:
            if self._alone and self._once:
                raise
        except MissingTables:
            if self._once:
                raise
        except (Outage, LockWait, Conflict, DocumentError):
            pass
        return False

    def _prepare(self, job: Job, database: Database, offer: OfferedMappings | None) -> None:
        try:
            ensure_current(database)
            state = job_state(database, job.name)
        except Outage:
            mappings = str(job.applier.mappings or "those that the job has stored")
            self._say(job, mappings if offer else None)
            raise
        self._refuse_forgotten_source(job, state)
        if job.relay:
            settle_naming(database, job.name, job.relay.naming)
            if _was_halted_by_a_wrong_address(job.relay, state):
                database.run("clear_source_halt", job=job.name, halted_source=state.halted_source)
                log.info("Job %s: the source has another address now, so it is tried.", job.name)
        if offer:
            history, content = look_up(database, job.applier, offer, state.mappings)
            self._say(job, describe(job, history, content))
            for warning in history.current.mappings.warnings:
                log.warning("%s", warning)
            if not job.applier.http:
                self._prepare_target(job, database, offer, halted=state.halted)
        else:
            self._say(job, None)

    def _prepare_target(
        self, job: Job, database: Database, offer: OfferedMappings, *, halted: bool
    ) -> None:
        with closing(Target(job.applier)) as target:
            bound = connect(target, database, "start-up", offer)
            for warning in bound.warnings + notices(target, bound.versions):
                log.warning("%s", warning)
            if not halted:
                Audit(target, database).check(bound, RecentWrites())

    def _refuse_forgotten_source(self, job: Job, state: JobState) -> None:
        if self._command != "run" or job.relay or not state.source:
            return
        message = (
            f'The job "{job.name}" reads {state.source}, and this command has no source. Give it '
            "with --source, or use `rowcast apply` to write only what is in the outbox."
        )
        if self._once:
            raise UsageError(message)
        log.warning("%s", message)

    def _say(self, job: Job, mappings: str | None) -> None:
        if self._quiet:
            return
        reads = job.relay and self._command != "apply"
        log.info(
            "Job %s: source: %s",
            job.name,
            job.relay.source if job.relay and reads else "its outbox",
        )
        if mappings:
            embedded = "the embedded Postgres" if job.embedded_target else None
            log.info("Job %s: mappings: %s", job.name, mappings)
            log.info(
                "Job %s: target: %s", job.name, job.applier.http or embedded or job.applier.target
            )
