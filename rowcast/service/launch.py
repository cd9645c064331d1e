"""Runs jobs: checks them, starts their processes, and prints a summary at the end."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import RawValue
from pathlib import Path
from typing import Literal

from applier.versions.offered import OfferedMappings
from outbox.common.errors import Outage, UsageError
from outbox.database import Database
from rowcast.config.jobs import Job
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.lookup import offer_of
from rowcast.outboxes import by_outbox, embedded_server
from rowcast.service.node_process import Assignment, Finisher
from rowcast.service.start_up import StartUp, check_files
from rowcast.service.summary import Progress
from rowcast.service.supervisor import Supervisor
from rowcast.status.condition import Record
from rowcast.status.report import lasting_problems
from rowcast.status.unmapped import job_notices
from rowcast.terminal.logs import printable
from rowcast.terminal.meter import Meter

log = logging.getLogger(__name__)

FINISHED_WITH_FAILURES = 3

# A repair only drains the outbox, in silence and with the mappings that the job has.
Command = Literal["run", "relay", "apply", "resync", "repair"]


def launch(
    jobs: Sequence[Job],
    command: Command,
    *,
    once: bool,
    begin: Callable[[Job, Database], None] | None = None,
    finish: Callable[[Job], None] = lambda _: None,
    resync_finisher: Finisher | None = None,
) -> int:
    """Returns the exit status.

    `begin` is called for each job before the processes start, and `finish` at the end of a run
    that has caught up and drained.
    """
    relays, applies, quiet = (
        command not in ("apply", "repair"),
        command != "relay",
        command == "repair",
    )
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
    offers = {job.name: offer_of(job, command) for job in jobs if applies}
    if quiet:
        for offer in offers.values():
            offer.withdraw()
    elif applies:
        check_files(jobs)

    embedded = any(job.embedded_outbox or (applies and job.embedded_target) for job in jobs)
    with embedded_server(embedded, create=True):
        if embedded and not quiet:
            log.info(
                "Embedded Postgres is in %s. Connect with `rowcast sql`, or while",
                EmbeddedPostgres().folder,
            )
            log.info("Rowcast runs with: psql '%s'", EmbeddedPostgres().url)
        start_up = StartUp(command, once=once, alone=len(jobs) == 1, quiet=quiet, begin=begin)
        backlog = sum(start_up.prepare(job, offers.get(job.name)) for job in jobs)
        assignments = _assignments(jobs if applies else [], fed, offers, once=once)
        if applies and not once:
            assignments[bool(fed)].resync_finisher = resync_finisher
        with Meter("changes") as meter, _metrics(jobs, assignments) as extra:
            progress = Progress(assignments, backlog, meter)
            revive = [EmbeddedPostgres().restart_if_dead] if embedded else []
            # The first relay process has its own copy by then.
            forget_pages = [job.first_pages.clear for job in fed if job.first_pages]
            awaited: set[tuple[str, int]] = set()
            while True:
                supervisor = Supervisor(
                    [*assignments, *extra], [progress.tick, *revive, *forget_pages]
                )
                supervisor.run()
                states = _states(jobs)
                backfills = _backfills(states, fed) if applies else set()
                if supervisor.status or supervisor.interrupted or not once or backfills <= awaited:
                    break
                # Growth has begun a backfill since the relay finished.
                awaited, assignments[0].feed_ended.value = backfills, False
        outcome, remarks = _outcome(
            states, backfilling=bool(backfills), relays=relays, applies=applies
        )
        if once and supervisor.interrupted:
            remarks.append("Interrupted before the end. Run it again, and it goes on from here.")
        if not quiet:
            print(progress.summary(failed=bool(supervisor.status)), *remarks, sep="\n")
        if supervisor.status or not once:
            return supervisor.status
        if supervisor.interrupted or backfills or any(s["state"] == "halted" for s in states):
            return 1
        for job in jobs:
            finish(job)
    return outcome


def _assignments(
    jobs: Sequence[Job], fed: Sequence[Job], offers: Mapping[str, OfferedMappings], *, once: bool
) -> list[Assignment]:
    feed_ended = RawValue("b", not fed) if once else None
    assignments = [Assignment("relay", fed, offers, feed_ended)] if fed else []
    for number in range(max((job.workers for job in jobs), default=0)):
        own = [job for job in jobs if number < job.workers]
        assignments.append(Assignment("applier", own, offers, feed_ended))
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


def _states(jobs: Sequence[Job]) -> list[Record]:
    states = []
    for settings, group in by_outbox(jobs):
        with suppress(Outage), Database(settings) as database:
            states += [
                state for job in group for state in database.records("job_status", job=job.name)
            ]
    return states


def _backfills(states: Sequence[Record], fed: Sequence[Job]) -> set[tuple[str, int]]:
    """The job and version of each backfill that is under way, and that this command could finish."""
    names = {job.name for job in fed if job.relay and not isinstance(job.relay.source, Path)}
    running = (state for state in states if state["job"] in names and state["state"] == "running")
    return {(state["job"], state["backfill"]["version"]) for state in running if state["backfill"]}


def _outcome(
    states: Sequence[Record], *, backfilling: bool, relays: bool, applies: bool
) -> tuple[int, list[str]]:
    """The exit status that the jobs' state calls for, and what needs attention."""
    remarks = [
        f"Job {state['job']} {problem}" for state in states for problem in lasting_problems(state)
    ]
    remarks += [printable(text) for state in states if applies for text in job_notices(state)]
    unread = relays and any((state["databases"] or {}).get("failing") for state in states)
    if backfilling or unread or any(state["state"] == "halted" for state in states):
        return 1, remarks
    failures = applies and any(state["failed"] for state in states)
    return FINISHED_WITH_FAILURES if failures else 0, remarks
