"""Reads the tables again, since their owner may have altered them."""

from applier.bound_mappings import OutOfDate
from applier.schema_changes.retyping import altered_by_hand
from applier.session import Session
from applier.tasks.task import Task


class FollowTables(Task):
    def run_once(self, session: Session) -> None:
        session.rebind()
        if altered_by_hand(session.target, session.bound):
            # Connecting again stores a version, whose backfill writes those tables anew.
            raise OutOfDate("A column has got its declared type.")
