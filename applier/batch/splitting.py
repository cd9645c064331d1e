"""Writes a batch, and when that fails, finds the documents at fault and writes the others."""

import random
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from applier.batch.evidence import Evidence
from applier.batch.orphans import orphans
from applier.engines.errors import Conflict, Dependency, LockWait, Operation, Unexplained
from applier.ledger.schema import MOST_RACES, Raced
from applier.mapping.rows.mapper import Mapped
from applier.session import Session
from applier.writing.writer import Writer
from outbox.changes import Claimed
from outbox.common.counters import Count
from outbox.common.errors import DocumentError, RowcastError
from outbox.nodes import connection_name, living_nodes

LOCK_SECONDS = 2.0
# Once a lock has held the batch up, the search for the locked document waits less for each try,
# and gives up after a while.
_SEARCH_LOCK_SECONDS = 0.1
_SEARCH_SECONDS = 3.0
_CONFLICT_RETRIES = 2
_ONE_BY_ONE_FROM = 4
# If this many documents of a batch, picked at random, fail alike, the others are not tried.
_ENOUGH_ALIKE = 8


class Unwritten(NamedTuple):
    """A row that was not applied, and why."""

    row: Claimed
    error: RowcastError


class Undecided(NamedTuple):
    """A document that failed with no sign that it was its fault. That makes it an outage."""

    document: Mapped
    error: Unexplained


class SplittingWriter:
    """Writes the documents of one batch. Those that are at fault are added to `unwritten`."""

    def __init__(self, session: Session, evidence: Evidence, unwritten: list[Unwritten]) -> None:
        self._session = session
        self._engine = session.target.engine
        self._writer = Writer(session)
        self._evidence = evidence
        self._unwritten = unwritten
        # Set once a lock has held the batch up.
        self._search_ends: float | None = None
        self.undecided: list[Undecided] = []
        self.wrote_any = False

    def write(self, documents: Sequence[Mapped]) -> bool:
        """True if they all went through in one transaction."""
        in_one_piece = self._write(self._without_orphans(documents))
        self._retry_undecided()
        return in_one_piece

    def _write(self, documents: Sequence[Mapped]) -> bool:
        if not documents:
            return True
        error = self._attempt(documents)
        if error is None:
            return True
        gives_up = isinstance(error, LockWait) and not self._may_search_for_lock(documents)
        if gives_up or len(documents) == 1:
            self._blame(documents, dict.fromkeys(_sequence_ids(documents), error))
        else:
            self._split(documents, error)
        return False

    def _split(self, documents: Sequence[Mapped], error: RowcastError) -> None:
        if len(documents) <= _ONE_BY_ONE_FROM:
            for document in documents:
                self._write([document])
            return
        culprits = self._culprits(documents, error)
        if culprits:
            innocent = self._blame(documents, culprits)
            self._write(innocent)
            return
        if isinstance(error, Unexplained):
            documents = self._look_for_evidence(documents, error)
        middle = len(documents) // 2
        self._write(documents[:middle])
        self._write(documents[middle:])

    def _attempt(self, documents: Sequence[Mapped]) -> RowcastError | None:
        """One write, repeated after a race or a deadlock. Returns the error that remains."""
        lock_seconds = _SEARCH_LOCK_SECONDS if self._search_ends else LOCK_SECONDS
        races = conflicts = 0
        while True:
            try:
                self._writer.write(documents, lock_seconds)
            except Raced as error:
                races += 1
                if races >= MOST_RACES:
                    return error
            except Conflict as error:
                conflicts += 1
                if conflicts > _CONFLICT_RETRIES:
                    return error
                self._session.counters.add(Count.RETRIES)
                time.sleep(self._session.settings.retry.delay(conflicts) / 20)
            except Unexplained as error:
                self._evidence.failed(_sequence_ids(documents))
                return error
            except (LockWait, DocumentError) as error:
                return error
            else:
                self._evidence.succeeded(self._engine.operations)
                self.wrote_any = True
                return None

    def _blame(
        self, documents: Sequence[Mapped], errors: Mapping[int, RowcastError]
    ) -> list[Mapped]:
        """Note the documents' errors, given by sequence id. Returns the documents that have none."""
        innocent = []
        for document in documents:
            row = document.change
            error = errors.get(row.sequence_id)
            if error is None:
                innocent.append(document)
            elif not isinstance(error, Unexplained):
                self._unwritten.append(Unwritten(row, error))
            elif self._would_convict(document, error):
                self._unwritten.append(Unwritten(row, error.as_document_error()))
            else:
                self.undecided.append(Undecided(document, error))
        return innocent

    # Finding all who are at fault in one go

    def _culprits(
        self, documents: Sequence[Mapped], error: RowcastError
    ) -> Mapping[int, RowcastError]:
        """Their errors by sequence id, or nothing if they cannot be found so."""
        operation = self._engine.failed_operation
        if isinstance(error, Dependency):
            table = error.table or (operation.table if operation else None)
            if table:
                found = orphans(self._session, table, documents)
                if found:
                    self._evidence.broken_references.add(table)
                    return found
        if operation and operation.adds_rows and isinstance(error, DocumentError | Unexplained):
            return self._refused_one_by_one(documents, operation)
        return {}

    def _refused_one_by_one(
        self, documents: Sequence[Mapped], operation: Operation
    ) -> Mapping[int, RowcastError]:
        try:
            trial = self._writer.try_each(documents, operation, LOCK_SECONDS)
        except (Raced, LockWait, Conflict, DocumentError, Unexplained):
            return {}
        if trial.took_any:
            self._evidence.succeeded([operation])
        self._evidence.failed(
            sequence_id
            for sequence_id, error in trial.errors.items()
            if isinstance(error, Unexplained)
        )
        return trial.errors

    def _without_orphans(self, documents: Sequence[Mapped]) -> Sequence[Mapped]:
        """Where a foreign key was broken lately, looking is cheaper than a write that fails."""
        if not documents:
            return documents
        for table in list(self._evidence.broken_references):
            found = orphans(self._session, table, documents)
            if found:
                documents = self._blame(documents, found)
            else:
                self._evidence.broken_references.discard(table)
        return documents

    # Errors that do not say whose fault they are

    def _would_convict(self, document: Mapped, error: Unexplained) -> bool:
        return self._evidence.would_convict(document.change.sequence_id, error.operations)

    def _look_for_evidence(self, documents: Sequence[Mapped], error: Unexplained) -> list[Mapped]:
        """Try single documents until the failed statement has worked. Returns the untried ones."""
        untried = random.sample(documents, len(documents))
        undecided_before = len(self.undecided)
        while untried and not self._would_convict(untried[0], error):
            if len(self.undecided) - undecided_before >= _ENOUGH_ALIKE:
                self.undecided += [Undecided(document, error) for document in untried]
                return []
            self._write([untried.pop()])
        return sorted(untried, key=lambda document: document.change.sequence_id)

    def _retry_undecided(self) -> None:
        """Where the statement has worked for others since, one more failure decides the matter."""
        earlier = self.undecided
        self.undecided = []
        again = []
        for each in earlier:
            if self._would_convict(each.document, each.error):
                again.append(each.document)
            else:
                self.undecided.append(each)
        self._write(again)

    # Locks

    def _may_search_for_lock(self, documents: Sequence[Mapped]) -> bool:
        """The first call starts the time that the search has."""
        if self._search_ends is None:
            self._search_ends = time.monotonic() + _SEARCH_SECONDS
            self._end_dead_nodes_transactions(documents[0].change.outbox)
        return time.monotonic() <= self._search_ends

    def _end_dead_nodes_transactions(self, outbox: str) -> None:
        """Free the locks that frozen nodes hold in the target, which may not be the outbox's server."""
        alive = [connection_name(node, outbox) for node in living_nodes(self._session.outbox)]
        with self._engine.transaction():
            self._engine.driver.end_connections(connection_name("", outbox), alive)


def _sequence_ids(documents: Sequence[Mapped]) -> list[int]:
    return [document.change.sequence_id for document in documents]
