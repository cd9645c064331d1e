"""Settles one claim: every row ends applied, delayed or failed, and none holds up another."""

import logging
import random
import time
from collections.abc import Sequence
from datetime import UTC, datetime

from applier.batch.culprits import suspects
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.ledger.schema import Raced
from applier.mapping.rows.mapper import Mapped
from applier.target import Target
from applier.writing.writer import Writer
from outbox.changes import Claimed
from outbox.claims import Claims, Setback
from outbox.common.counters import Count, Counters
from outbox.common.errors import DocumentError, Halt, RowcastError
from outbox.jobs import halt
from outbox.nodes import SUSPECT_AFTER_CRASHES, connection_name

log = logging.getLogger(__name__)

_FAIL_AFTER_CRASHES = SUSPECT_AFTER_CRASHES + 3
_LOCK_SECONDS = 2.0
# Once a lock has held us up, the search for the locked document waits less, and not for ever.
_SEARCH_LOCK_SECONDS = 0.1
_SEARCH_SECONDS = 3.0
_CONFLICT_RETRIES = 2
_ONE_BY_ONE_FROM = 4
_LOGGED_FAILURES = 5

Trouble = tuple[Claimed, RowcastError]


class Batch:
    def __init__(
        self,
        target: Target,
        claims: Claims,
        writer: Writer,
        counters: Counters,
        *,
        feed_ended: bool,
    ) -> None:
        self._target = target
        self._settings = target.settings
        self._claims = claims
        self._writer = writer
        self._counters = counters
        self._feed_ended = feed_ended
        self._troubles: list[Trouble] = []
        self._search_ends: float | None = None
        self._progressed = False
        # One for the batch, so that rows which need each other come back together.
        self._jitter = random.random()

    def settle(self, rows: Sequence[Claimed]) -> bool:
        """True if the batch went through in one transaction, so that its time says something."""
        latest = {row.doc_id: row for row in rows}
        if older := [row for row in rows if latest[row.doc_id] is not row]:
            for row in older:
                latest[row.doc_id].rewrite |= row.rewrite
            self._drop(older)
        trusted = [
            row for row in rows if latest[row.doc_id] is row and row.crashes < SUSPECT_AFTER_CRASHES
        ]
        whole = self._write(self._map(trusted))
        for row in latest.values() if len(trusted) < len(latest) else ():
            if row.crashes >= SUSPECT_AFTER_CRASHES:
                self._try_suspect(row)
        if self._troubles:
            self._set_aside()
        return whole

    def _drop(self, superseded: Sequence[Claimed]) -> None:
        self._claims.acknowledge(superseded, None)
        self._counters.add(Count.SUPERSEDED, len(superseded))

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
        return mapped

    def _try_suspect(self, row: Claimed) -> None:
        """Nodes keep dying with this row in hand. Count the next death before it can happen."""
        if row.crashes >= _FAIL_AFTER_CRASHES:
            self._troubles.append(
                (row, DocumentError("the worker died each time that it took this document"))
            )
            return
        self._claims.set_crashes(row, row.crashes + 1)
        try:
            self._write(self._map([row]))
        except RowcastError:
            self._claims.set_crashes(row, row.crashes)
            raise
        if self._troubles and self._troubles[-1][0] is row:
            self._claims.set_crashes(row, 0)

    def _write(self, documents: Sequence[Mapped]) -> bool:
        """Write the documents, splitting them until those that fail stand alone."""
        error = self._attempt(documents) if documents else None
        if error is None:
            return True
        if isinstance(error, LockWait) and self._search_ends is None:
            self._search_ends = time.monotonic() + _SEARCH_SECONDS
            self._end_dead_nodes_transactions(documents[0].change.outbox)
        given_up = isinstance(error, LockWait) and time.monotonic() > (self._search_ends or 0)
        if len(documents) == 1 or given_up:
            self._troubles += [(document.change, error) for document in documents]
            return False
        for part in self._parts(documents, error):
            self._write(part)
        return False

    def _parts(self, documents: Sequence[Mapped], error: RowcastError) -> list[Sequence[Mapped]]:
        """Halves, unless the broken rule points to the guilty. Those are then tried alone, last."""
        if len(documents) <= _ONE_BY_ONE_FROM:
            return [[document] for document in documents]
        if (
            isinstance(error, DocumentError)
            and error.rule
            and (guilty := suspects(self._target, error.rule, documents))
        ):
            others = [d for d in documents if d.change.version not in guilty]
            return [others, *([d] for d in documents if d.change.version in guilty)]
        return [documents[: len(documents) // 2], documents[len(documents) // 2 :]]

    def _attempt(self, documents: Sequence[Mapped]) -> RowcastError | None:
        conflicts = 0
        while True:
            try:
                self._writer.write(
                    documents, _SEARCH_LOCK_SECONDS if self._search_ends else _LOCK_SECONDS
                )
            except Raced:
                continue
            except Conflict as error:
                if (conflicts := conflicts + 1) > _CONFLICT_RETRIES:
                    return error
                self._counters.add(Count.RETRIES)
                time.sleep(self._settings.retry.delay(conflicts) / 20)
            except (LockWait, DocumentError) as error:
                return error
            else:
                self._progressed = True
                return None

    def _end_dead_nodes_transactions(self, outbox: str) -> None:
        """A frozen node keeps its locks. The outbox's own reaper cannot reach a separate target."""
        nodes = self._claims.database.rows("expiries")
        alive = [connection_name(node, outbox) for node, seconds_left in nodes if seconds_left > 0]
        with self._target.engine.transaction():
            self._target.engine.driver.end_connections(connection_name("", outbox), alive)

    def _set_aside(self) -> None:
        waits = any(isinstance(error, Dependency) for _, error in self._troubles)
        # What this batch has written may be just what the others were waiting for.
        caught_up = (
            waits and not self._progressed and self._claims.caught_up(feed_ended=self._feed_ended)
        )
        setbacks = [self._setback(row, error, caught_up) for row, error in self._troubles]
        if delayed := [setback for setback in setbacks if setback.delay is not None]:
            self._claims.set_aside(delayed)
            self._counters.add(Count.RETRIES, len(delayed))
            log.info(
                "Job %s: %d to be tried again, such as %r: %s",
                *(self._settings.job, len(delayed), delayed[0].row.doc_id, delayed[0].error),
            )
        if failures := [setback for setback in setbacks if setback.delay is None]:
            self._fail(failures)

    def _setback(self, row: Claimed, error: RowcastError, caught_up: bool) -> Setback:
        retry = self._settings.retry
        if isinstance(error, LockWait):
            return Setback(row, f"waiting on another's lock: {error}", row.attempts, retry.delay(1))
        if isinstance(error, Dependency) and not caught_up:
            # No attempt is spent, so it is the row's age that makes it back off.
            age = (datetime.now(UTC) - row.created_at).total_seconds()
            return Setback(
                row,
                str(error),
                row.attempts,
                retry.delay(max(0, int(age)).bit_length(), self._jitter),
            )
        attempts = row.attempts + 1
        again = (
            isinstance(error, Dependency | Conflict)
            and attempts < self._settings.processing.max_attempts
        )
        return Setback(
            row, str(error), attempts, retry.delay(row.attempts, self._jitter) if again else None
        )

    def _fail(self, failures: list[Setback]) -> None:
        """With the documents locked, so that a newer change either shows or clears the failure."""
        job, halts = self._settings.job, self._settings.halt_on_failure
        rows = [failure.row for failure in failures]
        latest = self._claims.latest_versions(rows) if halts else {}
        try:
            with self._writer.holding(rows, _LOCK_SECONDS) as current:
                current -= {row.version for row in rows if latest.get(row.doc_id, 0) > row.version}
                failed = [failure for failure in failures if failure.row.version in current]
                # Halting comes first: a crash in between must not leave the job running.
                if halts and failed and self._claims.still_held([failed[0].row]):
                    cause = f"Document {failed[0].row.doc_id!r} failed: {failed[0].error}."
                    way_out = f"Mend or discard it, then run `rowcast resume --job {job}`."
                    halt(self._claims.database, job, Halt("document", f"{cause} {way_out}"))
                failed = self._claims.set_aside(failed)
        except (Raced, LockWait, Conflict):
            self._claims.put_back(rows)
            return
        if superseded := [row for row in rows if row.version not in current]:
            self._drop(superseded)
        self._counters.add(Count.FAILED, len(failed))
        for failure in failed[:_LOGGED_FAILURES]:
            log.warning("Job %s: document %r failed: %s", job, failure.row.doc_id, failure.error)
        if len(failed) > _LOGGED_FAILURES:
            log.warning(
                "Job %s: %d more failed; see `rowcast failed`.", job, len(failed) - _LOGGED_FAILURES
            )
