"""The guard for a command that has a person at its terminal."""

import os
import sys
from contextlib import suppress
from typing import TextIO

from outbox.guard import Guard, PlanRefused, ScriptGuard
from outbox.plans import Plan
from rowcast.config.jobs import Job
from rowcast.plans.showing import plan_lines, verdict
from rowcast.terminal import logs


class TerminalGuard(Guard):
    """It shows the plan, and asks if that has a mistake or a loss."""

    asks = True

    def __init__(self, *, force: bool) -> None:
        self._force = force

    def _judge(self, plan: Plan) -> None:
        if not plan.effects:
            return
        print(f"Job {plan.job}:", *plan_lines(plan), "", sep="\n", file=sys.stderr)
        if (
            verdict(plan)
            and not self._force
            and not says_yes(f"{verdict(plan)}\nGo on?", sys.stderr)
        ):
            raise PlanRefused("Nothing was changed by this plan.", exit_status=1)


def script_guard(job: Job) -> ScriptGuard:
    return ScriptGuard(force=job.force, confirm_losses=job.applier.processing.confirm_losses)


def guard_for(job: Job) -> Guard:
    return TerminalGuard(force=job.force) if can_ask() else script_guard(job)


def can_ask() -> bool:
    """A command in the background would be stopped as soon as it read its terminal."""
    with suppress(OSError, ValueError):
        if sys.stdin.isatty() and sys.stderr.isatty() and not logs.as_json():
            return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    return False


def says_yes(question: str, screen: TextIO) -> bool:
    """Enter, Ctrl-C and Ctrl-D all say no."""
    try:
        print(f"{question} [y/N] ", end="", file=screen, flush=True)
        answer = sys.stdin.readline()
    except KeyboardInterrupt:
        answer = ""
    if not answer:
        print(file=screen)
    return answer.strip().lower() in ("y", "yes")
