"""Starts the nodes, replaces those that die, and stops them all."""

import logging
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from outbox.common.errors import Outage
from outbox.database import Database
from outbox.nodes import new_node_id, remove_node
from rowcast.outboxes import by_outbox
from rowcast.service.assignments import Assignment
from rowcast.service.hosts import Host, HostedNode
from rowcast.service.node_runner import STOPPED

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25 if sys.stderr.isatty() else 1.0
_GRACE_SECONDS = 8.0
_UNRESPONSIVE_SECONDS = 60.0
_MIN_RESTART_DELAY = 0.05
_MAX_RESTART_DELAY = 5.0
# A node that ends with one of these meant to, and is not replaced.
_DELIBERATE_STATUSES = (0, 1, 2)


@dataclass
class _Slot:
    """One assignment, with the node that now runs it and the timing of its restarts."""

    assignment: Assignment
    node: HostedNode | None = None
    node_id: str = ""
    start_at: float = 0.0
    restart_delay: float = 0.0
    done: bool = False

    @property
    def awaits_start(self) -> bool:
        return self.node is None and not self.done

    @property
    def is_awaited_relay(self) -> bool:
        """Whether the appliers go on until this node has ended."""
        return self.assignment.once and self.assignment.node_type.fills_outbox


class Supervisor:
    """Keeps one node running for each assignment. It starts no thread, so that its host can fork.

    After `run`, `status` is the highest exit status among the nodes that ended for good.
    """

    def __init__(
        self, host: Host, assignments: Sequence[Assignment], on_tick: Sequence[Callable[[], None]]
    ) -> None:
        self._host = host
        self._slots = [_Slot(assignment) for assignment in assignments]
        self._on_tick = on_tick
        self.status = 0

    @property
    def interrupted(self) -> bool:
        return self._host.stop_requests > 0

    def run(self) -> None:
        """Supervise until the work is finished or a stop is requested, then stop every node."""
        with self._host.supervising():
            try:
                while not self.interrupted and not self._finished():
                    for slot in self._slots:
                        self._tend(slot)
                    for call in self._on_tick:
                        call()
                    if not self._finished():
                        self._host.wait(self._wait_seconds())
            finally:
                self._stop_all()

    def _finished(self) -> bool:
        """Whether the run is over.

        A service is over when any node has ended for good. With --once, it is over when all
        appliers have, or the relay if there are no appliers.
        """
        if any(slot.done and not slot.assignment.once for slot in self._slots):
            return True
        awaited = [slot for slot in self._slots if slot.assignment.node_type.drains_outbox]
        if not awaited:
            awaited = [slot for slot in self._slots if slot.assignment.node_type.fills_outbox]
        return all(slot.done for slot in awaited)

    def _wait_seconds(self) -> float:
        """The time until the next tick or the next restart, whichever comes first."""
        now = time.monotonic()
        restarts = [slot.start_at - now for slot in self._slots if slot.awaits_start]
        return min([_TICK_SECONDS, *restarts])

    def _tend(self, slot: _Slot) -> None:
        """Start the slot's node when that is due, kill it if it hangs, or handle its exit."""
        now = time.monotonic()
        if slot.node is None:
            if slot.awaits_start and now >= slot.start_at:
                self._start(slot)
            return
        code = slot.node.exitcode
        if code is None:
            if now - slot.assignment.last_alive.value > _UNRESPONSIVE_SECONDS:
                log.warning("%s has not run for a minute. Ending it.", slot.node_id)
                slot.node.kill()
            return
        slot.node.join()
        if code in _DELIBERATE_STATUSES:
            self._retire(slot, code)
        elif self._keeps_crashing(slot):
            self._retire(slot, 1)
        elif not self.interrupted:
            log.warning("%s was ended by %s. Starting another.", slot.node_id, _cause_of_end(code))
            self._remove_node(slot, crashed=True)
            self._schedule_restart(slot, now)

    def _start(self, slot: _Slot) -> None:
        slot.node_id = new_node_id(slot.assignment.node_type.name)
        slot.start_at = time.monotonic()
        slot.assignment.last_alive.value = slot.start_at
        slot.node = self._host.start(slot.assignment, slot.node_id)

    def _retire(self, slot: _Slot, status: int) -> None:
        slot.node = None
        slot.done = True
        self.status = max(self.status, status)
        if slot.is_awaited_relay:
            assert slot.assignment.feed_end
            slot.assignment.feed_end.set()

    def _keeps_crashing(self, slot: _Slot) -> bool:
        """Whether to give up on a node that keeps crashing: only on a relay, with --once.

        A service never gives up. Nor does an applier, because its repeated crashes are how the
        document at fault is singled out.
        """
        return slot.is_awaited_relay and slot.restart_delay >= 1

    def _schedule_restart(self, slot: _Slot, now: float) -> None:
        """The delay doubles while the node keeps dying early."""
        ran_long = now - slot.start_at > 2 * _MAX_RESTART_DELAY
        if ran_long or not slot.restart_delay:
            slot.restart_delay = _MIN_RESTART_DELAY
        else:
            slot.restart_delay = min(2 * slot.restart_delay, _MAX_RESTART_DELAY)
        slot.node = None
        slot.start_at = now + slot.restart_delay

    def _remove_node(self, slot: _Slot, *, crashed: bool) -> None:
        """Free a dead node's claims now, without waiting for its heartbeat to expire."""
        for settings, _ in by_outbox(slot.assignment.jobs):
            with suppress(Outage), Database(settings) as database:
                remove_node(database, slot.node_id, crashed=crashed)

    def _stop_all(self) -> None:
        """Ask every node to finish its batch and end.

        A node is killed if the grace period ends or a second request to stop arrives.
        """
        running = [(slot, slot.node) for slot in self._slots if slot.node]
        for _, node in running:
            node.terminate()
        deadline = time.monotonic() + _GRACE_SECONDS
        for slot, node in running:
            while node.exitcode is None and self._has_patience(deadline):
                node.join(0.1)
            if node.exitcode is None:
                node.kill()
                node.join()
                self._remove_node(slot, crashed=False)
            else:
                node.join()

    def _has_patience(self, deadline: float) -> bool:
        return time.monotonic() < deadline and self._host.stop_requests < 2


def _cause_of_end(code: int) -> str:
    if code < 0:
        return f"signal {-code}"
    if code == STOPPED:
        return "a signal"
    return "an error"
