"""A quick walk that settles the usual case: every value of a document has a column, and is in it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from applier.mapping.spec import ColumnSpec, MappingSpec, TableSpec
from applier.mapping.values.json_values import is_empty
from applier.mapping.values.paths import Path
from applier.mapping.values.scope import document_field
from applier.schema.tables import Row

Rows = Mapping[TableSpec, Sequence[Row]]
# Given a column, its cell and the document's value: whether nothing was lost.
Accepts = Callable[[ColumnSpec, Any, Any], bool]


@dataclass
class _PathUse:
    """What the mapping does with the value at one path."""

    # A column that reads it, and that column's position in the row.
    column: ColumnSpec | None = None
    position: int = 0
    needs_no_column: bool = False
    fields: "dict[str, _PathUse]" = field(default_factory=dict)
    array: "_ArrayUse | None" = None

    def at(self, keys: Sequence[Any]) -> "_PathUse":
        """The use of a path below this one. It is added if it is new."""
        use = self
        for key in keys:
            use = use.fields.setdefault(key, _PathUse())
        return use


class _ArrayUse(NamedTuple):
    """The table that has a row for each element of an array, and what it does with an element."""

    table: TableSpec
    element: _PathUse


class _UnusualMapping(Exception):
    """The mapping needs more than this walk knows."""


class HeldValues:
    """`all_held` may say False for any document, which then gets the thorough check."""

    def __init__(self, mapping: MappingSpec, accepts: Accepts) -> None:
        self._accepts = accepts
        self._root_table = mapping.roots[0]
        # Each `_rest` column's table, and its position in the row.
        self._rest_columns: list[tuple[TableSpec, int]] = []
        # None for a mapping that this walk cannot judge.
        self._root: _PathUse | None = None
        if len(mapping.roots) > 1 or mapping.shape is not None:
            return
        try:
            self._root = self._uses_of(self._root_table)
        except _UnusualMapping:
            return
        for keys in (("_id",), ("_rev",), *mapping.implied):
            self._root.at(keys).needs_no_column = True

    def all_held(self, body: dict[str, Any], rows: Rows) -> bool:
        if not self._root:
            return False
        for table, position in self._rest_columns:
            for row in rows[table]:
                if row[position]:
                    return False
        unread = {table: iter(own) for table, own in rows.items()}
        if not self._is_held(body, self._root, next(unread[self._root_table]), unread):
            return False
        has_spare_rows = any(next(left, None) for left in unread.values())
        return not has_spare_rows

    def _uses_of(self, table: TableSpec) -> _PathUse:
        """What a table and its children do with the element that gives one of its rows."""
        element = _PathUse()
        for position, column in enumerate(table.columns.values(), start=len(table.link)):
            if column.is_rest:
                self._rest_columns.append((table, position))
                continue
            path = column.path
            if not path or not _is_plain(path):
                continue
            if column.origin in (None, "element") and not document_field(path, column.origin):
                use = element.at(path.steps or ())
                use.column = column
                use.position = position
        for child in table.children:
            self._add_child(element, child)
        return element

    def _add_child(self, element: _PathUse, child: TableSpec) -> None:
        path = child.source_array
        if not (path and path.steps and _is_plain(path)):
            raise _UnusualMapping
        use = element.at(path.steps)
        if use.array:
            raise _UnusualMapping
        # A column at or above an array would end the walk before its rows were counted.
        for length in range(len(path.steps) + 1):
            if element.at(path.steps[:length]).column:
                raise _UnusualMapping
        use.array = _ArrayUse(child, self._uses_of(child))

    def _is_held(
        self, value: Any, use: _PathUse, row: Row, unread: Mapping[TableSpec, Iterator[Row]]
    ) -> bool:
        """This runs for nearly every value, so it is one function."""
        if use.column and self._accepts(use.column, row[use.position], value):
            return True

        if use.array:
            if type(value) is not list:
                return value is None
            child_rows = unread[use.array.table]
            element = use.array.element
            for item in value:
                child_row = next(child_rows, None)
                if child_row is None or not self._is_held(item, element, child_row, unread):
                    return False
            return True

        if use.needs_no_column:
            return True
        if type(value) is not dict:
            return is_empty(value)

        fields = use.fields
        for key, item in value.items():
            inner = fields.get(key)
            if inner is None:
                if is_empty(item):
                    continue
                return False
            if inner.column:
                # Nearly always the cell is the value itself, which is told here without a call.
                cell = row[inner.position]
                if type(cell) is type(item) and cell == item:
                    continue
            if not self._is_held(item, inner, row, unread):
                return False
        return True


def _is_plain(path: Path) -> bool:
    return path.steps is not None and all(type(step) is str for step in path.steps)
