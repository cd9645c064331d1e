"""Starts the relay and the workers, replaces those that die, and stops them all.

It has no threads, which is what makes it safe to fork.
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
from rowcast.service.node_process import STOPPED, Assignment, Child

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_TICK_SECONDS = 0.25 if sys.stderr.isatty() else 1.0
_GRACE_SECONDS = 8.0
_UNRESPONSIVE_SECONDS = 60.0
_LONGEST_RESTART_PAUSE = 5.0


@dataclass
class _Post:
    assignment: Assignment
    process: BaseProcess | None = None
    node_id: str = ""
    start_at: float = 0.0
    pause: float = 0.0
    done: bool = False


class Supervisor:
    def __init__(self, assignments: Sequence[Assignment], on_tick: Callable[[], None]) -> None:
        self._posts = [_Post(assignment) for assignment in assignments]
        self._on_tick = on_tick
        self._signals = 0
        self.status = 0

    @property
    def interrupted(self) -> bool:
        return self._signals > 0

    def run(self) -> None:
        with self._catching_signals() as alarm:
            try:
                while not self.interrupted and not self._finished():
                    for post in self._posts:
                        self._tend(post)
                    self._on_tick()
                    if not self._finished():
                        wait([alarm, *self._sentinels()], self._patience())
            finally:
                self._stop_all()

    def _finished(self) -> bool:
        workers = [post for post in self._posts if post.assignment.role == "applier"]
        if any(post.done and post.assignment.feed_ended is None for post in self._posts):
            return True
        return all(post.done for post in workers or self._posts if post.assignment.jobs)

    def _patience(self) -> float:
        restarts = (
            post.start_at - time.monotonic()
            for post in self._posts
            if not (post.process or post.done)
        )
        return min([_TICK_SECONDS, *restarts])

    def _sentinels(self) -> list[int]:
        return [post.process.sentinel for post in self._posts if post.process]

    def _tend(self, post: _Post) -> None:
        now = time.monotonic()
        if post.process is None:
            if not post.done and now >= post.start_at:
                self._start(post)
        elif (code := post.process.exitcode) is None:
            if now - post.assignment.pulse.value > _UNRESPONSIVE_SECONDS:
                log.warning("%s has not run for a minute. Ending it.", post.node_id)
                post.process.kill()
        elif code in (0, 1, 2) or self._keeps_crashing(post):
            post.process, post.done = None, True
            self.status = max(self.status, code if code in (0, 2) else 1)
            if post.assignment.role == "relay" and post.assignment.feed_ended is not None:
                post.assignment.feed_ended.value = True
        elif not self.interrupted:
            cause = f"signal {-code}" if code < 0 else "a signal" if code == STOPPED else "an error"
            log.warning("%s was ended by %s. Starting another.", post.node_id, cause)
            self._clear_up(post)
            lasted = now - post.start_at > 2 * _LONGEST_RESTART_PAUSE
            post.pause = 0.05 if lasted else min(2 * post.pause, _LONGEST_RESTART_PAUSE) or 0.05
            post.process, post.start_at = None, now + post.pause

    def _keeps_crashing(self, post: _Post) -> bool:
        """A service never gives up. Nor does a worker, whose deaths single out the document at fault."""
        once = post.assignment.feed_ended is not None
        return once and post.assignment.role == "relay" and post.pause >= 1

    def _start(self, post: _Post) -> None:
        post.node_id = new_node_id(post.assignment.role)
        post.start_at = post.assignment.pulse.value = time.monotonic()
        post.process = multiprocessing.get_context("fork").Process(
            target=Child(post.assignment, post.node_id).main
        )
        # The child unblocks them once it has handlers of its own.
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        post.process.start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)

    def _clear_up(self, post: _Post, *, crashed: bool = True) -> None:
        """We know that it is dead, so its claims need not wait for its heartbeat to run out."""
        for settings, _ in by_outbox(post.assignment.jobs):
            with suppress(Outage), Database(settings) as database:
                remove_node(database, post.node_id, crashed=crashed)

    def _stop_all(self) -> None:
        """Each finishes its batch. A second signal, or the end of the grace, ends it at once."""
        running = [(post, post.process) for post in self._posts if post.process]
        for _, process in running:
            process.terminate()
        deadline = time.monotonic() + _GRACE_SECONDS
        for post, process in running:
            while process.is_alive() and time.monotonic() < deadline and self._signals < 2:
                process.join(0.1)
            if process.is_alive():
                process.kill()
                process.join()
                self._clear_up(post, crashed=False)

    @contextmanager
    def _catching_signals(self) -> Iterator[socket.socket]:
        """Gives a socket that becomes readable on a signal."""

        def count(*_: object) -> None:
            self._signals += 1

        alarm, ringer = socket.socketpair()
        ringer.setblocking(False)
        signal.set_wakeup_fd(ringer.fileno())
        previous = [signal.signal(number, count) for number in _SIGNALS]
        with alarm, ringer:
            try:
                yield alarm
            finally:
                signal.set_wakeup_fd(-1)
                for number, handler in zip(_SIGNALS, previous, strict=True):
                    signal.signal(number, handler)
