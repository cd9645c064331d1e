"""Finds columns whose type lags behind their mapping, and what no mapping fills any more."""

from collections.abc import Iterator
from typing import NamedTuple

from applier.bound_mappings import BoundMappings
from applier.engines.interface.dialect import Dialect
from applier.mapping.spec import Problem, TableSpec
from applier.mapping.target_tables.design import design_tables
from applier.schema.tables import Catalog, TableInfo
from applier.schema.types import ColumnType, parse_type
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions


class Retyping(NamedTuple):
    """A column that is to get the type that its mapping now declares."""

    table: TableInfo
    place: str
    type_name: str
    statement: str
    # If the change could round values, a query that finds one.
    fractions: str | None
    # It still has the type of an earlier version, so nobody has chosen this one on purpose.
    untouched: bool


def retypings(target: Target, versions: MappingVersions, existing: Catalog) -> list[Retyping]:
    """Those that Rowcast may carry out by itself."""
    return [each for each in _lagging(target, versions, existing) if each.untouched]


def lagging_tables(target: Target, bound: BoundMappings) -> set[str]:
    """Those in which a column still lacks its declared type, as they were last read."""
    return {str(each.table.name) for each in _lagging(target, bound.versions, bound.catalog)}


def altered_by_hand(target: Target, bound: BoundMappings) -> set[str]:
    """Tables that have got their declared types since the last version was stored.

    Their rows were written for the old types, and may have been rounded.
    """
    lagged = {name for version in bound.versions.stored[-1:] for name in version.lagging}
    return lagged and lagged & {*map(str, bound.mappings.tables)} - lagging_tables(target, bound)


def notices(target: Target, versions: MappingVersions) -> list[Problem]:
    """What is left to the tables' owner, each with its statement."""
    with target.engine.transaction():
        existing, retired = (
            target.describe(versions.current.mappings.tables, versions),
            target.retired_tables(versions),
        )
    dialect, texts = target.engine.dialect, []
    for each in _lagging(target, versions, existing):
        texts.append(
            f"The mapping declares {each.place} as {each.type_name}, and the column has another "
            "type. `--create-tables` changes it in a table that Rowcast created. Elsewhere, run: "
            f"{each.statement};"
        )
    earlier = [version.mappings.tables for version in versions.all]
    for name, info in existing.items():
        spec = versions.current.mappings.tables[name]
        texts += [
            f"{name} is still unique on its former key ({', '.join(key)}), so rows that share "
            "those values fail. Drop that constraint if they may."
            for key in info.keys
            if set(key) != set(spec.primary_key)
            and any(name in specs and specs[name].primary_key == key for specs in earlier)
        ]
        filled = {c: None for specs in earlier if name in specs for c in specs[name].written}
        texts += [
            f"No mapping fills {name}.{column} any more. To drop it, run: ALTER TABLE "
            f"{dialect.table(name)} DROP COLUMN {dialect.quote(column)};"
            for column in filled
            if column in info.columns and column not in spec.written
        ]
    texts += [
        f"No mapping fills {name} any more. To drop it, run: DROP TABLE {dialect.table(name)};"
        # Children first, which is the order in which they can be dropped.
        for name in reversed(retired)
        if any(name in specs for specs in earlier)
    ]
    return [Problem("", "", text, fatal=False) for text in texts]


def _lagging(target: Target, versions: MappingVersions, existing: Catalog) -> Iterator[Retyping]:
    dialect, designs = target.engine.dialect, design_tables(versions.current.mappings, existing)
    for name, spec in versions.current.mappings.tables.items():
        for column, mapped in spec.columns.items():
            if not (mapped.type and name in existing and column in existing[name].columns):
                continue
            design, actual = designs[name], existing[name].columns[column]
            if _is(actual.type, mapped.type, design, column, dialect):
                continue
            earlier = _earlier_types(versions, spec, column) - {mapped.type}
            too_narrow = actual.type.family == "integer" and mapped.type.family in (
                "decimal",
                "float",
            )
            if not (earlier or too_narrow):
                continue
            rounds = mapped.type.family == "integer" and actual.type.family in ("decimal", "float")
            yield Retyping(
                design,
                f"{name}.{column}",
                dialect.column_type(design, column),
                dialect.change_type(design, column, actual),
                dialect.find_fraction(design, column) if rounds else None,
                any(t is None or _is(actual.type, t, design, column, dialect) for t in earlier),
            )


def _earlier_types(
    versions: MappingVersions, spec: TableSpec, column: str
) -> set[ColumnType | None]:
    """What the versions have declared for the column. None where one declared nothing."""
    tables = (version.mappings.tables.get(spec.name) for version in versions.all)
    return {table.columns[column].type for table in tables if table and column in table.columns}


def _is(
    actual: ColumnType, declared: ColumnType, design: TableInfo, column: str, dialect: Dialect
) -> bool:
    """Whether a column has the type that Rowcast would create for the declared one."""
    sql = dialect.column_type(design, column, declared).partition(" COLLATE ")[0]
    same_name = "".join(sql.lower().split()) == "".join(actual.sql.lower().split())
    return same_name or _limits(actual) in (_limits(declared), _limits(parse_type(sql)))


def _limits(type_: ColumnType) -> tuple[object, ...]:
    if type_.flag or type_.family == "boolean":
        return ("boolean",)
    if type_.family in ("other", "enum", "array"):
        return (type_.sql.lower(),)
    # Times keep microseconds unless they say otherwise.
    scale = 6 if type_.family.startswith("time") and type_.scale is None else type_.scale
    return type_.family, type_.length, type_.precision, scale, type_.bounds
