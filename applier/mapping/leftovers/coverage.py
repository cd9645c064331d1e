"""Follows a mapping's paths through one document, to find exactly which values they read.

This is slow, and shares nothing with the row function or with `Layout`. `verify` relies on that.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.json_values import is_empty
from applier.mapping.values.paths import EACH, Path, Steps
from applier.mapping.values.scope import Origin, document_field

# These two are plain tuples because one is made for each value, and for each row.
# A path in a document, and the value there.
Located = tuple[Steps, Any]
# A row's element, and what each column reads for it.
CoveredRow = tuple[Located, dict[str, list[Located]]]


class _ColumnPath(NamedTuple):
    column: str
    origin: Origin | None
    path: Path


class Coverage:
    """The values of one document that one mapping reads."""

    def __init__(self, mapping: MappingSpec, body: dict[str, Any]) -> None:
        self._mapping = mapping
        self._body = body
        self._root: Located = ((), body)
        self.rows: dict[TableSpec, list[CoveredRow]] = defaultdict(list)
        # The places that need no column: the id, the revision and arrays that give no rows.
        self.needless: set[Steps] = {("_id",), ("_rev",)}
        if mapping.shape == {}:
            # The document is sent whole.
            self.needless.add(())
            return
        for table in mapping.roots:
            self._visit(table, [(self._root, self._root)])

    @property
    def read(self) -> set[Steps]:
        """The places that some column reads."""
        places = set()
        for rows in self.rows.values():
            for _, by_column in rows:
                for found in by_column.values():
                    for place, _value in found:
                        places.add(place)
        return places

    @cached_property
    def elements(self) -> set[Steps]:
        """The places that become rows."""
        places = set()
        for rows in self.rows.values():
            for (place, _value), _by_column in rows:
                places.add(place)
        return places

    def is_nothing(self, place: Steps, value: Any) -> bool:
        """Whether a value is empty, and is not needed to tell the length of an array around it."""
        if not is_empty(value):
            return False
        elements_around = (place[: n + 1] for n, step in enumerate(place) if type(step) is int)
        return all(element in self.elements for element in elements_around)

    def misplaced(self) -> Iterator[tuple[TableSpec, str]]:
        """Child columns whose path finds nothing in any array element, but does at the root."""
        for table, rows in self.rows.items():
            if not table.source_array:
                continue
            elements = [element for (_place, element), _by_column in rows]
            for name, column in table.columns.items():
                path = column.path
                if not path or not path.steps or column.origin or document_field(path, None):
                    continue
                is_in_no_element = all(path.read(element) is None for element in elements)
                if is_in_no_element and path.read(self._body) is not None:
                    yield table, name

    def unmapped(self) -> list[Steps]:
        """The paths of the values that no column reads, with `EACH` for every index."""
        found = self.outside(self.read)
        return list(dict.fromkeys(without_positions(place) for place, _ in found))

    def unforeseen(self) -> list[Steps]:
        """The same without empty values, and without the fields that the match rule implies."""
        found = self.outside(self.read.union(self._mapping.implied))
        places = (place for place, value in found if not self.is_nothing(place, value))
        return list(dict.fromkeys(map(without_positions, places)))

    def outside(self, places: Collection[Steps]) -> Iterator[Located]:
        """The values that are not at or within one of the places."""
        return leaves((), self._body, self.needless.union(places))

    def _visit(self, table: TableSpec, rows: list[tuple[Located, Located]]) -> None:
        """Record what a table and its children read. `rows` holds (element, parent) pairs."""
        paths = _column_paths(table, self._mapping)
        for element, parent in rows:
            by_column: dict[str, list[Located]] = defaultdict(list)
            for name, origin, path in paths:
                if origin == "root":
                    place, value = self._root
                elif origin == "parent":
                    place, value = parent
                else:
                    place, value = element
                if path.steps is not None:
                    by_column[name].append((place + path.steps, path.read(value)))
                else:
                    by_column[name] += _locate(path, (place, value))
            self.rows[table].append((element, by_column))
        for child in table.children:
            child_rows = []
            for element, _ in rows:
                for child_element in self._elements(child, element):
                    child_rows.append((child_element, element))
            self._visit(child, child_rows)

    def _elements(self, table: TableSpec, parent: Located) -> list[Located]:
        """The values that become a child table's rows, under one row of its parent."""
        if table.source_array is None:
            return [parent]
        found = _locate(table.source_array, parent)
        if table.source_array.steps is None:
            return found
        # A path without a search leads to exactly one place.
        place, value = found[0]
        if type(value) is list and value:
            return [((*place, index), item) for index, item in enumerate(value)]
        takes_lone_values = self._mapping.new_fields == "ignore"
        if value is None or value == [] or (is_empty(value) and not takes_lone_values):
            self.needless.add(place)
            return []
        if takes_lone_values or type(value) is dict:
            return found
        return []


def leaves(place: Steps, value: Any, skipped: Collection[Steps] = ()) -> Iterator[Located]:
    """The values within a value that hold no others."""
    if place in skipped:
        return
    if isinstance(value, dict | list) and value:
        members = value.items() if isinstance(value, dict) else enumerate(value)
        for step, item in members:
            inner = (*place, step)
            if inner not in skipped:
                yield from leaves(inner, item, skipped)
    elif place:
        yield place, value


def without_positions(place: Steps) -> Steps:
    return tuple(EACH if type(step) is int else step for step in place)


@lru_cache(maxsize=2048)
def _column_paths(table: TableSpec, mapping: MappingSpec) -> list[_ColumnPath]:
    """The paths of all columns, but for those that read the id or the revision."""
    columns = mapping.shape or table.columns
    found = []
    for name, column in columns.items():
        for path in column.paths:
            if not document_field(path, column.origin):
                found.append(_ColumnPath(name, column.origin, path))
    return found


def _locate(path: Path, start: Located) -> list[Located]:
    place, value = start
    return [((*place, *steps), found) for steps, found in path.locate(value)]
