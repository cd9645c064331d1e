"""Finds which fields of a document a mapping reads, and which it leaves out."""

from collections.abc import Iterable, Iterator
from typing import Any

from applier.mapping.spec import ColumnSpec, MappingSpec, TableSpec
from applier.mapping.values.paths import EACH, Path, Steps
from applier.mapping.values.scope import document_field

# A path in a document, and the value there.
_Located = tuple[Steps, Any]


class Coverage:
    """The fields of one document that one mapping reads."""

    def __init__(self, mapping: MappingSpec, body: dict[str, Any]) -> None:
        self._root: _Located = ((), body)
        self._mapped: set[Steps] = {("_id",), ("_rev",)}
        # Child columns whose path finds nothing in any array element, but does at the root.
        self.misplaced: list[tuple[TableSpec, str]] = []
        if mapping.shape:
            self._mark_mapped(mapping.shape.values(), self._root, self._root)
        for table in mapping.roots if mapping.shape is None else ():
            self._visit(table, [(self._root, self._root)])
        if mapping.shape == {}:
            self._mapped.add(())

    def unmapped(self) -> list[Steps]:
        """Return the paths of the values that no column reads, with `EACH` for every index."""
        places = self._leaves(*self._root)
        return list(dict.fromkeys(tuple(EACH if type(s) is int else s for s in p) for p in places))

    def _leaves(self, place: Steps, value: Any) -> Iterator[Steps]:
        if place in self._mapped:
            return
        if isinstance(value, dict | list) and value:
            for step, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from self._leaves((*place, step), item)
        elif place:
            yield place

    def _visit(self, table: TableSpec, rows: list[tuple[_Located, _Located]]) -> None:
        """Record what a table and its children read. `rows` holds (element, parent) pairs."""
        for element, parent in rows:
            self._mark_mapped(table.columns.values(), element, parent)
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

    def _elements(self, table: TableSpec, parent: _Located) -> list[_Located]:
        if table.source_array is None:
            return [parent]
        found = _locate(table.source_array, parent)
        if table.source_array.steps is None:
            return found
        ((place, value),) = found
        if value is None or value == []:
            self._mapped.add(place)
            return []
        return (
            [((*place, n), item) for n, item in enumerate(value)] if type(value) is list else found
        )

    def _mark_mapped(
        self, columns: Iterable[ColumnSpec], element: _Located, parent: _Located
    ) -> None:
        for column in columns:
            start = {"root": self._root, "parent": parent}.get(column.origin or "", element)
            for path in filter(None, (column.path, *(column.chain.paths if column.chain else ()))):
                if not document_field(path, column.origin):
                    self._mapped.update(place for place, _ in _locate(path, start))


def _locate(path: Path, start: _Located) -> list[_Located]:
    return [((*start[0], *steps), value) for steps, value in path.locate(start[1])]
