"""Runs jobs: checks them, starts their nodes, and prints a summary at the end."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

from applier.versions.offered import OfferedMappings
from outbox.common.errors import Outage, UsageError
from outbox.database import Database
from rowcast.config.jobs import Job
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.outboxes import by_outbox, embedded_server
from rowcast.plans.of_source import Use
from rowcast.plans.review import Review
from rowcast.service.assignments import Command, CommandMode, FeedEnd, ServiceTasks, share_out
from rowcast.service.hosts import Host, current_host
from rowcast.service.roles import METRICS, RELAY
from rowcast.service.start_up import Begin, StartUp, check_files
from rowcast.service.summary import RunProgress, remarks, status_when_drained
from rowcast.service.supervisor import Supervisor
from rowcast.status.condition import read_job_facts
from rowcast.status.records import JobFacts
from rowcast.terminal.meter import Meter

log = logging.getLogger(__name__)


def launch(
    jobs: Sequence[Job],
    command: Command,
    *,
    once: bool,
    begin: Begin | None = None,
    finish: Callable[[Review], None] | None = None,
    service_tasks: ServiceTasks | None = None,
) -> int:
    """Returns the exit status. The nodes are processes, unless `hosts.hosted_by` says otherwise.

    `begin` is called for each job before the nodes start, and `finish` at the end of a run that
    has caught up and drained. A service runs the `service_tasks` instead.
    """
    host = current_host()
    run = _Run([host.adapt(job) for job in jobs], command, host, once=once)
    run.refuse_if_idle()
    reviews = run.reviews()
    with run.embedded_postgres():
        backlog = run.prepare(reviews, begin)
        ending = run.supervise(reviews, backlog, service_tasks)
        run.report(ending)
        if ending.status or not run.mode.once:
            return ending.status
        if ending.has_work_left:
            return 1
        if finish:
            for review in reviews.values():
                finish(review)
    return status_when_drained(ending.jobs, run.mode)


class _RunningBackfill(NamedTuple):
    job: str
    version: int


@dataclass(frozen=True)
class _Ending:
    """How things stood when the nodes had ended."""

    # The highest exit status among the nodes.
    status: int
    interrupted: bool
    jobs: list[JobFacts]
    backfills: set[_RunningBackfill]
    progress: RunProgress

    @property
    def has_work_left(self) -> bool:
        if self.interrupted or self.backfills:
            return True
        return any(job.halted for job in self.jobs)


class _Run:
    """The steps of `launch`."""

    def __init__(self, jobs: Sequence[Job], command: Command, host: Host, *, once: bool) -> None:
        self._jobs = jobs
        self._host = host
        self.mode = CommandMode(command, once)
        self._relayed = [job for job in jobs if self.mode.relays and RELAY.takes(job)]
        self._applied = jobs if self.mode.applies else []
        if self._reads_only_files():
            self.mode = CommandMode(command, once=True)
        self._needs_embedded = any(job.embedded_outbox for job in jobs) or any(
            job.embedded_target for job in self._applied
        )

    def _reads_only_files(self) -> bool:
        files = [job for job in self._relayed if not RELAY.has_feed(job)]
        return bool(files) and len(files) == len(self._jobs)

    def refuse_if_idle(self) -> None:
        if self._relayed or not self.mode.relays:
            return
        if not self.mode.applies:
            raise UsageError(
                "There is no source to read. Give --source URL, or gateway.url in --config."
            )
        if all(job.embedded_target for job in self._jobs) and not EmbeddedPostgres().exists:
            raise UsageError(
                "Nothing to do. Give --source URL or --config FILE, or try `rowcast demo`."
            )

    def reviews(self) -> dict[str, Review]:
        """By job."""
        if not self.mode.is_repair:
            check_files(self._applied)
        use: Use | None = None
        if self.mode.relays:
            use = "resync" if self.mode.command == "resync" else "follow"
        reviews = {}
        for job in self._jobs:
            offered = None
            if self.mode.applies:
                offered = OfferedMappings(job.applier, by_starting_node=True)
                if self.mode.is_repair:
                    offered.withdraw()
            reviews[job.name] = Review(job, self.mode.command, use=use, offered=offered)
        return reviews

    @contextmanager
    def embedded_postgres(self) -> Iterator[None]:
        with embedded_server(self._needs_embedded, create=True):
            if self._needs_embedded and not self.mode.is_repair:
                embedded = EmbeddedPostgres()
                log.info(
                    "Embedded Postgres is in %s. Connect with `rowcast sql`, or while",
                    embedded.folder,
                )
                log.info("Rowcast runs with: psql '%s'", embedded.url)
            yield

    def prepare(self, reviews: dict[str, Review], begin: Begin | None) -> int:
        """Returns the backlog of all jobs."""
        start_up = StartUp(self.mode, alone=len(self._jobs) == 1, begin=begin)
        # If the guard refuses one job's plan, no other job has been touched.
        for review in reviews.values():
            start_up.review(review)
        return sum(start_up.prepare(review) for review in reviews.values())

    def supervise(
        self,
        reviews: dict[str, Review],
        backlog: int,
        service_tasks: ServiceTasks | None,
    ) -> _Ending:
        feed_end = None
        if self.mode.once:
            feed_end = FeedEnd(reached=not self._relayed)
            service_tasks = None
        workers = share_out(self._relayed, self._applied, reviews, feed_end, service_tasks)

        with Meter("changes") as meter, METRICS.prepare(self._jobs, workers) as servers:
            progress = RunProgress(workers, backlog, meter)
            on_tick = [progress.tick]
            if self._needs_embedded:
                on_tick.append(EmbeddedPostgres().restart_if_dead)
            awaited: set[_RunningBackfill] = set()
            while True:
                supervisor = Supervisor(self._host, workers + servers, on_tick)
                supervisor.run()
                ending = self._ending(supervisor, progress)
                if feed_end is None or ending.status or ending.interrupted:
                    return ending
                if ending.backfills <= awaited:
                    return ending
                # Growth has begun a backfill since the relay finished.
                awaited = ending.backfills
                feed_end.clear()

    def report(self, ending: _Ending) -> None:
        if self.mode.is_repair:
            return
        print(ending.progress.summary(failed=bool(ending.status)))
        for remark in remarks(ending.jobs, self.mode):
            print(remark)
        if self.mode.once and ending.interrupted:
            print("Interrupted before the end. Run it again, and it goes on from here.")

    def _ending(self, supervisor: Supervisor, progress: RunProgress) -> _Ending:
        statuses = _read_statuses(self._jobs)
        backfills = self._backfills(statuses)
        return _Ending(supervisor.status, supervisor.interrupted, statuses, backfills, progress)

    def _backfills(self, statuses: Sequence[JobFacts]) -> set[_RunningBackfill]:
        """Those that are under way, and that this command could finish."""
        if not self.mode.applies:
            return set()
        can_fetch = {job.name for job in self._relayed if RELAY.has_feed(job)}
        backfills = set()
        for status in statuses:
            if status.job in can_fetch and status.state == "running" and status.backfill:
                backfills.add(_RunningBackfill(status.job, status.backfill.version))
        return backfills


def _read_statuses(jobs: Sequence[Job]) -> list[JobFacts]:
    """The jobs of an outbox that fails are left out."""
    statuses = []
    for settings, group in by_outbox(jobs):
        with suppress(Outage), Database(settings) as database:
            found = []
            for job in group:
                found += read_job_facts(database, job.name)
            statuses += found
    return statuses
