"""Starts the relay and applier processes, replaces those that die, and stops them all.

The supervisor has no threads, which makes it safe to fork.
"""

import logging
import multiprocessing
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from outbox.common.errors import Outage
from outbox.database import Database
from outbox.nodes import new_node_id, remove_node
from rowcast.outboxes import by_outbox
from rowcast.service.node_process import STOPPED, Assignment, NodeProcess

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_TICK_SECONDS = 0.25 if sys.stderr.isatty() else 1.0
_GRACE_SECONDS = 8.0
_UNRESPONSIVE_SECONDS = 60.0
_MAX_RESTART_DELAY = 5.0


@dataclass
class _Slot:
    """One assignment, with the process that now runs it and the timing of its restarts."""

    assignment: Assignment
    process: BaseProcess | None = None
    node_id: str = ""
    start_at: float = 0.0
    restart_delay: float = 0.0
    done: bool = False


class Supervisor:
    """Keeps one child process running for each assignment.

    After `run`, `status` is the highest exit status among the processes that ended for good.
    """

    def __init__(
        self, assignments: Sequence[Assignment], on_tick: Sequence[Callable[[], None]]
    ) -> None:
        self._slots = [_Slot(assignment) for assignment in assignments]
        self._on_tick = on_tick
        self._signal_count = 0
        self.status = 0

    @property
    def interrupted(self) -> bool:
        return self._signal_count > 0

    def run(self) -> None:
        """Supervise until the work is finished or a signal arrives, then stop every process."""
        with self._catching_signals() as wakeup_reader:
            try:
                while not self.interrupted and not self._finished():
                    for slot in self._slots:
                        self._check_and_restart(slot)
                    for call in self._on_tick:
                        call()
                    if not self._finished():
                        wait([wakeup_reader, *self._sentinels()], self._wait_seconds())
            finally:
                self._stop_all()

    def _finished(self) -> bool:
        """Whether the run is over.

        A service is over when any process has ended for good. With --once, it is over when all
        appliers have, or the relay if there are no appliers.
        """
        workers = [slot for slot in self._slots if slot.assignment.role == "applier"]
        if any(slot.done and slot.assignment.feed_ended is None for slot in self._slots):
            return True
        return all(slot.done for slot in workers or self._slots if slot.assignment.jobs)

    def _wait_seconds(self) -> float:
        """The time until the next tick or the next restart, whichever comes first."""
        restarts = (
            slot.start_at - time.monotonic()
            for slot in self._slots
            if not (slot.process or slot.done)
        )
        return min([_TICK_SECONDS, *restarts])

    def _sentinels(self) -> list[int]:
        return [slot.process.sentinel for slot in self._slots if slot.process]

    def _check_and_restart(self, slot: _Slot) -> None:
        """Check one slot's process: start it when due, kill it if it hangs, or handle its exit.

        Exit statuses 0, 1 and 2 are deliberate and final. After any other, a restart is scheduled,
        with a delay that doubles while the process keeps dying early.
        """
        now = time.monotonic()
        if slot.process is None:
            if not slot.done and now >= slot.start_at:
                self._start(slot)
        elif (code := slot.process.exitcode) is None:
            if now - slot.assignment.last_alive.value > _UNRESPONSIVE_SECONDS:
                log.warning("%s has not run for a minute. Ending it.", slot.node_id)
                slot.process.kill()
        elif code in (0, 1, 2) or self._keeps_crashing(slot):
            slot.process, slot.done = None, True
            self.status = max(self.status, code if code in (0, 2) else 1)
            if slot.assignment.role == "relay" and slot.assignment.feed_ended is not None:
                slot.assignment.feed_ended.value = True
        elif not self.interrupted:
            cause = f"signal {-code}" if code < 0 else "a signal" if code == STOPPED else "an error"
            log.warning("%s was ended by %s. Starting another.", slot.node_id, cause)
            self._remove_node(slot)
            ran_long = now - slot.start_at > 2 * _MAX_RESTART_DELAY
            slot.restart_delay = (
                0.05 if ran_long else min(2 * slot.restart_delay, _MAX_RESTART_DELAY) or 0.05
            )
            slot.process, slot.start_at = None, now + slot.restart_delay

    def _keeps_crashing(self, slot: _Slot) -> bool:
        """Whether to give up on a process that keeps crashing: only on a relay, with --once.

        A service never gives up. Nor does an applier, because its repeated crashes are how the
        document at fault is singled out.
        """
        once = slot.assignment.feed_ended is not None
        return once and slot.assignment.role == "relay" and slot.restart_delay >= 1

    def _start(self, slot: _Slot) -> None:
        slot.node_id = new_node_id(slot.assignment.role)
        slot.start_at = slot.assignment.last_alive.value = time.monotonic()
        slot.process = multiprocessing.get_context("fork").Process(
            target=NodeProcess(slot.assignment, slot.node_id).main
        )
        # Block signals across the fork. The child unblocks them once it has its own handlers.
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        slot.process.start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)

    def _remove_node(self, slot: _Slot, *, crashed: bool = True) -> None:
        """Free a dead process's claims now, without waiting for its heartbeat to expire."""
        for settings, _ in by_outbox(slot.assignment.jobs):
            with suppress(Outage), Database(settings) as database:
                remove_node(database, slot.node_id, crashed=crashed)

    def _stop_all(self) -> None:
        """Ask every process to finish its batch and exit.

        A process is killed if the grace period ends or a second signal arrives.
        """
        running = [(slot, slot.process) for slot in self._slots if slot.process]
        for _, process in running:
            process.terminate()
        deadline = time.monotonic() + _GRACE_SECONDS
        for slot, process in running:
            while process.is_alive() and time.monotonic() < deadline and self._signal_count < 2:
                process.join(0.1)
            if process.is_alive():
                process.kill()
                process.join()
                self._remove_node(slot, crashed=False)

    @contextmanager
    def _catching_signals(self) -> Iterator[socket.socket]:
        """Count SIGINT and SIGTERM, and yield a socket that becomes readable on a signal."""

        def count(*_: object) -> None:
            self._signal_count += 1

        wakeup_reader, wakeup_writer = socket.socketpair()
        wakeup_writer.setblocking(False)
        signal.set_wakeup_fd(wakeup_writer.fileno())
        previous = [signal.signal(number, count) for number in _SIGNALS]
        with wakeup_reader, wakeup_writer:
            try:
                yield wakeup_reader
            finally:
                signal.set_wakeup_fd(-1)
                for number, handler in zip(_SIGNALS, previous, strict=True):
                    signal.signal(number, handler)
