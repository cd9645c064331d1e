"""Lets the delayed rows whose time has come be claimed again."""

from applier.batch.sizing import BatchSize
from applier.schedule import ClaimSchedule
from applier.session import Session
from applier.tasks.task import Task

# While new rows wait, only this many retries are let in at a time, so that they starve nothing.
_MOST_WHILE_BUSY = 200


class WakeDelayed(Task):
    def __init__(self, interval: float, schedule: ClaimSchedule, size: BatchSize) -> None:
        super().__init__(interval)
        self._schedule = schedule
        self._size = size

    def is_wanted(self, session: Session) -> bool:
        return True

    def start(self, session: Session) -> None:
        self.make_due()

    def run_once(self, session: Session) -> None:
        most_rows = _MOST_WHILE_BUSY if self._schedule.expects_rows else self._size.rows
        if session.claims.wake_delayed(most_rows):
            self._schedule.expect_rows()
