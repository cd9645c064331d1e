"""Tells the types that a person wrote, which convert values, from those that Rowcast chose.

It matters only in a mapping that keeps its leftovers. In any other, every type converts.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from applier.mapping.files.inferred_fields import CHOSEN_TYPES, TYPES_KNOWN, chosen_type
from applier.mapping.spec import ColumnSpec, MappingSpec
from applier.schema.alterations import Rename
from applier.versions.content import Content
from applier.versions.renames import renames_in
from outbox.mappings import StoredVersion

# How inference spells types.
_INFERRED_TYPES = (
    "bigint", "numeric", "boolean", "date", "time", "timestamp", "timestamptz", "jsonb",
)  # fmt: skip


class _TypedColumn(NamedTuple):
    mapping: MappingSpec
    table: str
    name: str
    column: ColumnSpec

    @property
    def type_name(self) -> str:
        return self.column.type.sql if self.column.type else ""

    @property
    def definition(self) -> tuple[str, ...]:
        path = self.column.path.text if self.column.path else ""
        return self.table, self.name, path, self.type_name


def converted_columns(
    content: Content,
    stored: Sequence[StoredVersion],
    renames: Sequence[Rename],
    inferred: Mapping[str, Sequence[str]],
) -> dict[str, list[str]]:
    """By table. `renames` lead from the current version to `content`."""
    typed = [each for each in _columns(content) if each.mapping.keeps_leftovers and each.type_name]
    if not typed:
        return {}
    history = _History(stored, renames)
    converted = defaultdict(list)
    for each in typed:
        meaning = history.meaning_of(each)
        if meaning is None:
            meaning = _is_by_a_person(each, history.current(each), inferred)
        if meaning:
            converted[each.table].append(each.name)
    return dict(converted)


def _is_by_a_person(
    typed: _TypedColumn, before: _TypedColumn | None, inferred: Mapping[str, Sequence[str]]
) -> bool:
    """For a definition that the job has never run."""
    chosen = inferred.get(CHOSEN_TYPES)
    if chosen and chosen_type(typed.table, typed.name, typed.type_name) in chosen:
        return False
    if before and before.type_name != typed.type_name:
        return True
    if before and before.column.converts:
        return True
    if typed.mapping.new_fields != "add" or typed.type_name not in _INFERRED_TYPES:
        return True
    # An earlier release recorded no types, and a copy of the files may lack the record. To take a
    # person's type for Rowcast's loses nothing, where the reverse would turn "01067" into 1067.
    return before is None and typed.mapping.file_name in (inferred.get(TYPES_KNOWN) or ())


class _History:
    """The job's columns under their newest names. It reads no further back than it must."""

    def __init__(self, stored: Sequence[StoredVersion], renames: Sequence[Rename]) -> None:
        self._stored = stored
        self._renames = renames
        self._unread = len(stored)
        self._meanings: dict[tuple[str, ...], bool] = {}
        self._current = {(each.table, each.name): each for each in self._read_another()}

    def current(self, typed: _TypedColumn) -> _TypedColumn | None:
        return self._current.get((typed.table, typed.name))

    def meaning_of(self, typed: _TypedColumn) -> bool | None:
        """Whether it converted when the job last ran this very definition. None if it never did."""
        while typed.definition not in self._meanings and self._unread:
            self._read_another()
        return self._meanings.get(typed.definition)

    def _read_another(self) -> list[_TypedColumn]:
        if not self._unread:
            return []
        later = [*renames_in(self._stored[self._unread :]), *self._renames]
        self._unread -= 1
        columns = list(_columns(Content.of(self._stored[self._unread]).renamed(later)))
        for each in columns:
            if each.mapping.keeps_leftovers:
                self._meanings.setdefault(each.definition, each.column.converts)
        return columns


def _columns(content: Content) -> Iterator[_TypedColumn]:
    """Those that take a value of the document as it is."""
    for mapping in content.specs([]):
        for table in mapping.tables:
            for name, column in table.columns.items():
                if column.path and not column.chain:
                    yield _TypedColumn(mapping, str(table.name), name, column)
