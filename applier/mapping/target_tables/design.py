"""Designs the tables that a set of mappings needs: columns, keys and indexes."""

from collections.abc import Mapping
from dataclasses import replace

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import TableSpec
from applier.schema.tables import (
    GENERATED,
    ROW_ID,
    Catalog,
    ColumnInfo,
    ForeignKey,
    TableInfo,
    TableName,
)
from applier.schema.types import TEXT, ColumnType

# By table and column.
_Types = Mapping[tuple[TableName, str], ColumnType]


def design_tables(
    mappings: MappingSet, existing: Catalog | None = None, sampled: _Types | None = None
) -> dict[TableName, TableInfo]:
    """Describe every table of the mappings as it would be created, parents first.

    If a parent is among the `existing` tables, the foreign key to it takes its type from there.
    A column that declares no type gets the `sampled` one, or else text.
    """
    designs: dict[TableName, TableInfo] = {}
    for name, spec in mappings.tables.items():
        designs[name] = _design(spec, designs, existing or {}, sampled or {})
    return designs


def _design(spec: TableSpec, designs: Catalog, existing: Catalog, sampled: _Types) -> TableInfo:
    table = TableInfo(spec.name, {}, spec.primary_key)
    _add_generated_columns(table, spec)
    if spec.parent:
        parent_columns = dict(designs[spec.parent.name].columns)
        if spec.parent.name in existing:
            parent_columns |= existing[spec.parent.name].columns
        _add_link(table, spec, parent_columns)
    _add_mapped_columns(table, spec, sampled)
    if not table.primary_key:
        _add_row_id(table)
    _add_unique_keys(table, spec)
    return table


def _add_generated_columns(table: TableInfo, spec: TableSpec) -> None:
    """The database generates what a key names and no row fills."""
    keys = [spec.primary_key] + [child.references for child in spec.children]
    for key in keys:
        for column in key:
            if column not in spec.written:
                table.columns[column] = GENERATED
                if not table.primary_key:
                    table.primary_key = (column,)


def _add_link(table: TableInfo, spec: TableSpec, parent_columns: dict[str, ColumnInfo]) -> None:
    assert spec.parent
    for column, reference in zip(spec.link, spec.references, strict=True):
        referenced = parent_columns[reference]
        type_ = referenced.type
        if referenced.has_default and type_.family == "integer":
            # The name may be one such as `serial`, which would make this column count too.
            type_ = replace(type_, sql="")
        table.columns[column] = ColumnInfo(type_, not_null=True)
    # Omit the constraint if these rows must outlive a deleted parent.
    if spec.on_delete == "delete" or spec.parent.on_delete != "delete":
        table.foreign_keys.append(ForeignKey(spec.link, spec.parent.name, spec.references))
    if spec.primary_key[: len(spec.link)] != spec.link:
        table.indexes.append(spec.link)


def _add_mapped_columns(table: TableInfo, spec: TableSpec, sampled: _Types) -> None:
    for name, column in spec.columns.items():
        not_null = name in spec.primary_key or not column.nullable
        type_ = column.type or sampled.get((spec.name, name), TEXT)
        table.columns[name] = ColumnInfo(type_, not_null)


def _add_row_id(table: TableInfo) -> None:
    name = ROW_ID
    if name in table.columns:
        name += "_"
    table.columns[name] = GENERATED
    table.primary_key = (name,)


def _add_unique_keys(table: TableInfo, spec: TableSpec) -> None:
    """What a child references must be unique."""
    for child in spec.children:
        key = child.references
        if set(key) != set(table.primary_key) and key not in table.unique:
            table.unique.append(key)
