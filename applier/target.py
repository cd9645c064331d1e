"""A job's target: its connection, its tables and the mappings bound to them."""

from collections.abc import Iterable, Mapping

from xxhash import xxh3_64_hexdigest

from applier.engines import open_engine
from applier.ledger.entries import Ledger
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.rows.mapper import Mapper
from applier.mapping.spec import MappingError, Problem
from applier.mapping.target_tables.check import MissingTable, check_tables
from applier.schema.tables import Catalog, TableInfo, TableName
from applier.settings import ApplierSettings
from applier.versions.former import FormerTables
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import RowcastError
from outbox.common.pools import SharedPool


class MissingTables(MappingError):
    """The only problem is that some tables do not exist. A service waits for them."""


class OutOfDate(RowcastError):
    """The mappings or the columns have changed since a batch was mapped. It must be mapped again."""


def refuse_misfits(problems: list[Problem]) -> None:
    if fatal := [problem for problem in problems if problem.fatal]:
        only_missing = all(isinstance(problem, MissingTable) for problem in fatal)
        raise (MissingTables if only_missing else MappingError)(problems)


class Target:
    """A job's engine, ledger and mapper. The mapper follows the tables as they were last read."""

    def __init__(
        self,
        settings: ApplierSettings,
        mappings: MappingSet | None = None,
        pool: SharedPool | None = None,
    ) -> None:
        """Without `mappings`, `follow` must give some before they are used."""
        self.settings = settings
        self.engine = open_engine(settings.target, pool)
        self.ledger = Ledger(self.engine, settings.job)
        self.warnings: list[Problem] = []
        self._column_marks: dict[TableName, object] = {}
        self.follow(MappingVersions().followed_by(mappings) if mappings else MappingVersions())

    def follow(self, history: MappingVersions) -> None:
        """Use the last of these versions from the next `refresh` on."""
        self.history = history
        self.former = FormerTables(history, {})
        self._mapper: Mapper | None = None

    @property
    def mappings(self) -> MappingSet:
        return self.history.current.mappings

    @property
    def mapper(self) -> Mapper:
        assert self._mapper, "refresh() comes first"
        return self._mapper

    @property
    def table_names(self) -> list[str]:
        return sorted(map(self.full_name, self.mappings.tables))

    def full_name(self, name: TableName) -> str:
        return str(TableName(name.schema or self.engine.dialect.schema, name.name))

    @property
    def setup(self) -> str:
        """Names the version and the columns in use. A failure may be cured when this changes."""
        catalog = self.mapper.catalog
        tables = [(catalog[name].columns, catalog[name].keys) for name in self.mappings.tables]
        return f"{self.history.stamp} {xxh3_64_hexdigest(repr(tables).encode())}"

    def close(self) -> None:
        self.engine.close()

    def describe(self, names: Iterable[TableName]) -> dict[TableName, TableInfo]:
        """Those of the tables that exist. Runs inside a transaction."""
        catalog = {}
        for name in names:
            if info := self.engine.describe(name):
                wanted = [
                    column
                    for spec in self.history.table_specs.get(name, ())
                    for column in (*spec.written, *(c for t in spec.children for c in t.references))
                ]
                catalog[name] = info.with_column_spelling(wanted, self.engine.dialect.same_name)
        return catalog

    def retired_tables(self) -> dict[TableName, TableInfo]:
        """The tables that only earlier versions filled, unless another job has taken them over."""
        names = dict.fromkeys(self.history.table_specs)
        first = self.history.versions[0]
        if first.stored and not first.stored.inherited:
            # Before its first version, the job may have kept documents as JSON.
            names[first.mappings.json_table] = None
        retired = self.describe(name for name in names if name not in self.mappings.tables)
        taken = self.ledger.tables_of_other_jobs() if retired else ()
        return {name: info for name, info in retired.items() if self.full_name(name) not in taken}

    def refresh(self) -> bool:
        """Read the catalog, and bind the mappings to it. True if it has changed."""
        with self.engine.transaction():
            # Marks first: a change in between then shows as a change at the next write.
            self._column_marks = self.engine.inspector.column_marks(list(self.mappings.tables))
            catalog = self.describe(self.mappings.tables) | self.retired_tables()
            whereabouts = self.whereabouts(catalog)
        if self._mapper and catalog == self._mapper.catalog:
            return False
        self.bind(catalog, whereabouts)
        return True

    def whereabouts(self, catalog: Catalog) -> dict[TableName, str]:
        """For each missing table, where it was looked for and where else there is one of its name."""
        found = {}
        for name in (name for name in self.mappings.tables if name not in catalog):
            schema = name.schema or self.engine.dialect.schema
            found[name] = f' in the schema "{schema}".' if schema else "."
            for other in self.engine.inspector.schemas_with(name.name)[:1]:
                found[name] += (
                    f' The schema "{other}" has one: to use that, add ?schema={other} to the '
                    "target's URL, or set schema in the configuration."
                )
        return found

    def bind(self, catalog: Catalog, whereabouts: Mapping[TableName, str] | None = None) -> None:
        refuse_misfits(problems := check_tables(self.mappings, catalog, whereabouts))
        self.warnings = problems
        self._mapper = Mapper(self.mappings, catalog, self.settings.limits)
        self.former = FormerTables(self.history, catalog)

    def confirm_columns(self, written: Iterable[TableName]) -> None:
        """Raise `OutOfDate` if a column is not what its values were converted for.

        Call it after the writes: their locks keep the tables as they are until the commit.
        """
        names = [name for name in written if name in self._column_marks]
        if names and (marks := self.engine.inspector.column_marks(names)) != {
            name: self._column_marks[name] for name in names
        }:
            raise OutOfDate(f"The columns of {', '.join(map(str, marks))} have changed.")
