"""Settles one claim: every row ends applied, delayed or failed, and none holds up another."""

from collections.abc import Sequence

from applier.batch.evidence import Evidence
from applier.batch.setbacks import Setbacks, drop_superseded
from applier.batch.splitting import SplittingWriter, Trouble
from applier.engines.errors import Dependency
from applier.growth.grower import Grower
from applier.mapping.rows.mapper import Mapped
from applier.target import Target
from applier.writing.writer import Writer
from outbox.changes import Claimed
from outbox.claims import Claims
from outbox.common.counters import Counters
from outbox.common.errors import DocumentError, RowcastError
from outbox.nodes import ALONE_AFTER_CRASHES

_FAIL_AFTER_CRASHES = ALONE_AFTER_CRASHES + 3


class Batch:
    """Maps and writes the rows of one claim, then sets aside those that could not be written."""

    def __init__(
        self,
        target: Target,
        claims: Claims,
        writer: Writer,
        counters: Counters,
        *,
        feed_ended: bool,
        grower: Grower,
        evidence: Evidence,
    ) -> None:
        self._grower = grower
        self._evidence = evidence
        self._target = target
        self._claims = claims
        self._counters = counters
        self._feed_ended = feed_ended
        self._writer = SplittingWriter(target, claims, writer, counters, evidence)
        self._setbacks = Setbacks(target, claims, writer, counters)
        self._troubles = self._writer.troubles

    def settle(self, rows: Sequence[Claimed]) -> bool:
        """True if the batch went through in one transaction. After an outage, some rows stay claimed."""
        latest = self._latest_of_each_document(rows)
        together = [row for row in latest if row.crashes < ALONE_AFTER_CRASHES]
        in_one_piece = self._writer.write(self._map(together))
        for row in latest if len(together) < len(latest) else ():
            if row.crashes >= ALONE_AFTER_CRASHES:
                self._try_alone(row)
        if self._troubles:
            self._claims.tried_with = self._target.setup
            self._setbacks.set_aside(self._troubles, caught_up=self._nothing_else_to_wait_for())
        undecided = {mapped.change.sequence_id for mapped, _ in self._writer.undecided}
        self._evidence.forget(row.sequence_id for row in rows if row.sequence_id not in undecided)
        for _, error in self._writer.undecided[:1]:
            raise error
        return in_one_piece

    def _latest_of_each_document(self, rows: Sequence[Claimed]) -> Sequence[Claimed]:
        """The older rows leave the outbox."""
        latest = {row.doc_id: row for row in rows}
        if len(latest) == len(rows):
            return rows
        # A backfill row ranks below every change, whatever its version.
        latest |= {row.doc_id: row for row in rows if not row.backfill}
        older = [row for row in rows if latest[row.doc_id] is not row]
        for row in older:
            latest[row.doc_id].rewrite |= row.rewrite
        drop_superseded(older, self._claims, self._counters)
        return [row for row in rows if latest[row.doc_id] is row]

    def _map(self, rows: Sequence[Claimed], *, fresh_catalog: bool = False) -> list[Mapped]:
        mapper, mapped = self._target.mapper, []
        failures: list[Trouble] = []
        mapper.cleaner.rounded = False
        for row in rows:
            try:
                mapped.append(mapper.map(row))
            except DocumentError as error:
                failures.append((row, error.with_traceback(None)))
        # An operator may just have widened the column.
        if (failures or mapper.cleaner.rounded) and not fresh_catalog and self._target.refresh():
            return self._map(rows, fresh_catalog=True)
        self._troubles += failures
        if waiting := self._grower.prepare(mapped):
            self._troubles += [(document.change, error) for document, error in waiting]
            held = {document.change.sequence_id for document, _ in waiting}
            return [document for document in mapped if document.change.sequence_id not in held]
        return mapped

    def _try_alone(self, row: Claimed) -> None:
        """Try a row that several nodes held when they died. A crash is counted before the try."""
        if row.crashes >= _FAIL_AFTER_CRASHES:
            self._troubles.append(
                (row, DocumentError("the worker died each time that it took this document"))
            )
            return
        self._claims.set_crashes(row, row.crashes + 1)
        try:
            self._writer.write(self._map([row]))
        except RowcastError:
            self._claims.set_crashes(row, row.crashes)
            raise
        if self._writer.undecided and self._writer.undecided[-1][0].change is row:
            self._claims.set_crashes(row, row.crashes)
        elif self._troubles and self._troubles[-1][0] is row:
            self._claims.set_crashes(row, 0)

    def _nothing_else_to_wait_for(self) -> bool:
        waits = any(isinstance(error, Dependency) for _, error in self._troubles)
        # What this batch has written may be just what the others were waiting for.
        if not waits or self._writer.wrote_any:
            return False
        return self._claims.caught_up(feed_ended=self._feed_ended)
