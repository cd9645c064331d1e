"""A job's mappings, bound to its tables as those were at one moment."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from xxhash import xxh3_64_hexdigest

from applier.engines.engine import Engine
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.rows.mapper import Mapper
from applier.mapping.spec import MappingError, Problem
from applier.mapping.target_tables.check import MissingTable, check_tables
from applier.schema.tables import Catalog, TableName
from applier.target import Target
from applier.versions.former import FormerTables
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import RowcastError
from outbox.common.limits import Limits


class MissingTables(MappingError):
    """The only problem is that some tables do not exist. A service waits for them."""


class OutOfDate(RowcastError):
    """The mappings or the columns have changed since a batch was mapped. It must be mapped again."""


@dataclass(frozen=True)
class BoundMappings:
    """It never changes. When the mappings or the tables do, a new one takes its place."""

    # The last of them is in use.
    versions: MappingVersions
    catalog: Catalog
    mapper: Mapper
    former: FormerTables
    warnings: list[Problem]
    # For each table, a value that changes with its columns and is quick to read.
    column_signatures: Mapping[TableName, object] = field(default_factory=dict)

    @property
    def mappings(self) -> MappingSet:
        return self.versions.current.mappings

    @cached_property
    def setup(self) -> str:
        """Names the version and the columns in use. A failure may be cured when this changes."""
        tables = [self.catalog[name] for name in self.mappings.tables]
        described = repr([(table.columns, table.keys) for table in tables])
        return f"{self.versions.stamp} {xxh3_64_hexdigest(described.encode())}"

    @cached_property
    def with_pending_key(self) -> list[TableName]:
        """The tables whose foreign key waits for the end of their first load."""
        return [name for name in self.mappings.tables if self.catalog[name].pending_key]

    def confirm_columns(self, engine: Engine, written: Iterable[TableName]) -> None:
        """Raise `OutOfDate` if a column is not what its values were converted for.

        Call it after the writes: their locks keep the tables as they are until the commit.
        """
        known = self.column_signatures
        expected = {name: known[name] for name in written if name in known}
        if not expected:
            return
        found = engine.inspector.column_signatures(list(expected))
        if found != expected:
            raise OutOfDate(f"The columns of {', '.join(map(str, found))} have changed.")


def bind(
    versions: MappingVersions,
    catalog: Catalog,
    limits: Limits,
    schema_hints: Mapping[TableName, str] | None = None,
) -> BoundMappings:
    """Raises `MappingError` if the last version does not fit these tables."""
    mappings = versions.current.mappings
    problems = check_tables(mappings, catalog, schema_hints)
    refuse_misfits(problems)
    mapper = Mapper(mappings, catalog, limits)
    return BoundMappings(versions, catalog, mapper, FormerTables(versions, catalog), problems)


def bind_to_target(
    target: Target, versions: MappingVersions, earlier: BoundMappings | None = None
) -> BoundMappings:
    """Read the tables, and bind to them. An `earlier` binding of these versions may spare work."""
    with target.engine.transaction():
        return bind_in_transaction(target, versions, earlier)


def bind_in_transaction(
    target: Target, versions: MappingVersions, earlier: BoundMappings | None = None
) -> BoundMappings:
    tables = list(versions.current.mappings.tables)
    # Signatures first: a change in between then shows as a change at the next write.
    signatures = target.engine.inspector.column_signatures(tables)
    catalog = target.describe(tables, versions)
    # Only a table that is being created gets a pending key.
    if earlier is None or earlier.with_pending_key or _has_lost_a_key(earlier, catalog):
        catalog = target.with_pending_keys(catalog)
    catalog |= target.retired_tables(versions)
    hints = target.schema_hints(name for name in tables if name not in catalog)
    if earlier and earlier.catalog == catalog:
        bound = earlier
    else:
        bound = bind(versions, catalog, target.settings.limits, hints)
    return replace(bound, column_signatures=signatures)


def _has_lost_a_key(earlier: BoundMappings, catalog: Catalog) -> bool:
    """As a table has that was dropped, and that another node has created again."""
    return any(
        len(info.foreign_keys) < len(earlier.catalog[name].foreign_keys)
        for name, info in catalog.items()
    )


def refuse_misfits(problems: list[Problem]) -> None:
    fatal = [problem for problem in problems if problem.fatal]
    if not fatal:
        return
    if all(isinstance(problem, MissingTable) for problem in fatal):
        raise MissingTables(problems)
    raise MappingError(problems)
