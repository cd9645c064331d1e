"""A quick walk that settles the usual case: every value of a document has a column, and is in it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from applier.mapping.spec import ColumnSpec, MappingSpec, TableSpec
from applier.mapping.values.json_values import is_empty
from applier.mapping.values.paths import Path
from applier.mapping.values.scope import document_field
from applier.schema.tables import Row

Rows = Mapping[TableSpec, Sequence[Row]]
# Given a column, its cell and the document's value: whether nothing was lost.
Accepts = Callable[[ColumnSpec, Any, Any], bool]


@dataclass
class _Place:
    """What the mapping does with the value at one path."""

    # A column that reads it, and that column's position in the row.
    column: ColumnSpec | None = None
    position: int = 0
    needs_no_column: bool = False
    fields: "dict[str, _Place]" = field(default_factory=dict)
    # The table that has a row for each element of an array here, and the place of an element.
    table: "tuple[TableSpec, _Place] | None" = None

    def at(self, keys: Sequence[Any]) -> "_Place":
        return self.fields.setdefault(keys[0], _Place()).at(keys[1:]) if keys else self


class _Unusual(Exception):
    """The mapping needs more than this walk knows."""


class HeldValues:
    """`all_held` may say False for any document, which then gets the thorough check."""

    def __init__(self, mapping: MappingSpec, accepts: Accepts) -> None:
        self._accepts = accepts
        self._root_table = mapping.roots[0]
        self._rests: list[tuple[TableSpec, int]] = []
        self._root: _Place | None = None
        if len(mapping.roots) == 1 and mapping.shape is None:
            try:
                self._root = self._places(self._root_table)
            except _Unusual:
                return
            for keys in (("_id",), ("_rev",), *mapping.implied):
                self._root.at(keys).needs_no_column = True

    def all_held(self, body: dict[str, Any], rows: Rows) -> bool:
        if not self._root or any(row[at] for table, at in self._rests for row in rows[table]):
            return False
        unread = {table: iter(own) for table, own in rows.items()}
        if not self._is_held(body, self._root, next(unread[self._root_table]), unread):
            return False
        return not any(next(left, None) for left in unread.values())

    def _places(self, table: TableSpec) -> _Place:
        element = _Place()
        for position, column in enumerate(table.columns.values(), len(table.link)):
            path, is_own = column.path, column.origin in (None, "element")
            if column.is_rest:
                self._rests.append((table, position))
            elif path and _is_plain(path) and is_own and not document_field(path, column.origin):
                place = element.at(path.steps or ())
                place.column, place.position = column, position
        for child in table.children:
            array = child.source_array
            if not (array and array.steps and _is_plain(array)) or element.at(array.steps).table:
                raise _Unusual
            # A column at or above an array would end the walk before its rows were counted.
            if any(element.at(array.steps[:n]).column for n in range(len(array.steps) + 1)):
                raise _Unusual
            element.at(array.steps).table = child, self._places(child)
        return element

    def _is_held(
        self, value: Any, place: _Place, row: Row, unread: Mapping[TableSpec, Iterator[Row]]
    ) -> bool:
        if place.column and self._accepts(place.column, row[place.position], value):
            return True
        if place.table:
            table, element = place.table
            if type(value) is not list:
                return value is None
            for item in value:
                own = next(unread[table], None)
                if own is None or not self._is_held(item, element, own, unread):
                    return False
            return True
        if place.needs_no_column or type(value) is not dict:
            return place.needs_no_column or is_empty(value)
        fields = place.fields
        for key, item in value.items():
            if not (inner := fields.get(key)):
                if not is_empty(item):
                    return False
            # Nearly always the cell is the value itself, which is told here without a call.
            elif inner.column and type(cell := row[inner.position]) is type(item) and cell == item:
                continue
            elif not self._is_held(item, inner, row, unread):
                return False
        return True


def _is_plain(path: Path) -> bool:
    return path.steps is not None and all(type(step) is str for step in path.steps)
