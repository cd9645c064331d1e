"""Chooses types for columns whose mapping declares none, from the values in sample documents."""

from collections.abc import Collection, Iterable
from contextlib import suppress

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.infer.shapes import Shape
from applier.mapping.spec import ColumnSpec, TableSpec
from applier.mapping.values.json_values import BadValue
from applier.mapping.values.scope import Document, Scope
from applier.schema.tables import TableName
from applier.schema.types import ColumnType, parse_type

_ENOUGH_DOCUMENTS = 10_000

Column = tuple[TableName, str]
_Untyped = dict[TableSpec, list[tuple[str, ColumnSpec, Shape]]]


def sampled_types(
    mappings: MappingSet, wanted: Collection[Column], documents: Iterable[Document]
) -> dict[Column, ColumnType]:
    """A column with no value in the sample, or with values of mixed kinds, is left out."""
    # For each table, the columns that need a type, and what their values have been.
    untyped: _Untyped = {
        table: [(n, c, Shape()) for n, c in table.columns.items() if (table.name, n) in wanted]
        for mapping in mappings.own
        for table in mapping.tables
    }
    unseen = {m for m in mappings.own if any(untyped[table] for table in m.tables)}
    for count, document in enumerate(documents, 1):
        if mapping := next((each for each in mappings.own if each.matches(document)), None):
            unseen.discard(mapping)
            for root in mapping.roots:
                _add_values(root, Scope(document, document.body), untyped)
        # Documents come in the order of their ids, so a kind may begin far into the source.
        if count >= _ENOUGH_DOCUMENTS and not unseen:
            break
    return {
        (table.name, name): parse_type(shape.sql_type)
        for table, columns in untyped.items()
        for name, _, shape in columns
        if shape.count and (shape.sql_type != "jsonb" or shape.kinds <= {"object", "array"})
    }


def _add_values(table: TableSpec, scope: Scope, untyped: _Untyped) -> None:
    for _, column, shape in untyped[table]:
        try:
            shape.add(column.value(scope))
        except BadValue:
            continue
    for child in table.children:
        with suppress(BadValue):
            found = child.source_array.read(scope.element) if child.source_array else scope.element
            elements = found if type(found) is list else [] if found is None else [found]
            for position, element in enumerate(elements):
                inner = Scope(scope.document, element, scope.element, position)
                _add_values(child, inner, untyped)
