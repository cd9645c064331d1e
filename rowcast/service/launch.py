"""Runs jobs: checks them, starts their processes, and prints a summary at the end."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from multiprocessing import RawValue
from pathlib import Path

from applier.engines.errors import Conflict, LockWait
from applier.mapping.files.mapping_set import MappingSet
from applier.publisher.requests import Requests
from applier.target import MissingTables, Target
from applier.upkeep import prepare
from outbox.common.errors import DocumentError, Halt, Outage, Refused, UsageError
from outbox.database import Database
from outbox.jobs import halt, job_state
from outbox.migrate import ensure_current
from rowcast.config.jobs import Job, refuse_overlaps
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.outboxes import by_outbox, embedded_server
from rowcast.service.node_process import Assignment
from rowcast.service.summary import Progress
from rowcast.service.supervisor import Supervisor
from rowcast.status.report import lasting_problems
from rowcast.terminal.meter import Meter

log = logging.getLogger(__name__)

FINISHED_WITH_FAILURES = 3


def load_mappings(job: Job) -> MappingSet:
    mappings = job.applier.load_mappings()
    if job.applier.http:
        Requests(job.applier, mappings)
    for warning in mappings.warnings:
        log.warning("%s", warning)
    return mappings


def launch(
    jobs: Sequence[Job],
    *,
    relays: bool,
    applies: bool,
    once: bool,
    quiet: bool = False,
    finish: Callable[[Job], None] = lambda _: None,
) -> int:
    """`finish` is called for each job at the end of a run that has caught up and drained."""
    fed = [job for job in jobs if job.relay] if relays else []
    if not applies and not fed:
        raise UsageError(
            "There is no source to read. Give --source URL, or gateway.url in --config."
        )
    if (
        relays
        and not fed
        and all(job.embedded_target for job in jobs)
        and not EmbeddedPostgres().exists
    ):
        raise UsageError(
            "Nothing to do. Give --source URL or --config FILE, or try `rowcast demo`."
        )
    once = once or (
        bool(fed) and all(job.relay and isinstance(job.relay.source, Path) for job in jobs)
    )
    mappings = {job.name: load_mappings(job) for job in jobs if applies}
    targets = {
        job.name: Target(job.applier, mappings[job.name])
        for job in jobs
        if applies and not job.applier.http
    }
    refuse_overlaps(
        {name: (target.settings.target, target.table_names) for name, target in targets.items()}
    )

    embedded = any(job.embedded_outbox or (applies and job.embedded_target) for job in jobs)
    with embedded_server(embedded, create=True):
        if embedded and not quiet:
            log.info(
                "Embedded Postgres is in %s. Connect with `rowcast sql`, or while",
                EmbeddedPostgres().folder,
            )
            log.info("Rowcast runs with: psql '%s'", EmbeddedPostgres().url)
        backlog = sum(
            _prepare(job, targets.get(job.name), once=once, alone=len(jobs) == 1) for job in jobs
        )
        assignments = _assignments(jobs if applies else [], fed, mappings, once=once)
        with Meter("changes") as meter, _metrics(jobs, assignments) as extra:
            progress = Progress(assignments, backlog, meter)
            supervisor = Supervisor([*assignments, *extra], progress.tick)
            supervisor.run()
        outcome, remarks = _outcome(jobs, applies=applies)
        if not quiet:
            print(progress.summary(), *remarks, sep="\n")
        if supervisor.status or not once:
            return supervisor.status
        if supervisor.interrupted or outcome == 1:
            return 1
        for job in jobs:
            finish(job)
    return outcome


def _assignments(
    jobs: Sequence[Job], fed: Sequence[Job], mappings: Mapping[str, MappingSet], *, once: bool
) -> list[Assignment]:
    feed_ended = RawValue("b", not fed) if once else None
    assignments = [Assignment("relay", fed, {}, feed_ended)] if fed else []
    for number in range(max((job.workers for job in jobs), default=0)):
        own = [job for job in jobs if number < job.workers]
        assignments.append(Assignment("applier", own, mappings, feed_ended))
    return assignments


@contextmanager
def _metrics(jobs: Sequence[Job], assignments: Sequence[Assignment]) -> Iterator[list[Assignment]]:
    settings = next((job.metrics for job in jobs if job.metrics.enabled), None)
    if settings is None:
        yield []
        return
    from rowcast.service.metrics import Collector, MetricsServer

    with MetricsServer(settings, Collector(jobs, assignments)) as server:
        log.info("Metrics are at http://%s:%d/metrics", settings.host, server.server_port)
        yield [Assignment("metrics", [], {}, None, server.serve_forever)]


def _prepare(job: Job, target: Target | None, *, once: bool, alone: bool) -> int:
    """Find mistakes before anything starts, and return the backlog.

    An outage is not reported here: the processes meet it again, and wait for its end.
    """
    with Database(job.outbox) as database:
        try:
            ensure_current(database)
            if target:
                with closing(target):
                    audit = prepare(target, database, "start-up")
                    if not job_state(database, job.name).halted:
                        audit.check([])
                for warning in target.warnings:
                    log.warning("%s", warning)
            if (state := job_state(database, job.name)).halted:
                log.error("Job %s is halted: %s", job.name, state.reason)
            return int(database.value("count_waiting", job=job.name))
        except Halt as cause:
            halt(database, job.name, cause)
        except Refused:
            if alone:
                raise
        except MissingTables:
            if once:
                raise
        except (Outage, LockWait, Conflict, DocumentError):
            pass
    return 0


def _outcome(jobs: Sequence[Job], *, applies: bool) -> tuple[int, list[str]]:
    """The exit status that the jobs' state calls for, and what needs attention."""
    states = []
    for settings, group in by_outbox(jobs):
        with suppress(Outage), Database(settings) as database:
            states += [
                state for job in group for state in database.records("job_status", job=job.name)
            ]
    remarks = [
        f"Job {state['job']} {problem}" for state in states for problem in lasting_problems(state)
    ]
    if any(state["state"] == "halted" for state in states):
        return 1, remarks
    failures = applies and any(state["failed"] for state in states)
    return FINISHED_WITH_FAILURES if failures else 0, remarks
