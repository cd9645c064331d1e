"""Chooses types for columns whose mapping declares none, from the values in sample documents."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.infer.shapes import Shape
from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.json_values import BadValue
from applier.mapping.values.scope import Document, Scope
from applier.schema.tables import TableName
from applier.schema.types import ColumnType, parse_type

_ENOUGH_DOCUMENTS = 10_000

Column = tuple[TableName, str]
# For each table, the columns that need a type, and what their values have been.
_Shapes = dict[TableSpec, dict[str, Shape]]


def sampled_types(
    mappings: MappingSet, wanted: Collection[Column], documents: Iterable[Document]
) -> dict[Column, ColumnType]:
    """A column with no value in the sample, or with values of mixed types, is left out."""
    types = {}
    for table, shapes in _sample(mappings.own, wanted, documents).items():
        for name, shape in shapes.items():
            is_mixed = shape.sql_type == "jsonb" and not shape.types <= {"object", "array"}
            if shape.count and not is_mixed:
                types[table.name, name] = parse_type(shape.sql_type)
    return types


def _sample(
    mappings: Sequence[MappingSpec], wanted: Collection[Column], documents: Iterable[Document]
) -> _Shapes:
    shapes: _Shapes = {}
    awaited = set()
    for mapping in mappings:
        for table in mapping.tables:
            shapes[table] = {
                name: Shape() for name in table.columns if (table.name, name) in wanted
            }
            if shapes[table]:
                awaited.add(mapping)

    for count, document in enumerate(documents, 1):
        matched = next((mapping for mapping in mappings if mapping.matches(document)), None)
        if matched:
            awaited.discard(matched)
            for root in matched.roots:
                _add_values(root, Scope(document, document.body), shapes)
        # Documents come in the order of their ids, so a kind may begin far into the source.
        if count >= _ENOUGH_DOCUMENTS and not awaited:
            break
    return shapes


def _add_values(root: TableSpec, whole: Scope, shapes: _Shapes) -> None:
    for table, scope in root.row_scopes(whole):
        for name, shape in shapes[table].items():
            with suppress(BadValue):
                shape.add(table.columns[name].value(scope))
