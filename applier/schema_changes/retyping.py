"""Finds the columns whose type lags behind their mapping."""

from collections.abc import Iterator
from typing import NamedTuple

from applier.bound_mappings import BoundMappings
from applier.engines.interface.dialect import Dialect
from applier.mapping.files.read_columns import is_type_name
from applier.mapping.target_tables.design import design_tables
from applier.schema.alterations import column_after, table_after
from applier.schema.tables import Catalog, TableInfo, TableName
from applier.schema.types import ColumnType, parse_type
from applier.schema_changes.steps import FRACTIONAL_FAMILIES, ChangeType
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from applier.versions.renames import alterations_of


class LaggingColumn(NamedTuple):
    step: ChangeType
    # It still has the type of an earlier version, so nobody has chosen this one on purpose.
    untouched: bool


def lagging_columns(
    dialect: Dialect, versions: MappingVersions, existing: Catalog
) -> Iterator[LaggingColumn]:
    """Those that lack their declared type, if that has changed or they are too narrow.

    A column whose `type` was taken out again is to get back the one that it had without.
    """
    mappings = versions.current.mappings
    types_without = _types_before_conversion(versions)
    designs = design_tables(mappings, existing, types_without)
    for name, spec in mappings.tables.items():
        if name not in existing:
            continue
        for column, mapped in spec.columns.items():
            wanted = mapped.type or types_without.get((name, column))
            if wanted and column in existing[name].columns:
                found = _lagging(dialect, versions, designs[name], existing[name], column, wanted)
                if found:
                    yield found


def lagging_tables(target: Target, bound: BoundMappings) -> set[str]:
    """Those in which a column still lacks its declared type, as they were last read."""
    lagging = lagging_columns(target.engine.dialect, bound.versions, bound.catalog)
    return {str(each.step.table) for each in lagging}


def altered_by_hand(target: Target, bound: BoundMappings) -> set[str]:
    """Tables that have got their declared types since the last version was stored.

    Their rows were written for the old types, and may have been rounded.
    """
    last = bound.versions.last_stored
    if not (last and last.stored and last.stored.lagging):
        return set()
    in_use = {str(name) for name in bound.mappings.tables}
    lagged = in_use.intersection(table_after(last.later_renames, t) for t in last.stored.lagging)
    return lagged - lagging_tables(target, bound)


def _types_before_conversion(versions: MappingVersions) -> dict[tuple[TableName, str], ColumnType]:
    """For the columns that once declared no type, and were then converted to one."""
    types = {}
    for version in versions.all:
        if not (version.stored and version.stored.alterations):
            continue
        for each in alterations_of(version.stored).conversions:
            if each.was_untyped and is_type_name(each.former_type):
                table = TableName.parse(table_after(version.later_renames, each.table))
                column = column_after(version.later_renames, each.table, each.column)
                types[table, column] = parse_type(each.former_type)
    return types


def _lagging(
    dialect: Dialect,
    versions: MappingVersions,
    design: TableInfo,
    existing: TableInfo,
    column: str,
    wanted: ColumnType,
) -> LaggingColumn | None:
    actual = existing.columns[column]

    def has_type(candidate: ColumnType) -> bool:
        """Whether the column is as Rowcast would create it for that type."""
        sql = dialect.column_type(design, column, candidate)
        return _is_same_type(actual.type, candidate, sql)

    if has_type(wanted):
        return None
    declared = _declared_types(versions, design.name, column)
    earlier = [each for each in declared if each != declared[-1]]
    too_narrow = actual.type.family == "integer" and wanted.family in FRACTIONAL_FAMILIES
    if not earlier and not too_narrow:
        return None
    was_untyped = bool(earlier) and earlier[-1] is None
    untouched = any(each is None or has_type(each) for each in earlier)
    return LaggingColumn(ChangeType(design.name, design, column, actual, was_untyped), untouched)


def _declared_types(
    versions: MappingVersions, table: TableName, column: str
) -> list[ColumnType | None]:
    """What the versions have declared for the column, oldest first. None for no type."""
    specs = versions.table_specs.get(table, ())
    return [spec.columns[column].type for spec in specs if column in spec.columns]


def _is_same_type(actual: ColumnType, declared: ColumnType, declared_sql: str) -> bool:
    sql, _, _collation = declared_sql.partition(" COLLATE ")
    if _squeezed(sql) == _squeezed(actual.sql):
        return True
    return _limits(actual) in (_limits(declared), _limits(parse_type(sql)))


def _squeezed(sql: str) -> str:
    """One spelling of a type. A scale of 0 may be left out, as in `NUMBER(10)`."""
    return "".join(sql.lower().split()).replace(",0)", ")")


def _limits(type_: ColumnType) -> tuple[object, ...]:
    """A value that is equal for two types that hold the same values."""
    if type_.flag or type_.family == "boolean":
        return ("boolean",)
    if type_.family in ("other", "enum", "array"):
        return (type_.sql.lower(),)
    scale = type_.scale
    if scale is None and type_.family.startswith("time"):
        # Times keep microseconds unless they say otherwise.
        scale = 6
    return type_.family, type_.length, type_.precision, scale, type_.bounds
