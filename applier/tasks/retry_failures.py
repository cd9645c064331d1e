"""Tries again the rows that failed with other mappings or columns than the job has now."""

import logging

from applier.schedule import ClaimSchedule
from applier.session import Session
from applier.tasks.task import Task

log = logging.getLogger(__name__)


class RetryFailures(Task):
    def __init__(self, interval: float, schedule: ClaimSchedule) -> None:
        super().__init__(interval)
        self._schedule = schedule

    def run_once(self, session: Session) -> None:
        bound = session.bound
        retried = session.claims.retry_after_change(bound.versions.number, bound.setup)
        if retried:
            self._schedule.expect_rows()
            log.info(
                "Job %s: trying %d failed again, as the mappings or columns changed.",
                session.job,
                retried,
            )
