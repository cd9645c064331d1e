"""Finds columns whose type lags behind their mapping, and what no mapping fills any more."""

from collections.abc import Iterator
from typing import NamedTuple

from applier.bound_mappings import BoundMappings
from applier.engines.interface.dialect import Dialect
from applier.mapping.spec import Problem, TableSpec
from applier.mapping.target_tables.design import design_tables
from applier.schema.tables import Catalog, TableInfo, TableName
from applier.schema.types import ColumnType, parse_type
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions

_FRACTIONAL_FAMILIES = ("decimal", "float")


class Retyping(NamedTuple):
    """A column that is to get the type that its mapping now declares."""

    table: TableInfo
    # As messages name it, with its table.
    column: str
    type_name: str
    statement: str
    # If the change could round values, a query that finds one.
    fraction_query: str | None
    # It still has the type of an earlier version, so nobody has chosen this one on purpose.
    untouched: bool


def retypings(target: Target, versions: MappingVersions, existing: Catalog) -> list[Retyping]:
    """Those that Rowcast may carry out by itself."""
    lagging = _lagging(target.engine.dialect, versions, existing)
    return [retyping for retyping in lagging if retyping.untouched]


def lagging_tables(target: Target, bound: BoundMappings) -> set[str]:
    """Those in which a column still lacks its declared type, as they were last read."""
    lagging = _lagging(target.engine.dialect, bound.versions, bound.catalog)
    return {str(retyping.table.name) for retyping in lagging}


def altered_by_hand(target: Target, bound: BoundMappings) -> set[str]:
    """Tables that have got their declared types since the last version was stored.

    Their rows were written for the old types, and may have been rounded.
    """
    stored = bound.versions.stored
    if not stored or not stored[-1].lagging:
        return set()
    in_use = {str(name) for name in bound.mappings.tables}
    lagged = in_use.intersection(stored[-1].lagging)
    return lagged - lagging_tables(target, bound)


# What is left to the tables' owner


def notices(target: Target, versions: MappingVersions) -> list[Problem]:
    """What is left to the tables' owner, each with its statement."""
    specs = versions.current.mappings.tables
    with target.engine.transaction():
        existing = target.describe(specs, versions)
        retired = target.retired_tables(versions)
    dialect = target.engine.dialect
    texts = [
        f"The mapping declares {retyping.column} as {retyping.type_name}, and the column has "
        "another type. `--create-tables` changes it in a table that Rowcast created. Elsewhere, "
        f"run: {retyping.statement};"
        for retyping in _lagging(dialect, versions, existing)
    ]
    for name, info in existing.items():
        all_specs = _specs_in_all_versions(versions, name)
        texts += _former_keys(info, specs[name], all_specs)
        texts += _unfilled_columns(dialect, info, specs[name], all_specs)
    # Children first, which is the order in which they can be dropped.
    for name in reversed(retired):
        if _specs_in_all_versions(versions, name):
            texts.append(
                f"No mapping fills {name} any more. To drop it, run: "
                f"DROP TABLE {dialect.table(name)};"
            )
    return [Problem("", "", text, fatal=False) for text in texts]


def _former_keys(info: TableInfo, spec: TableSpec, all_specs: list[TableSpec]) -> Iterator[str]:
    for key in info.keys:
        if set(key) == set(spec.primary_key):
            continue
        if any(earlier.primary_key == key for earlier in all_specs):
            yield (
                f"{spec.name} is still unique on its former key ({', '.join(key)}), so rows that "
                "share those values fail. Drop that constraint if they may."
            )


def _unfilled_columns(
    dialect: Dialect, info: TableInfo, spec: TableSpec, all_specs: list[TableSpec]
) -> Iterator[str]:
    once_filled: list[str] = []
    for earlier in all_specs:
        once_filled += earlier.written
    for column in dict.fromkeys(once_filled):
        if column in info.columns and column not in spec.written:
            yield (
                f"No mapping fills {spec.name}.{column} any more. To drop it, run: ALTER TABLE "
                f"{dialect.table(spec.name)} DROP COLUMN {dialect.quote(column)};"
            )


def _specs_in_all_versions(versions: MappingVersions, name: TableName) -> list[TableSpec]:
    all_tables = [version.mappings.tables for version in versions.all]
    return [tables[name] for tables in all_tables if name in tables]


# Comparing types


def _lagging(dialect: Dialect, versions: MappingVersions, existing: Catalog) -> Iterator[Retyping]:
    """The columns that lack their declared type, if that has changed or they are too narrow."""
    mappings = versions.current.mappings
    designs = design_tables(mappings, existing)
    for name, spec in mappings.tables.items():
        if name not in existing:
            continue
        for column, mapped in spec.columns.items():
            if not mapped.type or column not in existing[name].columns:
                continue
            retyping = _retyping(
                dialect, versions, designs[name], existing[name], column, mapped.type
            )
            if retyping:
                yield retyping


def _retyping(
    dialect: Dialect,
    versions: MappingVersions,
    design: TableInfo,
    existing: TableInfo,
    column: str,
    declared: ColumnType,
) -> Retyping | None:
    actual = existing.columns[column]

    def has_type(candidate: ColumnType) -> bool:
        """Whether the column is as Rowcast would create it for that type."""
        sql = dialect.column_type(design, column, candidate)
        return _is_same_type(actual.type, candidate, sql)

    if has_type(declared):
        return None
    earlier_types = _declared_types(versions, design.name, column) - {declared}
    too_narrow = actual.type.family == "integer" and declared.family in _FRACTIONAL_FAMILIES
    if not earlier_types and not too_narrow:
        return None
    fraction_query = None
    if declared.family == "integer" and actual.type.family in _FRACTIONAL_FAMILIES:
        fraction_query = dialect.find_fraction(design, column)
    return Retyping(
        table=design,
        column=f"{design.name}.{column}",
        type_name=dialect.column_type(design, column),
        statement=dialect.change_type(design, column, actual),
        fraction_query=fraction_query,
        untouched=any(earlier is None or has_type(earlier) for earlier in earlier_types),
    )


def _declared_types(
    versions: MappingVersions, table: TableName, column: str
) -> set[ColumnType | None]:
    """What the versions have declared for the column. None where one declared nothing."""
    specs = _specs_in_all_versions(versions, table)
    return {spec.columns[column].type for spec in specs if column in spec.columns}


def _is_same_type(actual: ColumnType, declared: ColumnType, declared_sql: str) -> bool:
    sql, _, _collation = declared_sql.partition(" COLLATE ")
    if _squeezed(sql) == _squeezed(actual.sql):
        return True
    return _limits(actual) in (_limits(declared), _limits(parse_type(sql)))


def _squeezed(sql: str) -> str:
    return "".join(sql.lower().split())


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
