"""Chooses types for columns whose mapping declares none, from the values in sample documents."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.infer.shapes import Shape
from applier.mapping.spec import TableSpec
from applier.mapping.values.json_values import BadValue
from applier.mapping.values.scope import Document, Scope
from applier.schema.tables import TableName
from applier.schema.types import ColumnType, parse_type

_ENOUGH_DOCUMENTS = 10_000

Column = tuple[TableName, str]


def sampled_types(
    mappings: MappingSet, wanted: Collection[Column], documents: Iterable[Document]
) -> dict[Column, ColumnType]:
    """A column with no value in the sample, or with values of mixed kinds, is left out."""
    tables = {table for table, _ in wanted}
    unseen = {m for m in mappings.own if tables & {table.name for table in m.tables}}
    shapes: dict[Column, Shape] = defaultdict(Shape)
    for count, document in enumerate(documents, 1):
        if mapping := next((each for each in mappings.own if each.matches(document)), None):
            unseen.discard(mapping)
            for root in mapping.roots:
                _add_values(root, Scope(document, document.body), wanted, shapes)
        # Documents come in the order of their ids, so a kind may begin far into the source.
        if count >= _ENOUGH_DOCUMENTS and not unseen:
            break
    return {
        column: parse_type(shape.sql_type)
        for column, shape in shapes.items()
        if shape.sql_type != "jsonb" or shape.kinds <= {"object", "array"}
    }


def _add_values(
    table: TableSpec, scope: Scope, wanted: Collection[Column], shapes: dict[Column, Shape]
) -> None:
    for name, column in table.columns.items():
        if (table.name, name) in wanted:
            with suppress(BadValue):
                shapes[table.name, name].add(column.value(scope))
    for child in table.children:
        with suppress(BadValue):
            found = child.source_array.read(scope.element) if child.source_array else scope.element
            elements = found if type(found) is list else [] if found is None else [found]
            for position, element in enumerate(elements):
                inner = Scope(scope.document, element, scope.element, position)
                _add_values(child, inner, wanted, shapes)
