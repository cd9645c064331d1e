"""Which of a document's fields a mapping takes."""

from collections.abc import Iterable, Iterator
from typing import Any

from applier.mapping.spec import ColumnSpec, MappingSpec, TableSpec
from applier.mapping.values.paths import EACH, Path, Steps
from applier.mapping.values.scope import document_field

# A place in a document, and what is there.
Spot = tuple[Steps, Any]


class Coverage:
    def __init__(self, mapping: MappingSpec, body: dict[str, Any]) -> None:
        self._root: Spot = ((), body)
        self._taken: set[Steps] = {("_id",), ("_rev",)}
        # Columns of children whose paths find nothing in any element, but would at the root.
        self.misplaced: list[tuple[TableSpec, str]] = []
        if mapping.shape:
            self._take(mapping.shape.values(), self._root, self._root)
        for table in mapping.roots if mapping.shape is None else ():
            self._visit(table, [(self._root, self._root)])
        if mapping.shape == {}:
            self._taken.add(())

    def untaken(self) -> list[Steps]:
        """The places of values that no column takes, with `EACH` for every index."""
        places = self._leaves(*self._root)
        return list(dict.fromkeys(tuple(EACH if type(s) is int else s for s in p) for p in places))

    def _leaves(self, place: Steps, value: Any) -> Iterator[Steps]:
        if place in self._taken:
            return
        if isinstance(value, dict | list) and value:
            for step, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from self._leaves((*place, step), item)
        elif place:
            yield place

    def _visit(self, table: TableSpec, rows: list[tuple[Spot, Spot]]) -> None:
        """`rows` holds each element with its parent's."""
        for element, parent in rows:
            self._take(table.columns.values(), element, parent)
        for name, column in table.columns.items():
            path = column.path
            if table.source_array and rows and path and path.steps and not column.origin:
                nowhere = all(path.read(element[1]) is None for element, _ in rows)
                if (
                    nowhere
                    and not document_field(path, None)
                    and path.read(self._root[1]) is not None
                ):
                    self.misplaced.append((table, name))
        for child in table.children:
            self._visit(
                child, [(e, parent) for parent, _ in rows for e in self._elements(child, parent)]
            )

    def _elements(self, table: TableSpec, parent: Spot) -> list[Spot]:
        if table.source_array is None:
            return [parent]
        found = _spots(table.source_array, parent)
        if table.source_array.steps is None:
            return found
        ((place, value),) = found
        if value is None or value == []:
            self._taken.add(place)
            return []
        return (
            [((*place, n), item) for n, item in enumerate(value)] if type(value) is list else found
        )

    def _take(self, columns: Iterable[ColumnSpec], element: Spot, parent: Spot) -> None:
        for column in columns:
            start = {"root": self._root, "parent": parent}.get(column.origin or "", element)
            for path in filter(None, (column.path, *(column.chain.paths if column.chain else ()))):
                if not document_field(path, column.origin):
                    self._taken.update(place for place, _ in _spots(path, start))


def _spots(path: Path, start: Spot) -> list[Spot]:
    return [((*start[0], *steps), value) for steps, value in path.locate(start[1])]
