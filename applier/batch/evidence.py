"""Decides whether an error that says nothing of its cause is a document's fault or an outage."""

from collections.abc import Collection, Iterable
from itertools import count

from applier.engines.errors import Operation
from applier.schema.tables import TableName

_MOST_SUSPECTS = 200_000


class Evidence:
    """What one applier has seen fail and succeed.

    A document is at fault if it failed, the same statement then worked for others, and it fails
    again. An outage that begins or ends in between cannot give that order.
    """

    def __init__(self) -> None:
        self._clock = count(1)
        # By the change's sequence id.
        self._first_failures: dict[int, int] = {}
        self._last_successes: dict[Operation, int] = {}
        # The tables whose foreign keys have lately been broken, and so are worth checking first.
        self.broken_references: set[TableName] = set()

    def failed(self, sequence_ids: Iterable[int]) -> None:
        if len(self._first_failures) > _MOST_SUSPECTS:
            self._first_failures.clear()
        now = next(self._clock)
        for sequence_id in sequence_ids:
            self._first_failures.setdefault(sequence_id, now)

    def forget(self, sequence_ids: Iterable[int]) -> None:
        """Once a row is settled, its failure must not count against it in a later outage."""
        if not self._first_failures:
            return
        for sequence_id in sequence_ids:
            self._first_failures.pop(sequence_id, None)

    def succeeded(self, operations: Iterable[Operation]) -> None:
        self._last_successes |= dict.fromkeys(operations, next(self._clock))

    def would_convict(self, sequence_id: int, operations: Collection[Operation]) -> bool:
        """Whether these operations have all worked since the document first failed."""
        failed_at = self._first_failures.get(sequence_id)
        if failed_at is None or not operations:
            return False
        return all(self._last_successes.get(each, 0) > failed_at for each in operations)
