"""Reads the source for the types of new columns that declare none."""

import logging
from collections.abc import Callable, Collection, Iterable

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.infer.column_types import Column, sampled_types
from applier.mapping.values.scope import Document
from applier.schema.types import ColumnType

log = logging.getLogger(__name__)


class SampledTypes:
    """It remembers, so that a plan and the push that follows it agree and read the source once."""

    def __init__(self, job: str, documents: Callable[[], Iterable[Document]] | None = None) -> None:
        self._job = job
        self._documents = documents
        self._asked_for: set[Column] = set()
        self.known: dict[Column, ColumnType] = {}

    @property
    def has_source(self) -> bool:
        return self._documents is not None

    def learn(self, mappings: MappingSet, untyped: Collection[Column], *, has_feed: bool) -> None:
        wanted = set(untyped) - self._asked_for
        if not wanted:
            return
        if self._documents:
            self.known |= sampled_types(mappings, wanted, self._documents())
        elif has_feed:
            log.warning(
                'Job %s: with no "type" and no --source to take one from, these become text: %s.',
                self._job,
                ", ".join(sorted(f"{table}.{name}" for table, name in wanted)),
            )
        self._asked_for |= wanted
