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
        self._first_failures: dict[int, int] = {}
        self._last_successes: dict[Operation, int] = {}
        # The tables whose foreign keys have lately been broken, and so are worth checking first.
        self.broken_references: set[TableName] = set()

    def failed(self, versions: Iterable[int]) -> None:
        if len(self._first_failures) > _MOST_SUSPECTS:
            self._first_failures.clear()
        now = next(self._clock)
        for version in versions:
            self._first_failures.setdefault(version, now)

    def forget(self, versions: Iterable[int]) -> None:
        """Once a row is settled, its failure must not count against it in a later outage."""
        for version in versions if self._first_failures else ():
            self._first_failures.pop(version, None)

    def succeeded(self, steps: Iterable[Operation]) -> None:
        self._last_successes |= dict.fromkeys(steps, next(self._clock))

    def would_convict(self, version: int, steps: Collection[Operation]) -> bool:
        """Whether these steps have all worked since the document first failed."""
        failed = self._first_failures.get(version)
        successes = [self._last_successes.get(step, 0) for step in steps]
        return bool(failed and successes and min(successes) > failed)
