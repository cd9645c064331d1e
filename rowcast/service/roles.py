"""The roles that the service plays for a job, and the registry that lists them.

To add a sort of target, write a `WriterRole` and put it into `WRITERS`.
"""

import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from applier.applier import Applier
from applier.connecting import connect
from applier.mapping.files.mapping_set import MappingSet
from applier.publisher.publisher import Publisher
from applier.publisher.requests import RequestBuilder
from applier.schema_changes.notices import notices
from applier.schema_changes.pushing import Push
from applier.session import RecentWrites
from applier.target import Target
from applier.tasks.audit import Audit
from applier.writing.preview import Preview, as_claimed
from outbox.changes import Claimed
from outbox.common.counters import Counters
from outbox.common.pools import SharedPool
from outbox.database import Database
from outbox.databases import settle_naming
from outbox.jobs import JobState
from outbox.nodes import Node
from relay.interface import ReadOptions, ResumePoint
from relay.relay import Relay
from relay.settings import RelaySettings
from relay.sources import source_for
from rowcast.config.jobs import Job
from rowcast.plans.review import Review
from rowcast.service.assignments import (
    APPLIER_NODE,
    METRICS_NODE,
    RELAY_NODE,
    Assignment,
    NodeType,
)

log = logging.getLogger(__name__)

# Gives the SQL, or the HTTP request, for a change as lines.
Describer = Callable[[Claimed], list[str]]


@dataclass(frozen=True)
class JobOnNode:
    """What a job's loop is built from."""

    job: Job
    assignment: Assignment
    node: Node
    stop: threading.Event
    target_pool: SharedPool

    @property
    def counters(self) -> Counters:
        return self.assignment.counters[self.job.name]

    @property
    def review(self) -> Review:
        return self.assignment.reviews[self.job.name]

    @property
    def push(self) -> Push:
        assert self.review.push
        return self.review.push

    @property
    def feed_ended(self) -> Callable[[], bool] | None:
        feed_end = self.assignment.feed_end
        return feed_end.is_reached if feed_end else None


class JobLoop(NamedTuple):
    run: Callable[[], None]
    # If it waits for rows, setting this makes it look at once.
    wake: threading.Event | None = None


class Role(ABC):
    # The nodes that play it. This also says how their connections are pooled.
    node_type: ClassVar[NodeType]

    @abstractmethod
    def takes(self, job: Job) -> bool:
        """Whether the job's settings call for this role."""


class JobRole(Role):
    """A role that has a loop for each job."""

    @abstractmethod
    def build(self, place: JobOnNode) -> JobLoop: ...


class RelayRole(JobRole):
    """Reads the source into the outbox."""

    node_type = RELAY_NODE

    def takes(self, job: Job) -> bool:
        return job.relay is not None

    def has_feed(self, job: Job) -> bool:
        """False for a file, which is read whole."""
        return source_for(self._settings(job)).has_feed

    def prepare(self, job: Job, database: Database, state: JobState) -> None:
        settle_naming(database, job.name, self._settings(job).naming)
        if self._was_halted_by_a_wrong_address(job, state):
            database.run("clear_source_halt", job=job.name, halted_source=state.halted_source)
            log.info("Job %s: the source has another address now, so it is tried.", job.name)

    def dry_run(self, job: Job, start: ResumePoint) -> Iterator[Claimed]:
        """The changes that it would put into the outbox."""
        settings = self._settings(job)
        for page in source_for(settings).pages(start, ReadOptions()):
            for change in page.changes:
                if not (change.removed and settings.ignore_remove):
                    yield as_claimed(change)

    def build(self, place: JobOnNode) -> JobLoop:
        job = place.job
        relay = Relay(
            self._settings(job),
            place.node,
            place.counters,
            place.stop,
            place.review.admit_source,
            once=place.assignment.once,
            awaits_backfill=place.review.push is not None,
            first_pages=job.first_pages,
        )
        return JobLoop(relay.run)

    def _was_halted_by_a_wrong_address(self, job: Job, state: JobState) -> bool:
        """The relay checks the new address as it did the old. A halt at the usual one needs a resync."""
        if state.halted_by != "source" or not self.has_feed(job):
            return False
        if state.halted_source is None:
            return True
        return state.halted_source not in (str(self._settings(job).source), state.source)

    def _settings(self, job: Job) -> RelaySettings:
        assert job.relay
        return job.relay


class WriterRole(JobRole):
    """Takes rows from the outbox to a target. Every job has exactly one such role."""

    node_type = APPLIER_NODE

    @abstractmethod
    def describe_target(self, job: Job) -> str: ...

    @abstractmethod
    def check(self, job: Job, mappings: MappingSet) -> list[str]:
        """Raise for a mistake that shows without any server. Returns the tables that it would fill."""

    @abstractmethod
    def prepare(self, job: Job, database: Database, state: JobState, push: Push) -> None:
        """Make the target ready, before any node starts."""

    @abstractmethod
    def dry_run(self, job: Job, mappings: MappingSet, *, live: bool) -> Describer:
        """With `live`, it may read the target."""


class ApplierRole(WriterRole):
    """Writes to tables."""

    def takes(self, job: Job) -> bool:
        return job.applier.has_tables

    def describe_target(self, job: Job) -> str:
        if job.embedded_target:
            return "the embedded Postgres"
        return str(job.applier.target)

    def check(self, job: Job, mappings: MappingSet) -> list[str]:
        return Target(job.applier).full_names(mappings)

    def prepare(self, job: Job, database: Database, state: JobState, push: Push) -> None:
        with closing(Target(job.applier)) as target:
            bound = connect(target, database, "start-up", push)
            for warning in bound.warnings + notices(target, bound.versions):
                log.warning("%s", warning)
            if not state.halted:
                Audit(target, database).check(bound, RecentWrites())

    def dry_run(self, job: Job, mappings: MappingSet, *, live: bool) -> Describer:
        preview = Preview(job.applier, mappings, live=live)

        def describe(change: Claimed) -> list[str]:
            return [statement.script for statement in preview.statements(preview.map(change))]

        return describe

    def build(self, place: JobOnNode) -> JobLoop:
        job = place.job
        more_tasks = []
        if place.assignment.service_tasks:
            more_tasks = place.assignment.service_tasks(job, place.node.id)
        applier = Applier(
            Target(job.applier, pool=place.target_pool),
            place.node,
            place.counters,
            place.stop,
            place.push,
            place.feed_ended,
            more_tasks,
        )
        return JobLoop(applier.run, applier.wake)


class PublisherRole(WriterRole):
    """Sends HTTP requests."""

    def takes(self, job: Job) -> bool:
        return not job.applier.has_tables

    def describe_target(self, job: Job) -> str:
        return str(job.applier.http)

    def check(self, job: Job, mappings: MappingSet) -> list[str]:
        RequestBuilder(job.applier, mappings)
        return []

    def prepare(self, job: Job, database: Database, state: JobState, push: Push) -> None:
        """A receiver is first heard from when there is something to send."""

    def dry_run(self, job: Job, mappings: MappingSet, *, live: bool) -> Describer:
        requests = RequestBuilder(job.applier, mappings)

        def describe(change: Claimed) -> list[str]:
            request = requests.request(change, None)
            if not request:
                return []
            # The query often holds a key.
            address, _, _ = request.url.partition("?")
            body = request.body or b""
            return [f"{request.method} {address}", body.decode()]

        return describe

    def build(self, place: JobOnNode) -> JobLoop:
        publisher = Publisher(
            place.job.applier,
            place.push,
            place.node,
            place.counters,
            place.stop,
            place.feed_ended,
        )
        return JobLoop(publisher.run, publisher.wake)


class MetricsRole(Role):
    """Serves the metrics and health checks of all jobs together."""

    node_type = METRICS_NODE

    def takes(self, job: Job) -> bool:
        return job.metrics.enabled

    @contextmanager
    def prepare(
        self, jobs: Sequence[Job], observed: Sequence[Assignment]
    ) -> Iterator[list[Assignment]]:
        """Hold the port of the first job that wants metrics. Yields its node's work, if any does."""
        wanting = [job for job in jobs if self.takes(job)]
        if not wanting:
            yield []
            return
        from rowcast.service.metrics import Collector, MetricsServer

        settings = wanting[0].metrics
        with MetricsServer(settings, Collector(jobs, observed)) as server:
            log.info("Metrics are at http://%s:%d/metrics", settings.host, server.server_port)
            yield [Assignment(self.node_type, server=server)]


RELAY = RelayRole()
WRITERS = (ApplierRole(), PublisherRole())
METRICS = MetricsRole()
ROLES: tuple[Role, ...] = (RELAY, *WRITERS, METRICS)


def writer_for(job: Job) -> WriterRole:
    return next(role for role in WRITERS if role.takes(job))


def role_on(node_type: NodeType, job: Job) -> JobRole:
    """The role that such a node plays for the job."""
    for role in ROLES:
        if isinstance(role, JobRole) and role.node_type is node_type and role.takes(job):
            return role
    raise LookupError(f"A {node_type.name} node has no role for the job {job.name}.")
