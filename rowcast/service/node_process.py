"""A relay or applier process: one node, with a thread for each of its jobs."""

import gc
import logging
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from multiprocessing import RawValue
from typing import Any

from applier.applier import Applier
from applier.publisher.publisher import Publisher
from applier.target import Target
from applier.tasks.task import Task
from applier.versions.offered import OfferedMappings
from outbox.common.counters import Count, Counters
from outbox.common.errors import Denied, Outage, RowcastError
from outbox.listener import listen
from outbox.nodes import Node
from outbox.settings import OutboxSettings
from relay.relay import Relay
from rowcast.config.jobs import Job
from rowcast.outboxes import by_outbox
from rowcast.service.pool_sizes import outbox_pool, target_pools
from rowcast.terminal import logs

log = logging.getLogger(__name__)

# Exit statuses: the process was asked to stop, or it met an internal error.
STOPPED = 75
_CRASHED = 70
_ALIVE_INTERVAL_SECONDS = 1.0

# Given a job, makes the background task by which its applier ends a resync.
Finisher = Callable[[Job], Task]


@dataclass
class Assignment:
    """The work of one child process. If the process dies, its replacement gets the same."""

    role: str
    jobs: Sequence[Job]
    # By job, for those that this command also applies.
    offers: Mapping[str, OfferedMappings]
    # With --once, a flag in shared memory that is set when the relay has finished. Otherwise None.
    feed_ended: Any
    # What a process without jobs runs instead, such as the metrics server.
    serve: Callable[[], None] | None = None
    resync_finisher: Finisher | None = None
    counters: dict[str, Counters] = field(init=False)
    # In shared memory: when the process last showed that it is not hung, by `time.monotonic`.
    last_alive: Any = field(default_factory=lambda: RawValue("d"))

    def __post_init__(self) -> None:
        self.counters = {job.name: Counters() for job in self.jobs}


class NodeProcess:
    """Runs one assignment. The supervisor creates it, and calls `main` in a forked process."""

    def __init__(self, assignment: Assignment, node_id: str) -> None:
        self._assignment = assignment
        self._node_id = node_id
        self._supervisor_pid = os.getpid()
        self._stop = threading.Event()
        self._nodes: dict[str, Node] = {}
        self._wake_events: list[threading.Event] = []
        self._finished = threading.Semaphore(0)
        self._status = 0
        self._target_pools = target_pools(assignment.jobs)

    def main(self) -> None:
        """Register the node, run each job in a thread, and exit when they have all ended."""
        # Ctrl-C reaches the whole process group. Ignore it, and let the supervisor stop us.
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: self._ask_to_stop())
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        # Otherwise collecting garbage would copy the pages that we share with the supervisor.
        gc.freeze()
        with ExitStack() as stack:
            for settings, jobs in by_outbox(self._assignment.jobs):
                self._start_node(settings, jobs, stack)
            for _ in self._assignment.jobs:
                self._wait_for_a_thread()
        if serve := self._assignment.serve:
            _start_thread(serve)
            self._wait_for_a_thread()
        sys.exit(STOPPED if self._stop.is_set() else self._status)

    def _start_node(self, settings: OutboxSettings, jobs: Sequence[Job], stack: ExitStack) -> None:
        role, names = self._assignment.role, [job.name for job in jobs]
        node = stack.enter_context(Node(settings, self._node_id, names, outbox_pool(role, jobs)))
        for job in jobs:
            self._nodes[job.name] = node
            _start_thread(self._run_job, job.name, node, self._job_loop(job, node))
        if node.watch:
            _start_thread(node.watch.run, self._stop)
        if role == "applier" and not settings.poll_fixed_rate:
            events = [node.watch.wake] if node.watch else self._wake_events
            _start_thread(listen, node.connect_alone(), events, self._stop)

    def _job_loop(self, job: Job, node: Node) -> Callable[[], None]:
        """Build the job's relay, applier or publisher, and return its `run` method."""
        counters, ended = self._assignment.counters[job.name], self._assignment.feed_ended
        offers, finisher = self._assignment.offers, self._assignment.resync_finisher
        if self._assignment.role == "relay":
            assert job.relay
            once, applies = ended is not None, job.name in offers
            return Relay(
                job.relay,
                node,
                counters,
                self._stop,
                once=once,
                awaits_backfill=applies,
                first_pages=job.first_pages,
            ).run
        offer, has_ended = offers[job.name], None if ended is None else lambda: bool(ended.value)
        end_resync = [finisher(job)] if finisher and job.relay else []
        target = Target(job.applier, pool=self._target_pools[job.name])
        applier = (
            Publisher(job.applier, offer, node, counters, self._stop, has_ended)
            if job.applier.http
            else Applier(target, node, counters, self._stop, has_ended, offer, end_resync)
        )
        self._wake_events.append(applier.wake)
        if node.watch:
            node.watch.subscribe(job.name, applier.wake)
        return applier.run

    def _run_job(self, job: str, node: Node, loop: Callable[[], None]) -> None:
        """Run one job's loop in this thread.

        A `RowcastError` ends only this job. Any other exception is a bug, and ends the process so
        that the supervisor restarts it.
        """
        logs.current_job.set(job)
        try:
            loop()
        except RowcastError as error:
            if not self._stop.is_set():
                retried = isinstance(error, Outage) and not isinstance(error, Denied)
                gave_up = " Giving up, after retry.max_retries." * retried
                node.report(job, f"{error}{gave_up}", level=logging.ERROR)
                self._status = max(self._status, error.exit_status)
        except BaseException as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            log.error(
                "Job %s: internal error: %r at %s:%s", job, error, place.filename, place.lineno
            )
            os._exit(_CRASHED)
        self._finished.release()

    def _wait_for_a_thread(self) -> None:
        """Wait until one job's thread ends.

        Meanwhile, keep showing that the process is alive, and stop if the supervisor has died.
        """
        while not self._finished.acquire(timeout=_ALIVE_INTERVAL_SECONDS):
            self._assignment.last_alive.value = time.monotonic()
            for job, node in self._nodes.items():
                self._assignment.counters[job][Count.TROUBLED] = node.is_troubled(job)
            if os.getppid() != self._supervisor_pid:
                signal.raise_signal(signal.SIGTERM)

    def _ask_to_stop(self) -> None:
        # A second signal could interrupt this handler while it holds an event's lock.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        for event in (self._stop, *self._wake_events):
            event.set()
        if self._assignment.serve:
            sys.exit(STOPPED)


def _start_thread(target: Callable[..., None], *arguments: object) -> None:
    threading.Thread(target=target, args=arguments, daemon=True).start()
