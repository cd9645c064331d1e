"""A job's target: its connection, its tables and the mappings bound to them."""

import logging
from collections.abc import Iterable

from applier.engines import open_engine
from applier.ledger.entries import Ledger
from applier.ledger.schema import OWN_TABLES
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.rows.mapper import Mapper
from applier.mapping.spec import MappingError, Problem
from applier.mapping.target_tables.check import check_tables
from applier.mapping.target_tables.design import design_tables
from applier.schema.tables import Catalog, TableInfo, TableName
from applier.settings import ApplierSettings

log = logging.getLogger(__name__)


class MissingTables(MappingError):
    """The only problem is that some tables do not exist. A service waits for them."""


class Target:
    """A job's engine, ledger and mapper. The mapper follows the tables as they were last read."""

    def __init__(self, settings: ApplierSettings, mappings: MappingSet) -> None:
        self.settings = settings
        self.mappings = mappings
        self.engine = open_engine(settings.target)
        self.ledger = Ledger(self.engine, settings.job)
        self.warnings: list[Problem] = []
        self._mapper: Mapper | None = None

    @property
    def mapper(self) -> Mapper:
        assert self._mapper, "refresh() comes first"
        return self._mapper

    @property
    def table_names(self) -> list[str]:
        schema = self.engine.dialect.schema
        return sorted(
            str(TableName(name.schema or schema, name.name)) for name in self.mappings.tables
        )

    def close(self) -> None:
        self.engine.close()

    def describe(self, names: Iterable[TableName]) -> dict[TableName, TableInfo]:
        """Those of the tables that exist. Runs inside a transaction."""
        catalog, specs = {}, self.mappings.tables
        for name in names:
            if info := self.engine.describe(name):
                spec = specs.get(name)
                wanted = (
                    (*spec.written, *(c for child in spec.children for c in child.references))
                    if spec
                    else ()
                )
                catalog[name] = info.with_column_spelling(wanted, self.engine.dialect.same_name)
        return catalog

    def create_missing(self) -> None:
        """Create Rowcast's own tables and the JSON table, and with `--create-tables` the mapped ones."""
        with self.engine.transaction():
            if not any(self._missing()):
                return
        with self.engine.changing_schema():
            tables, columns = self._missing()
            for info in tables:
                self.engine.create_table(info)
            for info, column in columns:
                self.engine.execute(self.engine.dialect.add_column(info, column))
        created = [str(info.name) for info in tables if info.name in self.mappings.tables]
        if created := created + [f"{info.name}.{column}" for info, column in columns]:
            log.info("Job %s: created %s.", self.settings.job, ", ".join(created))

    def refresh(self) -> bool:
        """Read the catalog, and bind the mappings to it. True if it has changed."""
        with self.engine.transaction():
            catalog = self.describe(self.mappings.tables)
        if self._mapper and catalog == self._mapper.catalog:
            return False
        self.bind(catalog)
        return True

    def bind(self, catalog: Catalog) -> None:
        problems = check_tables(self.mappings, catalog)
        if fatal := [problem for problem in problems if problem.fatal]:
            only_missing = all("does not exist" in problem.message for problem in fatal)
            raise (MissingTables if only_missing else MappingError)(problems)
        self.warnings = problems
        self._mapper = Mapper(self.mappings, catalog, self.settings.limits)

    def _missing(self) -> tuple[list[TableInfo], list[tuple[TableInfo, str]]]:
        own = {table.name: table.info for table in OWN_TABLES}
        existing = self.describe([*own, *self.mappings.tables])
        designs = design_tables(self.mappings, existing)
        if not self.settings.create_tables:
            json_table = self.mappings.json_table
            wanted = self.mappings.has_json_table and json_table not in existing
            designs = {json_table: designs[json_table]} if wanted else {}
        tables = [info for name, info in (own | designs).items() if name not in existing]
        columns = [
            (info, column)
            for name, info in designs.items()
            for column in info.columns
            if name in existing
            and column not in existing[name].columns
            and not info.columns[column].has_default
        ]
        return tables, columns
