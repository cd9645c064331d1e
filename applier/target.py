"""A job's connection to its target database."""

from collections.abc import Iterable
from dataclasses import replace

from applier.engines import open_engine
from applier.ledger.entries import Ledger
from applier.ledger.job_record import JobRecord
from applier.mapping.files.mapping_set import MappingSet
from applier.schema.pending_keys import key_in_comment
from applier.schema.tables import Catalog, TableInfo, TableName
from applier.settings import ApplierSettings
from applier.versions.mapping_versions import MappingVersions
from outbox.common.pools import SharedPool


class Target:
    """The engine and the job's ledger. `BoundMappings` says what is written through them.

    The methods that read tables run inside a transaction.
    """

    def __init__(self, settings: ApplierSettings, pool: SharedPool | None = None) -> None:
        self.settings = settings
        self.job = settings.job
        self.engine = open_engine(settings.target, pool)
        self.ledger = Ledger(self.engine, settings.job)
        self.record = JobRecord(self.engine, settings.job)

    def close(self) -> None:
        self.engine.close()

    def full_name(self, name: TableName) -> str:
        return str(TableName(name.schema or self.engine.dialect.schema, name.name))

    def full_names(self, mappings: MappingSet) -> list[str]:
        """The tables that the mappings fill, as the ledger records them."""
        return sorted(self.full_name(name) for name in mappings.tables)

    def describe(
        self, names: Iterable[TableName], versions: MappingVersions
    ) -> dict[TableName, TableInfo]:
        """Those of the tables that exist, with their columns spelled as the mappings spell them."""
        catalog = {}
        for name in names:
            info = self.engine.describe(name)
            if info:
                catalog[name] = self.as_spelled(info, versions)
        return catalog

    def as_spelled(self, info: TableInfo, versions: MappingVersions) -> TableInfo:
        spelled = _columns_named(info.name, versions)
        return info.with_column_spelling(spelled, self.engine.dialect.same_name)

    def with_pending_keys(self, catalog: Catalog) -> dict[TableName, TableInfo]:
        """The tables, each with what is left to do for its foreign key."""
        recorded = self.record.facts_if_any().pending_keys
        marked = {}
        for name, info in catalog.items():
            pending = recorded.get(self.full_name(name)) or key_in_comment(info.comment)
            marked[name] = replace(info, pending_key=pending)
        return marked

    def retired_tables(self, versions: MappingVersions) -> dict[TableName, TableInfo]:
        """The tables that only earlier versions filled, unless another job has taken them over."""
        names = list(versions.table_specs)
        first = versions.all[0]
        if first.stored and not first.stored.inherited:
            # Before its first version, the job may have kept documents as JSON.
            names.append(first.mappings.json_table)
        in_use = versions.current.mappings.tables
        unused = [name for name in dict.fromkeys(names) if name not in in_use]
        retired = self.describe(unused, versions)
        if not retired:
            return {}
        taken = self.ledger.tables_of_other_jobs()
        return {name: info for name, info in retired.items() if self.full_name(name) not in taken}

    def schema_hints(self, missing: Iterable[TableName]) -> dict[TableName, str]:
        """For each missing table, where it was looked for and where else there is one of its name."""
        return {name: self._schema_hint(name) for name in missing}

    def _schema_hint(self, name: TableName) -> str:
        schema = name.schema or self.engine.dialect.schema
        hint = f' in the schema "{schema}".' if schema else "."
        others = self.engine.inspector.schemas_with(name.name)
        if others:
            hint += (
                f' The schema "{others[0]}" has one: to use that, add ?schema={others[0]} to the '
                "target's URL, or set schema in the configuration."
            )
        return hint


def _columns_named(table: TableName, versions: MappingVersions) -> list[str]:
    """The table's columns that any version writes, or that its children refer to."""
    columns: list[str] = []
    for spec in versions.table_specs.get(table, ()):
        columns += spec.written
        for child in spec.children:
            columns += child.references
    return columns
