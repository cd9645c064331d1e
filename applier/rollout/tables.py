"""Creates and alters the tables that a version of the mappings needs. It drops nothing."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from applier.bound_mappings import refuse_misfits
from applier.engines.errors import LockWait, Unexplained
from applier.ledger.schema import OWN_TABLES
from applier.ledger.upgrade import upgrade_ledger
from applier.mapping.infer.column_types import sampled_types
from applier.mapping.spec import MappingError, Problem
from applier.mapping.target_tables.check import check_tables
from applier.mapping.target_tables.design import design_tables
from applier.mapping.values.scope import Document
from applier.rollout.column_changes import Retyping, retypings
from applier.rollout.foreign_keys import create_table
from applier.rollout.privileges import cannot_create
from applier.schema.tables import Catalog, Names, TableInfo, TableName
from applier.schema.types import ColumnType
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import Denied, DocumentError, RowcastError
from outbox.jobs import JobState

log = logging.getLogger(__name__)


class _NewColumn(NamedTuple):
    table: TableInfo
    name: str


class _NewKey(NamedTuple):
    table: TableInfo
    columns: Names


@dataclass(frozen=True)
class _Lacking:
    """What the target lacks. Each `TableInfo` in here is a design, not the table as it is."""

    tables: list[TableInfo]
    # Of tables that exist.
    columns: list[_NewColumn]
    keys: list[_NewKey]
    retypings: list[Retyping]

    def __bool__(self) -> bool:
        return bool(self.tables or self.columns or self.keys or self.retypings)

    def all_columns(self) -> list[_NewColumn]:
        """With those of the new tables."""
        columns = []
        for table in self.tables:
            columns += [_NewColumn(table, name) for name in table.columns]
        return columns + self.columns

    def added_to(self, existing: Catalog) -> Catalog:
        """The tables as they will be, but for the changes of type."""
        catalog = dict(existing)
        for table in self.tables:
            catalog[table.name] = table
        for table, name in self.columns:
            columns = catalog[table.name].columns | {name: table.columns[name]}
            catalog[table.name] = replace(catalog[table.name], columns=columns)
        for table, key in self.keys:
            unique = [*catalog[table.name].unique, key]
            catalog[table.name] = replace(catalog[table.name], unique=unique)
        return catalog


class TableChanges:
    """Rowcast's own tables and the JSON table are always created. The rest needs `--create-tables`."""

    def __init__(
        self, target: Target, versions: MappingVersions, job: JobState, *, may_alter: bool
    ) -> None:
        """With `may_alter`, types and keys are changed too, in the tables that Rowcast created."""
        self._target = target
        self._engine = target.engine
        self._versions = versions
        self._mappings = versions.current.mappings
        self._has_source = bool(job.source)
        self._has_caught_up = job.caught_up and job.checkpoint is not None
        self._may_alter = may_alter and target.settings.create_tables
        # By their full names. The outbox may have forgotten some, which the target then adds.
        self._created_tables = set(job.created_tables)
        # For new columns that declare no type, by table and name.
        self._sampled_types: dict[tuple[TableName, str], ColumnType] = {}
        # Turns the error of the statement that is running into a message.
        self._explain: Callable[[RowcastError], str] = str

    def apply(self, documents: Callable[[], Iterable[Document]] | None) -> set[str]:
        """Returns the tables in which the rows of earlier versions have lost values, or may have.

        Raises `MappingError`, with nothing changed, if the mappings would not fit even then.
        """
        upgrade_ledger(self._engine)
        with self._engine.transaction():
            if self._may_alter:
                self._created_tables |= self._target.record.facts_if_any().created_tables
            lacking = self._find_lacking()
        if not lacking:
            return set()
        self._sample_types(lacking, documents)
        will_load = documents is not None or self._has_source
        try:
            with self._engine.changing_schema():
                # Another node may have made some of the changes meanwhile.
                lacking = self._find_lacking()
                self._add(lacking, first_load=will_load and not self._has_caught_up)
        except RowcastError as error:
            with suppress(RowcastError), self._engine.changing_schema(lock_seconds=2):
                self._target.record.forget_missing_tables()
            if not isinstance(error, Unexplained | DocumentError):
                raise
            # The connection survived, so the server has refused, and would do so again.
            raise Denied(self._explain(error)) from None
        self._log(lacking)
        return self._with_lost_values(lacking)

    # Working out the changes

    def _find_lacking(self) -> _Lacking:
        """From the tables as they are now."""
        own_tables = {table.name: table.info for table in OWN_TABLES}
        existing = self._target.describe([*own_tables, *self._mappings.tables], self._versions)
        designs = design_tables(self._mappings, existing, self._sampled_types)
        alterable = {
            name: design
            for name, design in designs.items()
            if name in existing and self._is_alterable(name)
        }
        creatable = self._creatable(designs, existing)
        all_retypings = retypings(self._target, self._versions, existing)
        lacking = _Lacking(
            tables=[
                info for name, info in (own_tables | creatable).items() if name not in existing
            ],
            columns=_lacking_columns(creatable.values(), existing),
            keys=self._lacking_keys(alterable, existing),
            retypings=[each for each in all_retypings if each.table.name in alterable],
        )
        if self._versions.stored:
            refuse_misfits(check_tables(self._mappings, lacking.added_to(existing)))
        return lacking

    def _is_alterable(self, name: TableName) -> bool:
        return self._may_alter and self._target.full_name(name) in self._created_tables

    def _creatable(self, designs: Catalog, existing: Catalog) -> dict[TableName, TableInfo]:
        """The designs whose table, or missing columns, Rowcast may add."""
        if self._target.settings.create_tables:
            return dict(designs)
        json_table = self._mappings.json_table
        if self._mappings.has_json_table and json_table not in existing:
            return {json_table: designs[json_table]}
        return {}

    def _lacking_keys(self, designs: Catalog, existing: Catalog) -> list[_NewKey]:
        keys = []
        for name, design in designs.items():
            has_key = any(set(key) == set(design.primary_key) for key in existing[name].keys)
            if not has_key and self._mappings.tables[name].upserted:
                keys.append(_NewKey(design, design.primary_key))
        return keys

    def _sample_types(
        self, lacking: _Lacking, documents: Callable[[], Iterable[Document]] | None
    ) -> None:
        """Read the source for the types of the new columns that declare none."""
        untyped = set()
        for table, name in lacking.all_columns():
            spec = self._mappings.tables.get(table.name)
            if spec and name in spec.columns and spec.columns[name].is_untyped:
                untyped.add((table.name, name))
        if not untyped:
            return
        if documents:
            self._sampled_types = sampled_types(self._mappings, untyped, documents())
        elif self._has_source:
            log.warning(
                'Job %s: with no "type" and no --source to take one from, these become text: %s.',
                self._target.job,
                ", ".join(sorted(f"{table}.{name}" for table, name in untyped)),
            )

    # Making them

    def _add(self, lacking: _Lacking, *, first_load: bool) -> None:
        engine = self._engine
        # The changes that may be refused come first, as most engines cannot undo DDL.
        for retyping in lacking.retypings:
            if retyping.fraction_query and engine.execute(retyping.fraction_query):
                raise _cannot_alter(retyping.table, retyping.statement, "It would round values.")
            self._alter(retyping.table, retyping.statement)
        for table in lacking.tables:
            self._explain = partial(cannot_create, engine, table.name)
            if table.name not in self._mappings.tables:
                # Rowcast's own tables come first, so the others find the record's place ready.
                engine.create_table(table)
                continue
            with self._target.record.editing_facts() as facts:
                facts.created_tables.add(self._target.full_name(table.name))
            create_table(self._target, table, for_first_load=first_load)
        for table, name in lacking.columns:
            statement = engine.dialect.add_column(table, name)
            self._explain = partial(_cannot_add, table.name, statement)
            engine.execute(statement)
        for table, key in lacking.keys:
            self._alter(table, engine.dialect.create_index(table.name, key, unique=True))

    def _alter(self, table: TableInfo, statement: str) -> None:
        try:
            with self._engine.classifying():
                self._engine.execute(statement)
        except LockWait:
            raise
        except RowcastError as error:
            raise _cannot_alter(table, statement, f"{str(error).rstrip('.')}.") from None

    def _log(self, added: _Lacking) -> None:
        job = self._target.job
        tables = [table.name for table in added.tables if table.name in self._mappings.tables]
        created = [str(name) for name in tables]
        created += [f"{table.name}.{name}" for table, name in added.columns]
        if created:
            log.info("Job %s: created %s.", job, ", ".join(created))
        for retyping in added.retypings:
            log.info("Job %s: changed %s to %s.", job, retyping.column, retyping.type_name)

    def _with_lost_values(self, added: _Lacking) -> set[str]:
        """A column that an earlier version filled was dropped meanwhile, or has a new type."""
        tables = {str(retyping.table.name) for retyping in added.retypings}
        new_columns = added.all_columns()
        for version in self._versions.all:
            if not version.stored:
                continue
            specs = version.mappings.tables
            for table, name in new_columns:
                if table.name in specs and name in specs[table.name].written:
                    tables.add(str(table.name))
        return tables


def _lacking_columns(designs: Iterable[TableInfo], existing: Catalog) -> list[_NewColumn]:
    columns = []
    for design in designs:
        if design.name not in existing:
            continue
        for name, column in design.columns.items():
            if name not in existing[design.name].columns and not column.has_default:
                columns.append(_NewColumn(design, name))
    return columns


def _cannot_alter(table: TableInfo, statement: str, reason: str) -> MappingError:
    message = (
        f"It cannot be altered. {reason} Mend that, and try again. The statement was: {statement};"
    )
    return MappingError([Problem("", f"table {table.name}", message)])


def _cannot_add(table: TableName, statement: str, error: RowcastError) -> str:
    reason = str(error).rstrip(".")
    return f"Cannot add a column to {table}. {reason}. Have its owner run: {statement};"
