"""Follows a mapping's paths through one document, to find exactly which values they read.

This is slow, and shares nothing with the row function or with `Layout`. `verify` relies on that.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cached_property, lru_cache
from typing import Any

from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.json_values import is_empty
from applier.mapping.values.paths import EACH, Path, Steps
from applier.mapping.values.scope import document_field

# A path in a document, and the value there.
Located = tuple[Steps, Any]


class Coverage:
    """The values of one document that one mapping reads."""

    def __init__(self, mapping: MappingSpec, body: dict[str, Any]) -> None:
        self._mapping = mapping
        self._root: Located = ((), body)
        # For each row of each table, its element, and what each column reads for it.
        self.rows: dict[TableSpec, list[tuple[Located, dict[str, list[Located]]]]]
        self.rows = defaultdict(list)
        # The places that need no column: the id, the revision and arrays that give no rows.
        self.needless: set[Steps] = {("_id",), ("_rev",)}
        if mapping.shape == {}:
            self.needless.add(())
        for table in mapping.roots if mapping.shape != {} else ():
            self._visit(table, [(self._root, self._root)])

    @property
    def read(self) -> set[Steps]:
        columns = (
            found for rows in self.rows.values() for _, row in rows for found in row.values()
        )
        return {place for found in columns for place, _ in found}

    @cached_property
    def elements(self) -> set[Steps]:
        """The places that become rows."""
        return {place for rows in self.rows.values() for (place, _), _ in rows}

    def is_nothing(self, place: Steps, value: Any) -> bool:
        """Whether a value is empty, and is not needed to tell the length of an array around it."""
        indexes = (place[: n + 1] for n, step in enumerate(place) if type(step) is int)
        return is_empty(value) and all(index in self.elements for index in indexes)

    def misplaced(self) -> Iterator[tuple[TableSpec, str]]:
        """Child columns whose path finds nothing in any array element, but does at the root."""
        for table, rows in self.rows.items():
            for name, column in table.columns.items() if table.source_array else ():
                path = column.path
                if path and path.steps and not column.origin and not document_field(path, None):
                    nowhere = all(path.read(element) is None for (_, element), _ in rows)
                    if nowhere and path.read(self._root[1]) is not None:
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
        return leaves(*self._root, self.needless.union(places))

    def _visit(self, table: TableSpec, rows: list[tuple[Located, Located]]) -> None:
        """Record what a table and its children read. `rows` holds (element, parent) pairs."""
        paths = _paths(table, self._mapping)
        for element, parent in rows:
            starts = {"root": self._root, "parent": parent}
            found: dict[str, list[Located]] = defaultdict(list)
            for name, origin, path in paths:
                place, value = starts.get(origin, element)
                if path.steps is not None:
                    found[name].append((place + path.steps, path.read(value)))
                else:
                    found[name] += _locate(path, (place, value))
            self.rows[table].append((element, found))
        for child in table.children:
            pairs = [(each, parent) for parent, _ in rows for each in self._elements(child, parent)]
            self._visit(child, pairs)

    def _elements(self, table: TableSpec, parent: Located) -> list[Located]:
        if table.source_array is None:
            return [parent]
        found = _locate(table.source_array, parent)
        if table.source_array.steps is None:
            return found
        ((place, value),) = found
        if type(value) is list and value:
            return [((*place, n), item) for n, item in enumerate(value)]
        takes_any = self._mapping.new_fields == "ignore"
        if value is None or value == [] or (is_empty(value) and not takes_any):
            self.needless.add(place)
            return []
        return found if takes_any or type(value) is dict else []


def leaves(place: Steps, value: Any, skipped: Collection[Steps] = ()) -> Iterator[Located]:
    """The values within a value that hold no others."""
    if place in skipped:
        return
    if isinstance(value, dict | list) and value:
        for step, item in value.items() if isinstance(value, dict) else enumerate(value):
            if (inner := (*place, step)) not in skipped:
                yield from leaves(inner, item, skipped)
    elif place:
        yield place, value


def without_positions(place: Steps) -> Steps:
    return tuple(EACH if type(step) is int else step for step in place)


@lru_cache(maxsize=2048)
def _paths(table: TableSpec, mapping: MappingSpec) -> list[tuple[str, str, Path]]:
    """Each column's name, origin and paths, but for those that read the id or the revision."""
    return [
        (name, column.origin or "", path)
        for name, column in (mapping.shape or table.columns).items()
        for path in column.paths
        if not document_field(path, column.origin)
    ]


def _locate(path: Path, start: Located) -> list[Located]:
    return [((*start[0], *steps), value) for steps, value in path.locate(start[1])]
