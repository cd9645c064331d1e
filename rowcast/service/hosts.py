"""Where nodes run: each in a forked process, or each on threads of the calling process.

host = ThreadHost()
with hosted_by(host):
    launch(jobs, "run", once=False)  # Until another thread calls `host.stop()`.
"""

import gc
import multiprocessing
import os
import signal
import socket
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from contextvars import ContextVar
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Protocol

from outbox.common.intervals import Intervals
from rowcast.config.jobs import Job
from rowcast.service.assignments import Assignment
from rowcast.service.node_runner import CRASHED, NodeRunner

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class HostedNode(Protocol):
    """A node that has been started. The names are those of `multiprocessing.Process`."""

    @property
    def exitcode(self) -> int | None:
        """None while it runs, and negative if a signal ended it."""

    def terminate(self) -> None:
        """Ask it to finish its batch and end."""

    def kill(self) -> None:
        """End it as soon as the host can."""

    def join(self, timeout: float | None = None) -> None: ...


class Host(ABC):
    """Starts nodes for a supervisor, and tells it when to stop them."""

    def __init__(self) -> None:
        # After the second, nodes get no time to finish.
        self.stop_requests = 0

    def adapt(self, job: Job) -> Job:
        """The job as it is to run here."""
        return job

    def supervising(self) -> AbstractContextManager[None]:
        """`start` and `wait` are called inside this."""
        return nullcontext()

    @abstractmethod
    def start(self, assignment: Assignment, node_id: str) -> HostedNode: ...

    @abstractmethod
    def wait(self, seconds: float) -> None:
        """Sleep that long, or until a node ends or a stop is requested."""


class ProcessHost(Host):
    """Forks a process for each node, and takes SIGINT and SIGTERM as requests to stop.

    It needs the main thread of a process that has no other, or forking would not be safe.
    """

    def __init__(self) -> None:
        super().__init__()
        self._processes: list[BaseProcess] = []

    @contextmanager
    def supervising(self) -> Iterator[None]:
        # This socket becomes readable on a signal.
        self._signalled, writer = socket.socketpair()
        writer.setblocking(False)
        signal.set_wakeup_fd(writer.fileno())
        previous = {number: signal.signal(number, self._count_signal) for number in _SIGNALS}
        with self._signalled, writer:
            try:
                yield
            finally:
                signal.set_wakeup_fd(-1)
                for number, handler in previous.items():
                    signal.signal(number, handler)

    def start(self, assignment: Assignment, node_id: str) -> HostedNode:
        runner = _ProcessRunner(assignment, node_id)
        process = multiprocessing.get_context("fork").Process(target=runner.main)
        # Block signals across the fork. The child unblocks them once it has its own handlers.
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        process.start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
        self._processes.append(process)
        if assignment.node_type.fills_outbox:
            # The child has its own copy now, and a replacement must not store them again.
            for job in assignment.jobs:
                job.first_pages.clear()
        return process

    def wait(self, seconds: float) -> None:
        sentinels = [process.sentinel for process in self._processes]
        ready = wait([self._signalled, *sentinels], seconds)
        for process in list(self._processes):
            if process.sentinel in ready and process.exitcode is not None:
                self._processes.remove(process)

    def _count_signal(self, *_: object) -> None:
        self.stop_requests += 1


class _ProcessRunner(NodeRunner):
    """It is created in the supervisor's process, and `main` is called in the forked one."""

    def __init__(self, assignment: Assignment, node_id: str) -> None:
        super().__init__(assignment, node_id)
        self._supervisor_pid = os.getpid()

    def main(self) -> None:
        # Ctrl-C reaches the whole process group. Ignore it, and let the supervisor stop us.
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, self._on_sigterm)
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        # Otherwise collecting garbage would copy the pages that we share with the supervisor.
        gc.freeze()
        sys.exit(self.run())

    def _on_sigterm(self, *_: object) -> None:
        # A second signal could interrupt this handler while it holds an event's lock.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        self.ask_to_stop()

    def _crash(self) -> None:
        os._exit(CRASHED)

    def _look_around(self) -> None:
        super()._look_around()
        supervisor_has_died = os.getppid() != self._supervisor_pid
        if supervisor_has_died:
            signal.raise_signal(signal.SIGTERM)


class ThreadHost(Host):
    """Runs nodes on threads. It works from any thread, and touches no signal or log handler.

    The nodes share one interpreter, so more workers use no more cores. A thread cannot be killed,
    so a stop waits for the statement or request that is under way.
    """

    def __init__(self, intervals: Intervals | None = None) -> None:
        """`intervals` take the place of the jobs' own."""
        super().__init__()
        self._intervals = intervals
        self._changed = threading.Event()

    def stop(self) -> None:
        """What Ctrl-C does to a command. Any thread may call it."""
        self.stop_requests += 1
        self._changed.set()

    def adapt(self, job: Job) -> Job:
        if self._intervals is None:
            return job
        return job.with_intervals(self._intervals)

    def start(self, assignment: Assignment, node_id: str) -> HostedNode:
        node = _NodeThread(NodeRunner(assignment, node_id), node_id, self._changed)
        node.start()
        return node

    def wait(self, seconds: float) -> None:
        self._changed.wait(seconds)
        self._changed.clear()


class _NodeThread(threading.Thread):
    def __init__(self, runner: NodeRunner, node_id: str, ended: threading.Event) -> None:
        super().__init__(name=node_id, daemon=True)
        self._runner = runner
        self._ended = ended
        self.exitcode: int | None = None

    def run(self) -> None:
        # As for a process that ends with an exception.
        status = 1
        try:
            with closing(self._runner):
                status = self._runner.run()
        finally:
            self.exitcode = status
            self._ended.set()

    def terminate(self) -> None:
        self._runner.ask_to_stop()

    def kill(self) -> None:
        self._runner.ask_to_stop()


_chosen_host: ContextVar[Host | None] = ContextVar("host", default=None)


@contextmanager
def hosted_by(host: Host) -> Iterator[None]:
    """Have every `launch` in this block use the host, also one that a command makes on its way."""
    token = _chosen_host.set(host)
    try:
        yield
    finally:
        _chosen_host.reset(token)


def current_host() -> Host:
    return _chosen_host.get() or ProcessHost()
