"""Gives new tables their foreign keys, once the first load has caught up."""

import logging
from collections import Counter
from collections.abc import Callable

from applier.engines.errors import Conflict, LockWait, Unexplained
from applier.schema.tables import TableName
from applier.schema_changes.foreign_keys import add_unvalidated_key, validate_key
from applier.session import Session
from applier.tasks.task import Task
from outbox.common.errors import DocumentError

log = logging.getLogger(__name__)

_WARN_AFTER_WAITS = 6


class AddForeignKeys(Task):
    def __init__(self, interval: float, *, once: bool, has_source: bool) -> None:
        super().__init__(interval)
        self._once = once
        self._has_source = has_source
        # Trying these again would only repeat a warning and a scan.
        self._refused: set[TableName] = set()
        self._lock_waits: Counter[TableName] = Counter()

    def is_wanted(self, session: Session) -> bool:
        state = session.state
        if self._once or state.halted or not self._waiting(session):
            return False
        # A job counts as caught up before its relay has begun.
        if self._has_source and not state.checkpoint:
            return False
        return state.caught_up and not session.claims.filled

    def finish(self, session: Session) -> None:
        if self._waiting(session):
            self.run_once(session)

    def run_once(self, session: Session) -> None:
        target, mappings = session.target, session.bound.mappings
        self._for_each_table(session, lambda name: add_unvalidated_key(target, mappings, name))
        self._for_each_table(session, lambda name: validate_key(target, name))
        session.rebind()

    def _waiting(self, session: Session) -> list[TableName]:
        return [name for name in session.bound.with_pending_key if name not in self._refused]

    def _note_wait(self, session: Session, name: TableName, error: Exception) -> None:
        self._lock_waits[name] += 1
        if self._lock_waits[name] == _WARN_AFTER_WAITS:
            log.warning(
                "Job %s: the foreign key of %s waits for another's lock on it or its parent: %s",
                session.job,
                name,
                error,
            )

    def _for_each_table(self, session: Session, change: Callable[[TableName], None]) -> None:
        for name in self._waiting(session):
            try:
                change(name)
            except (LockWait, Conflict) as error:
                self._note_wait(session, name, error)
            except (Unexplained, DocumentError) as error:
                self._refused.add(name)
                log.warning(
                    "Job %s: cannot finish the foreign key of %s, and tries again at its next "
                    "start. %s. `rowcast verify --deep --repair` removes rows with no parent.",
                    session.job,
                    name,
                    str(error).rstrip("."),
                )
