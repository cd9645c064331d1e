"""Tries again the documents that failed on a foreign or unique key, once that may have passed."""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress

from xxhash import xxh3_64_hexdigest

from applier.batch.evidence import Evidence
from applier.batch.settle import Batch
from applier.bound_mappings import BoundMappings
from applier.engines.errors import Conflict, LockWait, Unexplained
from applier.schema.tables import ForeignKey, TableName
from applier.schema_changes.growth.grower import Grower
from applier.session import Session
from applier.tasks.task import Task
from applier.writing.writer import ClaimLost
from outbox.changes import Claimed
from outbox.claims import BEFORE_ALL
from outbox.common.errors import DocumentError, Outage, RowcastError

log = logging.getLogger(__name__)

_ROWS_PER_PAGE = 500
# Counting the rows of parent tables may take at most a fiftieth of the time.
_PAUSE_PER_COUNT = 50


class RetryDependents(Task):
    """Each failure notes the circumstances of its last try, and is tried only under other ones.

    They are the job's last write, its tables' foreign keys, and the sizes of their parents. A row
    stays failed while it is tried. A page is tried in each interval, and more only while that helps.
    """

    def __init__(self, interval: float, grower: Grower, evidence: Evidence) -> None:
        super().__init__(interval)
        self._grower = grower
        self._evidence = evidence
        # So that all get their turn, though the circumstances keep changing.
        self._cursor = BEFORE_ALL
        self._parent_sizes: dict[TableName, int | None] = {}
        self._next_count = 0.0

    def run_once(self, session: Session) -> None:
        circumstances = self._circumstances(session)
        if circumstances is None:
            return
        starts_round = self._cursor == BEFORE_ALL
        rows = self._next_page(session, circumstances)
        if not rows and not starts_round:
            rows = self._next_page(session, circumstances)
        if rows and self._try(session, rows):
            self.make_due()

    def finish(self, session: Session) -> None:
        # A document that is written may be the parent of another.
        while self._try_all(session):
            pass

    def _try_all(self, session: Session) -> bool:
        """True if any was written."""
        self._cursor = BEFORE_ALL
        self._next_count = 0.0
        circumstances = self._circumstances(session)
        written = 0
        while circumstances and (rows := self._next_page(session, circumstances)):
            written += self._try(session, rows)
        return written > 0

    def _next_page(self, session: Session, circumstances: str) -> list[Claimed]:
        rows = session.claims.claim_dependents(
            circumstances, session.bound.versions.number, self._cursor, _ROWS_PER_PAGE
        )
        self._cursor = rows[-1].sequence_id if rows else BEFORE_ALL
        return rows

    def _try(self, session: Session, rows: Sequence[Claimed]) -> int:
        """Returns how many are no longer failed."""
        try:
            Batch(session, self._grower, self._evidence, feed_ended=True).settle(rows)
        except (ClaimLost, Unexplained) as error:
            # If it is an outage, the next batch meets it too.
            log.warning("Job %s: cannot try failed documents again. %s", session.job, error)
            session.claims.put_back(rows)
        except RowcastError:
            with suppress(Outage):
                session.claims.put_back(rows)
            raise
        cured = len(rows) - session.claims.count_remaining(rows)
        if cured:
            log.info("Job %s: %d that had failed on a key no longer do.", session.job, cured)
        return cured

    def _circumstances(self, session: Session) -> str | None:
        """None if no document waits for them to change."""
        last_write = session.claims.last_write_if_dependents()
        if last_write is None:
            return None
        keys = _owners_foreign_keys(session.bound)
        if time.monotonic() >= self._next_count:
            self._count_parents(session, keys)
        return xxh3_64_hexdigest(repr((last_write, keys, self._parent_sizes)).encode())

    def _count_parents(self, session: Session, keys: Sequence[ForeignKey]) -> None:
        """No engine tells cheaply of a row that someone else has added."""
        engine = session.target.engine
        started = time.monotonic()
        self._parent_sizes = dict.fromkeys(key.parent for key in keys)
        for parent in self._parent_sizes:
            # The role may not be allowed to read it.
            with suppress(Unexplained, DocumentError, LockWait, Conflict), engine.transaction():
                self._parent_sizes[parent] = engine.count(parent)
        now = time.monotonic()
        self._next_count = now + _PAUSE_PER_COUNT * (now - started)


def _owners_foreign_keys(bound: BoundMappings) -> list[ForeignKey]:
    """All but those of a child to its parent in the same document, which cannot fail."""
    keys = []
    for name, spec in bound.mappings.tables.items():
        for key in bound.catalog[name].foreign_keys:
            is_own_link = spec.parent and (key.parent, key.columns) == (spec.parent.name, spec.link)
            if not is_own_link:
                keys.append(key)
    return sorted(keys, key=repr)
