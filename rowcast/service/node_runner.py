"""One node at work, with a thread for each of its jobs. It is the same on every host."""

import logging
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from queue import Empty, SimpleQueue

from outbox.common.counters import Count
from outbox.common.errors import Denied, Outage, RowcastError
from outbox.listener import listen
from outbox.nodes import Node
from outbox.settings import OutboxSettings
from rowcast.config.jobs import Job
from rowcast.outboxes import by_outbox
from rowcast.service.assignments import Assignment
from rowcast.service.pool_sizes import outbox_pool, target_pools
from rowcast.service.roles import JobOnNode, role_on
from rowcast.terminal import logs

log = logging.getLogger(__name__)

# Exit statuses: the node was asked to stop, or it met an internal error.
STOPPED = 75
CRASHED = 70
_ALIVE_INTERVAL_SECONDS = 1.0


class NodeRunner:
    """Runs one assignment. A host may replace `_crash` and `_look_around`."""

    def __init__(self, assignment: Assignment, node_id: str) -> None:
        self._assignment = assignment
        self._node_id = node_id
        self._stop = threading.Event()
        self._wake_events: list[threading.Event] = []
        # By job. The node has a row in each outbox that its jobs use.
        self._nodes: dict[str, Node] = {}
        self._target_pools = target_pools(assignment.jobs)
        self._threads: list[threading.Thread] = []
        # The exit status of each loop that has ended. A signal handler may put one, too.
        self._ended: SimpleQueue[int] = SimpleQueue()
        self._crashed = False

    def run(self) -> int:
        """Register the node and run its loops. Returns the exit status when they have all ended."""
        with ExitStack() as stack:
            for settings, jobs in by_outbox(self._assignment.jobs):
                self._join_outbox(settings, jobs, stack)
            statuses = [self._wait_for_a_loop() for _ in self._assignment.jobs]
        if self._assignment.server:
            self._start_thread(self._assignment.server.serve_forever)
            statuses.append(self._wait_for_a_loop())
        if self._crashed:
            return CRASHED
        if self._stop.is_set():
            return STOPPED
        return max(statuses)

    def ask_to_stop(self) -> None:
        self._stop.set()
        for event in self._wake_events:
            event.set()
        # A server has nothing to finish.
        if self._assignment.server:
            self._ended.put(STOPPED)

    def close(self) -> None:
        """After `run`, end its threads and close its pools. A process that exits has no need to."""
        self.ask_to_stop()
        nodes = set(self._nodes.values())
        for node in nodes:
            if node.watch:
                node.watch.wake.set()
        if self._assignment.server and self._threads:
            self._assignment.server.shutdown()
        for thread in self._threads:
            thread.join()
        for node in nodes:
            node.close_pool()
        for shared in set(self._target_pools.values()):
            shared.close()

    def _crash(self) -> None:
        """End the whole node after a bug, so that the supervisor starts another."""
        self._crashed = True
        for node in list(self._nodes.values()):
            node.note_crash()
        self.ask_to_stop()

    def _look_around(self) -> None:
        """Called every second. It shows that the node is alive, and which jobs wait for a server."""
        self._assignment.last_alive.value = time.monotonic()
        for job, node in self._nodes.items():
            self._assignment.counters[job][Count.TROUBLED] = node.is_troubled(job)

    def _join_outbox(self, settings: OutboxSettings, jobs: Sequence[Job], stack: ExitStack) -> None:
        node_type = self._assignment.node_type
        names = [job.name for job in jobs]
        node = Node(settings, self._node_id, names, outbox_pool(node_type, jobs))
        self._nodes.update(dict.fromkeys(names, node))
        stack.enter_context(node)
        for job in jobs:
            self._start_job(job, node)
        if node.watch:
            self._start_thread(node.watch.run, self._stop)
        if node_type.drains_outbox and not settings.poll_fixed_rate:
            events = [node.watch.wake] if node.watch else self._wake_events
            self._start_thread(listen, node.connect_alone(), events, self._stop)

    def _start_job(self, job: Job, node: Node) -> None:
        place = JobOnNode(job, self._assignment, node, self._stop, self._target_pools[job.name])
        loop = role_on(self._assignment.node_type, job).build(place)
        if loop.wake:
            self._wake_events.append(loop.wake)
            if node.watch:
                node.watch.subscribe(job.name, loop.wake)
        self._start_thread(self._run_job, job.name, node, loop.run)

    def _run_job(self, job: str, node: Node, loop: Callable[[], None]) -> None:
        """A `RowcastError` ends only this job. Any other exception is a bug, and ends the node."""
        logs.current_job.set(job)
        status = 0
        try:
            loop()
        except RowcastError as error:
            if not self._stop.is_set():
                node.report(job, _last_words(error), level=logging.ERROR)
                status = error.exit_status
        except BaseException as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            log.error(
                "Job %s: internal error: %r at %s:%s", job, error, place.filename, place.lineno
            )
            self._crash()
        self._ended.put(status)

    def _wait_for_a_loop(self) -> int:
        while True:
            try:
                return self._ended.get(timeout=_ALIVE_INTERVAL_SECONDS)
            except Empty:
                self._look_around()

    def _start_thread(self, target: Callable[..., None], *arguments: object) -> None:
        thread = threading.Thread(target=target, args=arguments, daemon=True)
        thread.start()
        self._threads.append(thread)


def _last_words(error: RowcastError) -> str:
    was_retried = isinstance(error, Outage) and not isinstance(error, Denied)
    if was_retried:
        return f"{error} Giving up, after retry.max_retries."
    return str(error)
