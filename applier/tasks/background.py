"""The list of an applier's background tasks, and the loop that runs those that are due."""

import random
import time
from collections.abc import Sequence
from math import inf

from applier.batch.evidence import Evidence
from applier.batch.sizing import BatchSize
from applier.schedule import ClaimSchedule
from applier.schema_changes.growth.grower import Grower
from applier.session import Session
from applier.settings import ApplierSettings
from applier.tasks.add_foreign_keys import AddForeignKeys
from applier.tasks.audit import AuditTarget
from applier.tasks.finish_proposals import FinishProposals
from applier.tasks.follow_tables import FollowTables
from applier.tasks.prune_ledger import PruneLedger
from applier.tasks.read_job_state import ReadJobState
from applier.tasks.retry_dependents import RetryDependents
from applier.tasks.retry_failures import RetryFailures
from applier.tasks.search_ledger import SearchLedger
from applier.tasks.task import Task
from applier.tasks.wake_delayed import WakeDelayed


class BackgroundTasks:
    """The tasks of one applier. Those that are due together run in the order of the list."""

    def __init__(
        self,
        settings: ApplierSettings,
        schedule: ClaimSchedule,
        size: BatchSize,
        grower: Grower,
        evidence: Evidence,
        more_tasks: Sequence[Task],
        *,
        once: bool,
        has_source: bool,
    ) -> None:
        intervals = settings.intervals
        self._intervals = intervals
        state_interval = intervals.job_state_with_once if once else intervals.job_state
        # These look at the target. They also run after anything that may have changed it.
        self._checks: list[Task] = [
            FollowTables(intervals.audit),
            AuditTarget(intervals.audit, once=once),
            FinishProposals(intervals.audit, grower),
            RetryFailures(intervals.audit, schedule),
        ]
        self._read_job_state = ReadJobState(state_interval, schedule, due_on_resume=self._checks)
        # All of them. A new task goes here.
        self._tasks: list[Task] = [
            self._read_job_state,
            WakeDelayed(state_interval, schedule, size),
            AddForeignKeys(intervals.audit, once=once, has_source=has_source),
            *self._checks,
            RetryDependents(intervals.audit, grower, evidence),
            PruneLedger(settings),
            SearchLedger(intervals.ledger_search, once=once),
            *more_tasks,
        ]
        self._jitter = random.uniform(0.5, 1)

    def start(self, session: Session) -> None:
        for task in self._tasks:
            task.start(session)
        self.look_again()

    def look_again(self) -> None:
        """Have the job's row read, and the target checked, at the next turn."""
        for task in (self._read_job_state, *self._checks):
            task.make_due()

    def run_those_due(self, session: Session) -> None:
        # One time for all, so that tasks with the same interval stay together.
        now = time.monotonic()
        for task in self._tasks:
            if now >= task.next_due and task.is_wanted(session):
                task.next_due = now + task.interval
                task.run_once(session)

    def finish(self, session: Session) -> None:
        if session.has_written:
            for task in self._checks:
                task.run_once(session)
        for task in self._tasks:
            task.finish(session)

    def close(self) -> None:
        for task in self._tasks:
            task.close()

    def next_due(self, session: Session) -> float:
        return _first_due(self._tasks, session)

    def next_due_while_idle(self, session: Session, jobs_in_process: int) -> float:
        """An idle job wakes only for the checks, and the less often the more jobs there are."""
        spread = self._intervals.audit_per_idle_job * jobs_in_process
        delay = max(0.0, spread - self._intervals.audit) * self._jitter
        return _first_due(self._checks, session) + delay


def _first_due(tasks: Sequence[Task], session: Session) -> float:
    return min((task.next_due for task in tasks if task.is_wanted(session)), default=inf)
