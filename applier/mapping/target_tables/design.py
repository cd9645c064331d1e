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
    referenced = [child.references for child in spec.children]
    generated = [c for key in (spec.primary_key, *referenced) for c in key if c not in spec.written]
    table = TableInfo(
        spec.name, dict.fromkeys(generated, GENERATED), spec.primary_key or (*generated[:1],)
    )
    if parent := spec.parent:
        known = (
            designs[parent.name].columns | existing.get(parent.name, designs[parent.name]).columns
        )
        for column, reference in zip(spec.link, spec.references, strict=True):
            type_ = known[reference].type
            if known[reference].has_default and type_.family == "integer":
                type_ = replace(type_, sql="")
            table.columns[column] = ColumnInfo(type_, not_null=True)
        # Omit the constraint if these rows must outlive a deleted parent.
        if spec.on_delete == "delete" or parent.on_delete != "delete":
            table.foreign_keys.append(ForeignKey(spec.link, parent.name, spec.references))
        if spec.primary_key[: len(spec.link)] != spec.link:
            table.indexes.append(spec.link)
    for column, mapped in spec.columns.items():
        not_null = column in spec.primary_key or not mapped.nullable
        type_ = mapped.type or sampled.get((spec.name, column), TEXT)
        table.columns[column] = ColumnInfo(type_, not_null)
    if not table.primary_key:
        name = ROW_ID + "_" * (ROW_ID in table.columns)
        table.columns[name], table.primary_key = GENERATED, (name,)
    table.unique = list(dict.fromkeys(k for k in referenced if set(k) != set(table.primary_key)))
    return table
