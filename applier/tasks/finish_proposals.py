"""Finishes growth that a crash left half done, if no document has asked for it since."""

from applier.schema_changes.growth.grower import Grower
from applier.session import Session
from applier.tasks.task import Task


class FinishProposals(Task):
    def __init__(self, interval: float, grower: Grower) -> None:
        super().__init__(interval)
        self._grower = grower

    def run_once(self, session: Session) -> None:
        self._grower.finish_proposals(session.bound)
