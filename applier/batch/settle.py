"""Settles one claim: every row ends applied, delayed or failed, and none holds up another."""

from collections.abc import Sequence

from applier.batch.evidence import Evidence
from applier.batch.set_aside import drop_superseded, set_aside
from applier.batch.splitting import SplittingWriter, Unwritten
from applier.engines.errors import Dependency
from applier.mapping.rows.mapper import Mapped
from applier.schema_changes.growth.grower import Grower
from applier.session import Session
from outbox.changes import Claimed
from outbox.common.errors import DocumentError, RowcastError
from outbox.nodes import ALONE_AFTER_CRASHES

_FAIL_AFTER_CRASHES = ALONE_AFTER_CRASHES + 3


class Batch:
    """Maps and writes the rows of one claim, then sets aside those that could not be written."""

    def __init__(
        self, session: Session, grower: Grower, evidence: Evidence, *, feed_ended: bool
    ) -> None:
        self._session = session
        self._claims = session.claims
        self._grower = grower
        self._evidence = evidence
        self._feed_ended = feed_ended
        # Mapping adds to this, and so does the writer.
        self._unwritten: list[Unwritten] = []
        self._splitting_writer = SplittingWriter(session, evidence, self._unwritten)

    def settle(self, rows: Sequence[Claimed]) -> bool:
        """True if the batch went through in one transaction. After an outage, some rows stay claimed."""
        latest = self._latest_of_each_document(rows)
        ordinary = [row for row in latest if row.crashes < ALONE_AFTER_CRASHES]
        suspects = [row for row in latest if row.crashes >= ALONE_AFTER_CRASHES]
        in_one_piece = self._splitting_writer.write(self._map(ordinary))
        for row in suspects:
            self._try_alone(row)
        if self._unwritten:
            set_aside(self._session, self._unwritten, caught_up=self._nothing_else_to_wait_for())

        undecided = self._splitting_writer.undecided
        unsettled = {each.document.change.sequence_id for each in undecided}
        self._evidence.forget(row.sequence_id for row in rows if row.sequence_id not in unsettled)
        if undecided:
            raise undecided[0].error
        return in_one_piece

    def _latest_of_each_document(self, rows: Sequence[Claimed]) -> Sequence[Claimed]:
        """The older rows leave the outbox."""
        latest = {row.doc_id: row for row in rows}
        if len(latest) == len(rows):
            return rows
        # A backfill row ranks below every change, whatever its sequence id.
        latest |= {row.doc_id: row for row in rows if not row.backfill}
        older = [row for row in rows if latest[row.doc_id] is not row]
        for row in older:
            # Only an earlier release sets this.
            if row.rewrite:
                latest[row.doc_id].rewrite = True
        drop_superseded(self._session, older)
        return [row for row in rows if latest[row.doc_id] is row]

    def _map(self, rows: Sequence[Claimed]) -> list[Mapped]:
        """The documents that are ready to be written."""
        documents, failures = self._map_each(rows)
        rounded = self._session.bound.mapper.cleaner.rounded
        # An operator may just have widened the column.
        if (failures or rounded) and self._session.rebind():
            documents, failures = self._map_each(rows)
        self._unwritten += failures
        return self._without_those_awaiting_columns(documents)

    def _map_each(self, rows: Sequence[Claimed]) -> tuple[list[Mapped], list[Unwritten]]:
        mapper = self._session.bound.mapper
        mapper.cleaner.rounded = False
        documents = []
        failures = []
        for row in rows:
            try:
                documents.append(mapper.map(row))
            except DocumentError as error:
                failures.append(Unwritten(row, error.with_traceback(None)))
        return documents, failures

    def _without_those_awaiting_columns(self, documents: list[Mapped]) -> list[Mapped]:
        waiting = self._grower.prepare(self._session.bound, documents)
        if not waiting:
            return documents
        held = set()
        for document, error in waiting:
            self._unwritten.append(Unwritten(document.change, error))
            held.add(document.change.sequence_id)
        return [document for document in documents if document.change.sequence_id not in held]

    def _try_alone(self, row: Claimed) -> None:
        """Try a row that several nodes held when they died. A crash is counted before the try."""
        if row.crashes >= _FAIL_AFTER_CRASHES:
            error = DocumentError("the worker died each time that it took this document")
            self._unwritten.append(Unwritten(row, error))
            return
        self._claims.set_crashes(row, row.crashes + 1)
        try:
            self._splitting_writer.write(self._map([row]))
        except RowcastError:
            self._claims.set_crashes(row, row.crashes)
            raise
        if any(each.document.change is row for each in self._splitting_writer.undecided):
            self._claims.set_crashes(row, row.crashes)
        elif any(each.row is row for each in self._unwritten):
            # It has failed in an ordinary way, so the crashes were not its doing.
            self._claims.set_crashes(row, 0)

    def _nothing_else_to_wait_for(self) -> bool:
        waits = any(isinstance(each.error, Dependency) for each in self._unwritten)
        # What this batch has written may be just what the others were waiting for.
        if not waits or self._splitting_writer.wrote_any:
            return False
        return self._claims.caught_up(feed_ended=self._feed_ended)
