"""Reads the job's row, by which the applier learns of a halt, a `resume` or a backfill."""

from collections.abc import Sequence

from applier.schedule import ClaimSchedule
from applier.session import Session
from applier.tasks.task import Task
from outbox.jobs import job_state


class ReadJobState(Task):
    def __init__(
        self, interval: float, schedule: ClaimSchedule, due_on_resume: Sequence[Task]
    ) -> None:
        super().__init__(interval)
        self._schedule = schedule
        self._due_on_resume = due_on_resume

    def is_wanted(self, session: Session) -> bool:
        return True

    def run_once(self, session: Session) -> None:
        was_halted = session.state.halted
        session.state = job_state(session.outbox, session.job)
        # A halt may have come and gone between two readings. Then only `adopt` shows it.
        if session.state.adopt or (was_halted and not session.state.halted):
            self._schedule.expect_rows()
            for task in self._due_on_resume:
                task.make_due()
