"""Runs the real command line in the test's process, with its nodes on threads and short intervals.

A test that needs real processes has the marker `processes`, or passes `processes=True` to the rig.
"""

import io
import logging
import os
import subprocess
import sys
import threading
import traceback
from contextlib import ExitStack, contextmanager
from pathlib import Path

from applier.engines.mysql.driver import _warn_of_lax_commits
from outbox.common.intervals import Intervals
from relay.feed.follow import _warn_once
from rowcast.cli import run_command
from rowcast.service.hosts import ThreadHost, hosted_by

# The checks that come once a minute stay as they are. They would hide a failure of the quicker ways
# in which a relay learns of a new database or a lost channel.
SHORT_INTERVALS = Intervals(
    job_state=0.1,
    job_state_with_once=0.05,
    ledger_search=0.03,
    audit=0.5,
    audit_per_idle_job=0.1,
    proof_check=0.1,
    proof_retry=0.3,
    proof_stretch=0.5,
    proof_feed_delay=0.3,
    proof_relay_delay=5,
    proof_yield=0.5,
    resync_check=0.1,
    relay_tick=0.05,
    lease_check=0.2,
    fetch_requests_busy=0.02,
    fetch_requests_idle=0.1,
    backfill_check=0.05,
)

# These run other programs, or handle signals themselves.
_NEED_A_PROCESS = {"sql", "db", "demo", "console"}
# Only a signal would stop any other command.
_STOPPABLE = {"run", "relay", "apply", "resync"}
_OF_THE_TESTS = ("ROWCAST_TEST_", "ROWCAST_CHAOS_", "ROWCAST_DRIFT_")
_LOGGERS = ("", "rowcast", "relay", "applier", "outbox")
# A process gives each of these warnings only once.
_SAID_ONCE = (_warn_once, _warn_of_lax_commits)

# Those of the present test. None where commands may not run in this process.
_commands = None


def can_run(arguments, cwd):
    """The working folder and the log format belong to the whole process."""
    if _commands is None or _NEED_A_PROCESS & set(arguments[:1]):
        return False
    return Path(cwd) == Path.cwd() and "--log-format" not in arguments


def can_start(arguments, cwd):
    return can_run(arguments, cwd) and arguments[0] in _STOPPABLE


def run(arguments, timeout):
    """Like `subprocess.run`, with the output captured as text."""
    command = Command(arguments, Output(), Output())
    status = command.wait(timeout)
    return subprocess.CompletedProcess(
        arguments, status, command.stdout.getvalue(), command.stderr.getvalue()
    )


@contextmanager
def allowed(monkeypatch):
    """For the length of one test."""
    global _commands
    for name in list(os.environ):
        if name.startswith(("ROWCAST_", "PG")) and not name.startswith(_OF_THE_TESTS):
            monkeypatch.delenv(name)
    monkeypatch.setattr(threading.Thread, "start", _start_for_the_same_command)
    # Typer replaces it.
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    _commands = []
    try:
        with _logging_restored(), ExitStack() as stack:
            try:
                yield
            finally:
                for command in _commands:
                    stack.callback(command.close)
    finally:
        _commands = None


class Output(io.StringIO):
    def write(self, text):
        """As the command's own streams do, it escapes what is not UTF-8."""
        if not isinstance(text, str):
            raise TypeError("It takes text only.")
        return super().write(text.encode(errors="backslashreplace").decode())


class Command:
    """It starts at once. Each of its threads has it as the attribute `command`."""

    def __init__(self, arguments, stdout, stderr):
        self.arguments = arguments
        self.stdin, self.stdout, self.stderr = io.StringIO(), stdout, stderr
        self.host = ThreadHost(SHORT_INTERVALS)
        self._status = None
        self._waited = False
        self._thread = threading.Thread(target=self._main, name="command", daemon=True)
        self._thread.command = self
        if not any(other._thread.is_alive() for other in _commands):
            for warning in _SAID_ONCE:
                warning.cache_clear()
        _commands.append(self)
        _route_streams()
        self._thread.start()

    def wait(self, timeout):
        """The exit status. The command must have left no thread behind."""
        _route_streams()
        self._thread.join(timeout)
        if self._thread.is_alive():
            print(self.stderr.getvalue())
            raise subprocess.TimeoutExpired(self.arguments, timeout)
        if not self._waited:
            self._waited = True
            left = [thread.name for thread in threading.enumerate() if _command_of(thread) is self]
            assert not left, f"{self.arguments} left threads behind: {left}"
        return self._status

    def close(self):
        _route_streams()
        self.host.stop()
        self.wait(30)

    def _main(self):
        try:
            with hosted_by(self.host):
                run_command(self.arguments)
        except SystemExit as ended:
            self._status = ended.code or 0
        except BaseException:
            traceback.print_exc(file=self.stderr)
            self._status = 1


def _command_of(thread):
    return getattr(thread, "command", None)


_start_thread = threading.Thread.start


def _start_for_the_same_command(thread):
    if not _command_of(thread):
        thread.command = _command_of(threading.current_thread())
    _start_thread(thread)


class _RoutedStream:
    """Stands in for a standard stream, and gives each command's threads that command's own."""

    def __init__(self, name, default):
        self._name = name
        self._default = default

    def __getattr__(self, attribute):
        command = _command_of(threading.current_thread())
        stream = getattr(command, self._name) if command else self._default
        return getattr(stream, attribute)


def _route_streams():
    """pytest puts its own streams back between a test's set-up, call and tear-down."""
    for name in ("stdin", "stdout", "stderr"):
        stream = getattr(sys, name)
        if not isinstance(stream, _RoutedStream):
            setattr(sys, name, _RoutedStream(name, stream))


@contextmanager
def _logging_restored():
    """The command line takes over the process's logging."""
    loggers = [logging.getLogger(name) for name in _LOGGERS]
    before = [(logger, logger.handlers, logger.level) for logger in loggers]
    try:
        yield
    finally:
        for logger, handlers, level in before:
            logger.handlers = handlers
            logger.setLevel(level)
