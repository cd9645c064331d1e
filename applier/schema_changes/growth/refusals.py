"""Remembers what could not be given a column or a table, so that not every batch tries again."""

import time
from collections.abc import Iterable
from math import inf
from typing import NamedTuple

_RETRY_AFTER_SECONDS = 60.0
_MOST_REMEMBERED = 100_000


class FieldCause(NamedTuple):
    """A path in a mapping's documents that has no column, or one that is too narrow."""

    mapping: str
    path: str


class KindCause(NamedTuple):
    """A kind of document that has no mapping."""

    rule_as_json: str


# What some additions are for.
Cause = FieldCause | KindCause


class RecentRefusals:
    def __init__(self) -> None:
        self._retry_at: dict[Cause, float] = {}

    def __bool__(self) -> bool:
        return bool(self._retry_at)

    def is_refused(self, cause: Cause) -> bool:
        """False again once it is time for another try."""
        return time.monotonic() < self._retry_at.get(cause, -inf)

    def were_refused_before(self, causes: Iterable[Cause]) -> bool:
        return all(cause in self._retry_at for cause in causes)

    def add(self, causes: Iterable[Cause]) -> None:
        if len(self._retry_at) > _MOST_REMEMBERED:
            self._retry_at = {
                cause: moment for cause, moment in self._retry_at.items() if self.is_refused(cause)
            }
        self._retry_at |= dict.fromkeys(causes, time.monotonic() + _RETRY_AFTER_SECONDS)
