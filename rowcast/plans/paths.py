"""Tries the paths that an edit brings and takes away, and says which select nothing."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import ColumnSpec, MappingSpec, TableSpec
from applier.mapping.values.json_values import BadValue, is_empty
from applier.mapping.values.paths import Path, path_text
from applier.mapping.values.scope import Document, Origin, Scope, reader
from rowcast.plans.matches import predecessor, taker
from rowcast.plans.slips import nearest, paths_in
from rowcast.plans.tally import Tally, Tried

_MOST_KNOWN_PATHS = 2000


class Place(NamedTuple):
    """What has paths: a column, a key of JSON output, or with no column a table's array."""

    table: str
    column: str | None


class _Reading(NamedTuple):
    path: Path
    origin: Origin | None

    @property
    def identity(self) -> tuple[str, Origin | None]:
        return self.path.text, self.origin


@dataclass
class EditedPaths:
    """The paths that one place has gained and lost, each with the rows in which it finds a value."""

    added: dict[str, Tally]
    removed: dict[str, Tally]
    # The rows that the added paths were tried on, and the paths that those have.
    rows: Tally = field(default_factory=Tally)
    known: set[str] = field(default_factory=set)

    @property
    def unfound(self) -> str | None:
        """An added path that finds nothing."""
        if not self.rows:
            return None
        return next((text for text, found in self.added.items() if not found), None)

    @property
    def found_before(self) -> Tally:
        return next((found for found in self.removed.values() if found), Tally())

    def why_empty(self) -> str:
        """Ends a sentence, where a path is `unfound`."""
        assert self.unfound
        replaced = [text for text, found in self.removed.items() if found]
        meant = nearest(self.unfound, self.known) or next(iter(replaced), None)
        advice = f" Did you mean {meant}?" if meant else ""
        return f"no document has {self.unfound}.{advice}"


class PathTrial:
    def __init__(self, old: MappingSet | None, new: MappingSet) -> None:
        self._old = old
        self._new = new
        self.edits: dict[Place, EditedPaths] = {}
        # For a mapping's name, in the new mappings and in the old: what to read for each place.
        self._added: dict[str, dict[Place, list[_Reading]]] = defaultdict(dict)
        self._removed: dict[str, dict[Place, list[_Reading]]] = defaultdict(dict)
        for mapping in new.own:
            self._compare(predecessor(old, mapping), mapping)

    def _compare(self, before: MappingSpec | None, mapping: MappingSpec) -> None:
        earlier = _readings(before) if before else {}
        for place, readings in _readings(mapping).items():
            former = earlier.get(place, [])
            added = _not_among(readings, former)
            removed = _not_among(former, readings)
            if not added:
                continue
            self._added[mapping.name][place] = added
            if before:
                self._removed[before.name][place] = removed
            self.edits[place] = EditedPaths(
                {each.path.text: Tally() for each in added},
                {each.path.text: Tally() for each in removed},
            )

    def add(self, tried: Tried, document: Document) -> None:
        now = taker(self._new, document)
        if now is None or now.name not in self._added:
            return
        for place, scope in _scopes(now, document, self._added[now.name]):
            edit = self.edits[place]
            edit.rows.add(tried)
            _count_values(self._added[now.name][place], scope, edit.added, tried)
            if edit.unfound and len(edit.known) < _MOST_KNOWN_PATHS:
                edit.known.update(path_text(steps) for steps in paths_in(scope.element))
        before = taker(self._old, document) if self._old else None
        if before and before.name in self._removed:
            removed = self._removed[before.name]
            for place, scope in _scopes(before, document, removed):
                _count_values(removed[place], scope, self.edits[place].removed, tried)


def _readings(mapping: MappingSpec) -> dict[Place, list[_Reading]]:
    if mapping.shape is not None:
        return _of_columns(mapping.name, mapping.shape)
    readings: dict[Place, list[_Reading]] = {}
    for table in mapping.tables:
        readings |= _of_columns(str(table.name), table.columns)
        if table.source_array:
            readings[Place(str(table.name), None)] = [_Reading(table.source_array, "element")]
    return readings


def _of_columns(table: str, columns: Mapping[str, ColumnSpec]) -> dict[Place, list[_Reading]]:
    return {
        Place(table, name): [_Reading(path, column.origin) for path in column.paths]
        for name, column in columns.items()
    }


def _not_among(readings: list[_Reading], others: list[_Reading]) -> list[_Reading]:
    known = {each.identity for each in others}
    return [each for each in readings if each.identity not in known]


def _scopes(
    mapping: MappingSpec, document: Document, places: Mapping[Place, object]
) -> Iterator[tuple[Place, Scope]]:
    """Each of those places, with what it reads from, once for each row."""
    whole = Scope(document, document.body)
    if mapping.shape is not None:
        yield from ((place, whole) for place in places)
        return
    for root in mapping.roots:
        for table, scope in root.row_scopes(whole):
            yield from ((place, scope) for place in places if _is_read_in(place, table))


def _is_read_in(place: Place, table: TableSpec) -> bool:
    if place.column is None:
        # A table's array is read from its parent's row.
        return any(str(child.name) == place.table for child in table.children)
    return str(table.name) == place.table


def _count_values(
    readings: list[_Reading], scope: Scope, found: dict[str, Tally], tried: Tried
) -> None:
    for each in readings:
        with suppress(BadValue):
            value = reader(each.path, each.origin)(scope)
            if value is not None and not is_empty(value):
                found[each.path.text].add(tried)
