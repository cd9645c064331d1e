"""Writes a batch, and when that fails, finds the documents at fault and writes the others."""

import random
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from applier.batch.evidence import Evidence
from applier.batch.orphans import orphans
from applier.engines.errors import Conflict, Dependency, LockWait, Unexplained
from applier.ledger.schema import Raced
from applier.mapping.rows.mapper import Mapped
from applier.target import Target
from applier.writing.writer import Writer
from outbox.changes import Claimed
from outbox.claims import Claims
from outbox.common.counters import Count, Counters
from outbox.common.errors import DocumentError, RowcastError
from outbox.nodes import connection_name

LOCK_SECONDS = 2.0
# Once a lock has held the batch up, the search for the locked document waits less for each try,
# and gives up after a while.
_SEARCH_LOCK_SECONDS = 0.1
_SEARCH_SECONDS = 3.0
_CONFLICT_RETRIES = 2
_ONE_BY_ONE_FROM = 4
# If this many documents of a batch, picked at random, fail alike, the others are not tried.
_ENOUGH_ALIKE = 8

# A row that was not applied, and why.
Trouble = tuple[Claimed, RowcastError]


class SplittingWriter:
    """Writes the documents of one batch. Those that cannot be written end up in `troubles`."""

    def __init__(
        self, target: Target, claims: Claims, writer: Writer, counters: Counters, evidence: Evidence
    ) -> None:
        self._target, self._claims, self._writer = target, claims, writer
        self._counters, self._evidence = counters, evidence
        self._search_ends: float | None = None
        self.troubles: list[Trouble] = []
        # Documents that failed with no sign that it was their fault. That makes it an outage.
        self.undecided: list[tuple[Mapped, Unexplained]] = []
        self.wrote_any = False

    def write(self, documents: Sequence[Mapped]) -> bool:
        """True if they all went through in one transaction."""
        in_one_piece = self._write(self._without_orphans(documents))
        earlier, self.undecided = self.undecided, []
        again = []
        for mapped, error in earlier:
            if self._evidence.would_convict(mapped.change.sequence_id, error.operations):
                again.append(mapped)
            else:
                self.undecided.append((mapped, error))
        self._write(again)
        return in_one_piece

    def _write(self, documents: Sequence[Mapped]) -> bool:
        error = self._attempt(documents) if documents else None
        if error is None:
            return True
        if isinstance(error, LockWait) and self._search_ends is None:
            self._search_ends = time.monotonic() + _SEARCH_SECONDS
            self._end_dead_nodes_transactions(documents[0].change.outbox)
        given_up = isinstance(error, LockWait) and time.monotonic() > (self._search_ends or 0)
        if len(documents) == 1 or given_up:
            self._blame(documents, dict.fromkeys(_versions(documents), error))
        elif len(documents) <= _ONE_BY_ONE_FROM:
            for mapped in documents:
                self._write([mapped])
        elif culprits := self._culprits(documents, error):
            self._write(self._blame(documents, culprits))
        else:
            rest = self._look_for_evidence(documents, error)
            self._write(rest[: len(rest) // 2])
            self._write(rest[len(rest) // 2 :])
        return False

    def _culprits(
        self, documents: Sequence[Mapped], error: RowcastError
    ) -> Mapping[int, RowcastError]:
        """Those at fault, by their version, if they can all be found in one go."""
        step = self._target.engine.failed_operation
        table = (
            (error.table or (step.table if step else None))
            if isinstance(error, Dependency)
            else None
        )
        if table and (found := orphans(self._target, table, documents)):
            self._evidence.broken_references.add(table)
            return found
        if step and step.adds_rows and isinstance(error, DocumentError | Unexplained):
            with suppress(Raced, LockWait, Conflict, DocumentError, Unexplained):
                refused, any_taken = self._writer.try_each(documents, step, LOCK_SECONDS)
                self._evidence.succeeded([step] * any_taken)
                self._evidence.failed(v for v in refused if isinstance(refused[v], Unexplained))
                return refused
        return {}

    def _without_orphans(self, documents: Sequence[Mapped]) -> Sequence[Mapped]:
        for table in list(self._evidence.broken_references) if documents else ():
            if found := orphans(self._target, table, documents):
                documents = self._blame(documents, found)
            else:
                self._evidence.broken_references.discard(table)
        return documents

    def _look_for_evidence(
        self, documents: Sequence[Mapped], error: RowcastError
    ) -> Sequence[Mapped]:
        """Try single documents until the failed statement has worked. Returns the untried ones."""
        if not isinstance(error, Unexplained):
            return documents
        rest, before = random.sample(documents, len(documents)), len(self.undecided)
        while rest and not self._evidence.would_convict(
            rest[0].change.sequence_id, error.operations
        ):
            if len(self.undecided) - before >= _ENOUGH_ALIKE:
                self.undecided += [(mapped, error) for mapped in rest]
                return []
            self._write([rest.pop()])
        return sorted(rest, key=lambda mapped: mapped.change.sequence_id)

    def _blame(
        self, documents: Sequence[Mapped], errors: Mapping[int, RowcastError]
    ) -> list[Mapped]:
        """Note the documents' errors. Returns the documents that have none."""
        innocent = []
        for mapped in documents:
            if (error := errors.get(mapped.change.sequence_id)) is None:
                innocent.append(mapped)
            elif not isinstance(error, Unexplained):
                self.troubles.append((mapped.change, error))
            elif self._evidence.would_convict(mapped.change.sequence_id, error.operations):
                self.troubles.append((mapped.change, error.as_document_error()))
            else:
                self.undecided.append((mapped, error))
        return innocent

    def _attempt(self, documents: Sequence[Mapped]) -> RowcastError | None:
        """One write, repeated after a race or a deadlock. Returns the error that remains."""
        conflicts = 0
        while True:
            try:
                self._writer.write(
                    documents, _SEARCH_LOCK_SECONDS if self._search_ends else LOCK_SECONDS
                )
            except Raced:
                continue
            except Conflict as error:
                if (conflicts := conflicts + 1) > _CONFLICT_RETRIES:
                    return error
                self._counters.add(Count.RETRIES)
                time.sleep(self._target.settings.retry.delay(conflicts) / 20)
            except Unexplained as error:
                self._evidence.failed(_versions(documents))
                return error
            except (LockWait, DocumentError) as error:
                return error
            else:
                self._evidence.succeeded(self._target.engine.operations)
                self.wrote_any = True
                return None

    def _end_dead_nodes_transactions(self, outbox: str) -> None:
        """Free the locks that frozen nodes hold in the target, which may not be the outbox's server."""
        nodes = self._claims.database.rows("expiries")
        alive = [connection_name(node, outbox) for node, seconds_left in nodes if seconds_left > 0]
        with self._target.engine.transaction():
            self._target.engine.driver.end_connections(connection_name("", outbox), alive)


def _versions(documents: Sequence[Mapped]) -> list[int]:
    return [mapped.change.sequence_id for mapped in documents]
