"""Serves Prometheus metrics at `/metrics`, and health checks at `/healthz` and `/readyz`."""

import socket
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple, get_args

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from outbox.common.counters import BUCKET_SECONDS, Count, Counters, Histogram, totals
from outbox.common.errors import Outage, UsageError
from outbox.database import Database
from rowcast.config.jobs import Job
from rowcast.config.sections import Metrics
from rowcast.outboxes import by_outbox
from rowcast.service.assignments import APPLIER_NODE, RELAY_NODE, Assignment
from rowcast.status.condition import AT_REST, read_jobs
from rowcast.status.records import Condition, JobStatus, ProofStatus

_UNHEALTHY_SECONDS = 90


class _CounterMetric(NamedTuple):
    name: str
    help_text: str


class _HistogramMetric(NamedTuple):
    name: str
    help_text: str
    read: Callable[[Counters], Histogram]


class _GaugeMetric(NamedTuple):
    name: str
    help_text: str
    # None leaves the job out.
    read: Callable[[JobStatus], float | None]


def _proof_gauge(
    name: str, help_text: str, read: Callable[[ProofStatus], float | None]
) -> _GaugeMetric:
    return _GaugeMetric(name, help_text, lambda job: read(job.proof) if job.proof else None)


def _count_warnings(job: JobStatus) -> int:
    count = len(job.source_warnings)
    if job.databases:
        count += len(job.databases.gone) + len(job.databases.replaced)
    if job.warning:
        count += 1
    if job.mappings_changed:
        count += 1
    return count


def _backfill_remaining(job: JobStatus) -> int:
    if job.backfill is None:
        return 0
    return job.backfill.remaining or 0


_COUNTERS = {
    Count.CHANGES_READ: _CounterMetric("changes_read", "Changes read from the source."),
    Count.DOCUMENTS_WRITTEN: _CounterMetric(
        "documents_written", "Documents written to the target."
    ),
    Count.ROWS_WRITTEN: _CounterMetric("rows_written", "Rows inserted or updated."),
    Count.DELETES_FORWARDED: _CounterMetric("deletes_forwarded", "Tombstones applied."),
    Count.DELETES_IGNORED: _CounterMetric(
        "changes_deleted", "Tombstones and removals that were ignored."
    ),
    Count.SKIPPED: _CounterMetric("documents_skipped", "Unmatched documents that were skipped."),
    Count.BACKFILLED: _CounterMetric(
        "documents_backfilled", "Documents written again for newer mappings."
    ),
    Count.SUPERSEDED: _CounterMetric("changes_superseded", "Changes dropped for a newer one."),
    Count.FAILED: _CounterMetric("documents_failed", "Documents marked as failed."),
    Count.RETRIES: _CounterMetric("retries", "Documents delayed, and transactions repeated."),
    Count.CHARACTERS_REPLACED: _CounterMetric(
        "characters_replaced", "Characters written as U+FFFD."
    ),
}
_HISTOGRAMS = (
    _HistogramMetric(
        "batch_seconds",
        "From a claim until it is settled.",
        lambda counters: counters.batch_seconds,
    ),
    _HistogramMetric(
        "end_to_end_seconds",
        "From the outbox to the target's commit.",
        lambda counters: counters.end_to_end_seconds,
    ),
)
_GAUGES = (
    _GaugeMetric(
        "backlog",
        "Rows that are waiting, claimed or delayed.",
        lambda job: job.backlog,
    ),
    _GaugeMetric("failed_rows", "Changes that have failed.", lambda job: job.failed),
    _GaugeMetric(
        "oldest_row_age_seconds",
        "The age of the oldest row that has not failed.",
        lambda job: job.oldest_age_seconds or 0,
    ),
    _GaugeMetric(
        "source_pending",
        "Changes that the source says are still to be read.",
        lambda job: job.pending or 0,
    ),
    _GaugeMetric("halted", "1 while the job is halted.", lambda job: job.condition == "halted"),
    _GaugeMetric(
        "warnings", "Doubts about the source or the copy that do not halt the job.", _count_warnings
    ),
    _GaugeMetric(
        "databases_failing",
        "Databases that cannot be read, of a job that has many.",
        lambda job: len(job.failing_databases),
    ),
    _GaugeMetric(
        "unmapped_kept",
        "Paths whose values are kept as JSON, in no column.",
        lambda job: job.unmapped.kept if job.unmapped else 0,
    ),
    _GaugeMetric(
        "unmapped_left_out",
        "Paths whose values are left out of the target.",
        lambda job: job.unmapped.left_out if job.unmapped else 0,
    ),
    _GaugeMetric(
        "mappings_version",
        "The current version of the mappings.",
        lambda job: job.mappings_version or 0,
    ),
    _GaugeMetric("backfilling", "1 while a backfill is under way.", lambda job: bool(job.backfill)),
    _GaugeMetric(
        "backfill_remaining",
        "About how many documents the backfill has yet to write.",
        _backfill_remaining,
    ),
    _GaugeMetric(
        "last_read_age_seconds",
        "Since the source last answered.",
        lambda job: job.seconds_since_read,
    ),
    _GaugeMetric(
        "rereading", "1 while the feed is read again.", lambda job: bool(job.reread_reason)
    ),
    _GaugeMetric(
        "requested_documents",
        "Documents that the relay has yet to fetch for repairs and retries.",
        lambda job: None if job.proof_unknown else job.requested,
    ),
    _GaugeMetric(
        "proof_unknown",
        "1 if this role may not read what the job's checks have found.",
        lambda job: job.proof_unknown,
    ),
    _proof_gauge("differences_open", "Differences that are open.", lambda proof: proof.open),
    _proof_gauge(
        "differences_accepted", "Differences that were accepted.", lambda proof: proof.accepted
    ),
    _proof_gauge(
        "last_spot_check_age_seconds",
        "Since the last spot check began.",
        lambda proof: proof.seconds_since_spot_check,
    ),
    _proof_gauge(
        "last_pass_age_seconds",
        "Since the last full pass ended.",
        lambda proof: proof.seconds_since_checked,
    ),
    _proof_gauge(
        "last_pass_documents",
        "Documents that the last full pass compared.",
        lambda proof: proof.documents,
    ),
    _proof_gauge(
        "last_pass_differences",
        "Differences that the last full pass found, mended or not.",
        lambda proof: proof.differences,
    ),
    _proof_gauge(
        "unchecked_seconds",
        "Since the last full pass ended, or since the first could begin.",
        lambda proof: proof.seconds_unchecked,
    ),
    _proof_gauge(
        "pass_interval_seconds",
        "verify.every_seconds. 0 if full passes are off.",
        lambda proof: proof.every_seconds,
    ),
    _proof_gauge(
        "pass_progress_documents",
        "Documents that the full pass under way has compared.",
        lambda proof: proof.running_documents,
    ),
    _proof_gauge(
        "pass_failing",
        "1 while an error keeps a full pass from going on.",
        lambda proof: bool(proof.error),
    ),
)


@dataclass
class _OutboxReading:
    """Jobs whose outbox cannot be reached are left out."""

    jobs: dict[str, JobStatus] = field(default_factory=dict)
    # By job, and then by role.
    live_nodes: dict[str, Counter[str]] = field(default_factory=dict)


class Collector:
    """Collects the metrics and answers the health checks.

    Counters and histograms cover only this supervisor's nodes. Gauges are read from the outbox,
    and cover the whole job.
    """

    def __init__(self, jobs: Sequence[Job], assignments: Sequence[Assignment]) -> None:
        self._jobs = jobs
        self._assignments = assignments
        self._counters: dict[str, list[Counters]] = defaultdict(list)
        for assignment in assignments:
            for job, counters in assignment.counters.items():
                self._counters[job].append(counters)

    def collect(self) -> Iterator[Metric]:
        sums = {job: totals(parts) for job, parts in self._counters.items()}
        yield from _counter_families(sums)
        yield from self._histogram_families()
        reading = self._read_outboxes(with_proof=True)
        yield _outage_family(sums, reading)
        yield from _gauge_families(reading)
        yield _state_family(reading)
        yield _live_nodes_family(reading)

    def unhealthy(self) -> list[str]:
        """List the problems for `/healthz`: only those a restart could fix, so no outages."""
        problems = []
        for assignment in self._assignments:
            silent_seconds = time.monotonic() - assignment.last_alive.value
            if not assignment.once and silent_seconds > _UNHEALTHY_SECONDS:
                problems.append(f"A {assignment.node_type.name} process does not run.")
        return problems

    def unready(self) -> list[str]:
        """List the problems for `/readyz`: those of `/healthz`, outages, and jobs that are at rest."""
        problems = self.unhealthy()
        reading = self._read_outboxes(with_proof=False)
        for job in self._jobs:
            status = reading.jobs.get(job.name)
            if status and status.condition in AT_REST:
                problems.append(f"Job {job.name} is {status.condition}.")
            elif status is None or totals(self._counters[job.name])[Count.TROUBLED]:
                problems.append(f"Job {job.name} is waiting for a server.")
        return problems

    def _histogram_families(self) -> Iterator[Metric]:
        bounds = [str(bound).replace("inf", "+Inf") for bound in BUCKET_SECONDS]
        for metric in _HISTOGRAMS:
            family = HistogramMetricFamily(
                f"rowcast_{metric.name}", metric.help_text, labels=["job"]
            )
            for job, parts in self._counters.items():
                per_node = [metric.read(part).values for part in parts]
                *within, total = [sum(values) for values in zip(*per_node, strict=True)]
                family.add_metric([job], list(zip(bounds, within, strict=True)), total)
            yield family

    def _read_outboxes(self, *, with_proof: bool) -> _OutboxReading:
        reading = _OutboxReading()
        for settings, jobs in by_outbox(self._jobs):
            names = {job.name for job in jobs}
            # One reading of all jobs costs far less than one for each.
            only_job = jobs[0].name if len(jobs) == 1 else None
            with suppress(Outage), Database(settings, "rowcast metrics") as database:
                statuses, nodes = read_jobs(database, only_job, with_proof=with_proof)
                reading.jobs |= {status.job: status for status in statuses if status.job in names}
                for name in names:
                    reading.live_nodes[name] = Counter(
                        node.role for node in nodes if node.alive and name in node.jobs
                    )
        return reading


def _counter_families(sums: Mapping[str, Mapping[Count, int]]) -> Iterator[Metric]:
    for count, metric in _COUNTERS.items():
        family = CounterMetricFamily(f"rowcast_{metric.name}", metric.help_text, labels=["job"])
        for job, values in sums.items():
            family.add_metric([job], values[count])
        yield family


def _outage_family(sums: Mapping[str, Mapping[Count, int]], reading: _OutboxReading) -> Metric:
    family = GaugeMetricFamily(
        "rowcast_outage", "1 while a process here waits for a server.", labels=["job"]
    )
    for job, values in sums.items():
        family.add_metric([job], bool(values[Count.TROUBLED]) or job not in reading.jobs)
    return family


def _gauge_families(reading: _OutboxReading) -> Iterator[Metric]:
    for metric in _GAUGES:
        family = GaugeMetricFamily(f"rowcast_{metric.name}", metric.help_text, labels=["job"])
        for job, status in reading.jobs.items():
            value = metric.read(status)
            if value is not None:
                family.add_metric([job], value)
        yield family


def _state_family(reading: _OutboxReading) -> Metric:
    family = GaugeMetricFamily("rowcast_state", "1 for the job's state.", labels=["job", "state"])
    for job, status in reading.jobs.items():
        for condition in get_args(Condition):
            family.add_metric([job, condition], condition == status.condition)
    return family


def _live_nodes_family(reading: _OutboxReading) -> Metric:
    family = GaugeMetricFamily(
        "rowcast_live_nodes", "Nodes with a current heartbeat.", labels=["job", "role"]
    )
    for job in reading.jobs:
        for role in (RELAY_NODE.name, APPLIER_NODE.name):
            family.add_metric([job, role], reading.live_nodes[job][role])
    return family


class MetricsServer(ThreadingHTTPServer):
    """The HTTP server for metrics and health checks.

    The supervisor binds the port, so that a port in use fails the start. A node serves it.
    """

    def __init__(self, settings: Metrics, collector: Collector) -> None:
        self.collector = collector
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        try:
            super().__init__((settings.host, settings.port), _MetricsHandler)
        except OSError as error:
            raise UsageError(
                f"Cannot serve metrics on {settings.host}:{settings.port}: {error.strerror}. "
                "Change metrics.port."
            ) from None

    def handle_error(self, *_: object) -> None:
        """Stay silent: a scraper that hangs up is not an error of Rowcast's."""


class _MetricsHandler(BaseHTTPRequestHandler):
    server: MetricsServer
    timeout = 30

    def do_GET(self) -> None:
        collector = self.server.collector
        path, _, _ = self.path.partition("?")
        if path in ("/metrics", "/_metrics"):
            self._answer(200, generate_latest(collector), CONTENT_TYPE_LATEST)
        elif path == "/healthz":
            self._answer_check(collector.unhealthy())
        elif path == "/readyz":
            self._answer_check(collector.unready())
        else:
            self._answer(404, b"Try /metrics, /healthz or /readyz.\n")

    def _answer_check(self, problems: Sequence[str]) -> None:
        if problems:
            self._answer(503, "".join(f"{problem}\n" for problem in problems).encode())
        else:
            self._answer(200, b"ok\n")

    def _answer(
        self, status: int, body: bytes, content_type: str = "text/plain; charset=utf-8"
    ) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass
