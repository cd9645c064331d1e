"""Writes a batch, and splits it when it fails, until the documents at fault stand alone."""

import time
from collections.abc import Sequence

from applier.batch.culprits import likely_culprits
from applier.engines.errors import Conflict, LockWait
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

# A row that was not applied, and why.
Trouble = tuple[Claimed, RowcastError]


class SplittingWriter:
    """Writes the documents of one batch. Those that cannot be written end up in `troubles`."""

    def __init__(self, target: Target, claims: Claims, writer: Writer, counters: Counters) -> None:
        self._target = target
        self._claims = claims
        self._writer = writer
        self._counters = counters
        self._search_ends: float | None = None
        self.troubles: list[Trouble] = []
        self.wrote_any = False

    def write(self, documents: Sequence[Mapped]) -> bool:
        """True if they all went through in one transaction."""
        error = self._attempt(documents) if documents else None
        if error is None:
            return True
        if isinstance(error, LockWait) and self._search_ends is None:
            self._search_ends = time.monotonic() + _SEARCH_SECONDS
            self._end_dead_nodes_transactions(documents[0].change.outbox)
        given_up = isinstance(error, LockWait) and time.monotonic() > (self._search_ends or 0)
        if len(documents) == 1 or given_up:
            self.troubles += [(document.change, error) for document in documents]
            return False
        for part in self._parts(documents, error):
            self.write(part)
        return False

    def _parts(self, documents: Sequence[Mapped], error: RowcastError) -> list[Sequence[Mapped]]:
        """Two halves. If the broken rule points to some documents: all the others, then each of those."""
        if len(documents) <= _ONE_BY_ONE_FROM:
            return [[document] for document in documents]
        if (
            isinstance(error, DocumentError)
            and error.rule
            and (culprits := likely_culprits(self._target, error.rule, documents))
        ):
            others = [d for d in documents if d.change.version not in culprits]
            return [others, *([d] for d in documents if d.change.version in culprits)]
        return [documents[: len(documents) // 2], documents[len(documents) // 2 :]]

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
            except (LockWait, DocumentError) as error:
                return error
            else:
                self.wrote_any = True
                return None

    def _end_dead_nodes_transactions(self, outbox: str) -> None:
        """Free the locks that frozen nodes hold in the target, which may not be the outbox's server."""
        nodes = self._claims.database.rows("expiries")
        alive = [connection_name(node, outbox) for node, seconds_left in nodes if seconds_left > 0]
        with self._target.engine.transaction():
            self._target.engine.driver.end_connections(connection_name("", outbox), alive)
