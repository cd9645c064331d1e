"""Serves Prometheus metrics at `/metrics`, and health checks at `/healthz` and `/readyz`."""

import socket
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, get_args

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from outbox.common.counters import BUCKET_SECONDS, Count, Counters, totals
from outbox.common.errors import Outage, UsageError
from outbox.database import Database
from rowcast.config.jobs import Job
from rowcast.config.sections import Metrics
from rowcast.outboxes import by_outbox
from rowcast.service.node_process import Assignment
from rowcast.status.condition import AT_REST, Condition, read_jobs

_UNHEALTHY_SECONDS = 90
COUNTERS = {
    Count.CHANGES_READ: ("changes_read", "Changes read from the source."),
    Count.DOCUMENTS_WRITTEN: ("documents_written", "Documents written to the target."),
    Count.ROWS_WRITTEN: ("rows_written", "Rows inserted or updated."),
    Count.DELETES_FORWARDED: ("deletes_forwarded", "Tombstones applied."),
    Count.DELETES_IGNORED: ("changes_deleted", "Tombstones and removals that were ignored."),
    Count.SKIPPED: ("documents_skipped", "Unmatched documents that were skipped."),
    Count.BACKFILLED: ("documents_backfilled", "Documents written again for newer mappings."),
    Count.SUPERSEDED: ("changes_superseded", "Changes dropped for a newer one."),
    Count.FAILED: ("documents_failed", "Documents marked as failed."),
    Count.RETRIES: ("retries", "Documents delayed, and transactions repeated."),
    Count.CHARACTERS_REPLACED: ("characters_replaced", "Characters written as U+FFFD."),
}
HISTOGRAMS = {
    "batch_seconds": "From a claim until it is settled.",
    "end_to_end_seconds": "From the outbox to the target's commit.",
}
GAUGES: dict[str, tuple[str, Callable[[Any], float]]] = {
    "backlog": (
        "Rows that are waiting, claimed or delayed.",
        lambda j: j["waiting"] + j["claimed"] + j["delayed"],
    ),
    "failed_rows": ("Rows in the dead-letter queue.", lambda j: j["failed"]),
    "oldest_row_age_seconds": (
        "The age of the oldest row that has not failed.",
        lambda j: j["oldest_age_seconds"] or 0,
    ),
    "source_pending": (
        "Changes that the source says are still to be read.",
        lambda j: j["pending"] or 0,
    ),
    "halted": ("1 while the job is halted.", lambda j: j["condition"] == "halted"),
    "warnings": (
        "Doubts about the source or the copy that do not halt the job.",
        lambda j: (
            bool(j["warning"])
            + len(j["source_warnings"])
            + j["mappings_changed"]
            + sum(len((j["databases"] or {}).get(lost, ())) for lost in ("gone", "replaced"))
        ),
    ),
    "databases_failing": (
        "Databases that cannot be read, of a job that has many.",
        lambda j: len((j["databases"] or {}).get("failing", ())),
    ),
    "unmapped_kept": (
        "Paths whose values are kept as JSON, in no column.",
        lambda j: (j["unmapped"] or {}).get("kept", 0),
    ),
    "unmapped_left_out": (
        "Paths whose values are left out of the target.",
        lambda j: (j["unmapped"] or {}).get("left_out", 0),
    ),
    "mappings_version": (
        "The current version of the mappings.",
        lambda j: j["mappings_version"] or 0,
    ),
    "backfilling": ("1 while a backfill is under way.", lambda j: bool(j["backfill"])),
    "backfill_remaining": (
        "About how many documents the backfill has yet to write.",
        lambda j: (j["backfill"] or {}).get("remaining") or 0,
    ),
}


class Collector:
    """Collects the metrics and answers the health checks.

    Counters and histograms cover only this supervisor's processes. Gauges are read from the outbox,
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
        for count, (name, text) in COUNTERS.items():
            counter = CounterMetricFamily(f"rowcast_{name}", text, labels=["job"])
            for job, values in sums.items():
                counter.add_metric([job], values[count])
            yield counter
        for name, text in HISTOGRAMS.items():
            histogram = HistogramMetricFamily(f"rowcast_{name}", text, labels=["job"])
            for job, parts in self._counters.items():
                *within, total = map(
                    sum, zip(*(getattr(part, name).values for part in parts), strict=True)
                )
                bounds = (str(bound).replace("inf", "+Inf") for bound in BUCKET_SECONDS)
                histogram.add_metric([job], list(zip(bounds, within, strict=True)), total)
            yield histogram
        yield from self._gauges(sums)

    def _gauges(self, sums: dict[str, dict[Count, int]]) -> Iterator[Metric]:
        states, nodes = self._read_outboxes()
        outage = GaugeMetricFamily(
            "rowcast_outage", "1 while a process here waits for a server.", labels=["job"]
        )
        for job, values in sums.items():
            outage.add_metric([job], bool(values[Count.TROUBLED]) or job not in states)
        yield outage
        for name, (text, read) in GAUGES.items():
            gauge = GaugeMetricFamily(f"rowcast_{name}", text, labels=["job"])
            for job, state in states.items():
                gauge.add_metric([job], read(state))
            yield gauge
        words = GaugeMetricFamily(
            "rowcast_state", "1 for the job's state.", labels=["job", "state"]
        )
        silence = GaugeMetricFamily(
            "rowcast_last_read_age_seconds", "Since the source last answered.", labels=["job"]
        )
        for job, state in states.items():
            for word in get_args(Condition):
                words.add_metric([job, word], word == state["condition"])
            if state["seconds_since_read"] is not None:
                silence.add_metric([job], state["seconds_since_read"])
        yield from (words, silence)
        live = GaugeMetricFamily(
            "rowcast_live_nodes", "Nodes with a current heartbeat.", labels=["job", "role"]
        )
        for job in states:
            for role in ("relay", "applier"):
                live.add_metric([job, role], nodes[job, role])
        yield live

    def _read_outboxes(self) -> tuple[dict[str, Any], Counter[tuple[str, str]]]:
        """Return each job's status, and the number of live nodes by job and role.

        Jobs whose outbox cannot be reached are left out.
        """
        states: dict[str, Any] = {}
        nodes: Counter[tuple[str, str]] = Counter()
        for settings, jobs in by_outbox(self._jobs):
            try:
                with Database(settings, "rowcast metrics") as database:
                    for job in jobs:
                        own, found = read_jobs(database, job.name)
                        states |= {state["job"]: state for state in own}
                        nodes.update((job.name, node["role"]) for node in found if node["alive"])
            except Outage:
                continue
        return states, nodes

    def unhealthy(self) -> list[str]:
        """List the problems for `/healthz`: only those a restart could fix, so no outages."""
        stale = (
            a
            for a in self._assignments
            if a.feed_ended is None and time.monotonic() - a.last_alive.value > _UNHEALTHY_SECONDS
        )
        return [f"A {assignment.role} process does not run." for assignment in stale]

    def unready(self) -> list[str]:
        """List the problems for `/readyz`: those of `/healthz`, outages, and jobs that are at rest."""
        problems, (states, _) = self.unhealthy(), self._read_outboxes()
        for name in (job.name for job in self._jobs):
            if name in states and states[name]["condition"] in AT_REST:
                problems.append(f"Job {name} is {states[name]['condition']}.")
            elif name not in states or totals(self._counters[name])[Count.TROUBLED]:
                problems.append(f"Job {name} is waiting for a server.")
        return problems


class MetricsServer(ThreadingHTTPServer):
    """The HTTP server for metrics and health checks.

    The supervisor binds the port, so that a port in use fails the start. A child process serves it.
    """

    def __init__(self, settings: Metrics, collector: Collector) -> None:
        self.collector = collector
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        try:
            super().__init__((settings.host, settings.port), _Handler)
        except OSError as error:
            raise UsageError(
                f"Cannot serve metrics on {settings.host}:{settings.port}: {error.strerror}. "
                "Change metrics.port."
            ) from None

    def handle_error(self, *_: object) -> None:
        """Stay silent: a scraper that hangs up is not an error of Rowcast's."""


class _Handler(BaseHTTPRequestHandler):
    server: MetricsServer
    timeout = 30

    def do_GET(self) -> None:
        collector, path = self.server.collector, self.path.partition("?")[0]
        if path in ("/metrics", "/_metrics"):
            self._answer(200, generate_latest(collector), CONTENT_TYPE_LATEST)
        elif path in ("/healthz", "/readyz"):
            problems = collector.unhealthy() if path == "/healthz" else collector.unready()
            self._answer(503 if problems else 200, "\n".join([*(problems or ["ok"]), ""]).encode())
        else:
            self._answer(404, b"Try /metrics, /healthz or /readyz.\n")

    def _answer(self, status: int, body: bytes, kind: str = "text/plain; charset=utf-8") -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass
