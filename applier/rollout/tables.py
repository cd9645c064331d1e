"""Creates and alters the tables that a version of the mappings needs. It drops nothing."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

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
from applier.rollout.foreign_keys import create_for_first_load
from applier.rollout.privileges import cannot_create
from applier.schema.tables import Names, TableInfo, TableName
from applier.schema.types import ColumnType
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import Denied, DocumentError, RowcastError
from outbox.database import Database
from outbox.jobs import JobState

log = logging.getLogger(__name__)


class TableChanges:
    """Rowcast's own tables and the JSON table are always created. The rest needs `--create-tables`."""

    def __init__(
        self, target: Target, versions: MappingVersions, job: JobState, *, may_alter: bool
    ) -> None:
        """With `may_alter`, types and keys are changed too, in the tables that Rowcast created."""
        self._target, self._engine = target, target.engine
        self._versions, self._mappings = versions, versions.current.mappings
        self._has_source = bool(job.source)
        self._has_caught_up = job.caught_up and job.checkpoint is not None
        self._alterable = job.created_tables if may_alter and target.settings.create_tables else ()
        self._types: dict[tuple[TableName, str], ColumnType] = {}
        self._tables: list[TableInfo] = []
        self._columns: list[tuple[TableInfo, str]] = []
        self._keys: list[tuple[TableInfo, Names]] = []
        self._retypings: list[Retyping] = []
        # Turns the error of the statement that is running into a message.
        self._explain: Callable[[RowcastError], str] = str
        # Tables in which the rows that earlier versions wrote have lost values, or may have.
        self.altered: set[str] = set()

    def apply(self, documents: Callable[[], Iterable[Document]] | None, outbox: Database) -> None:
        """Raises `MappingError`, with nothing changed, if the mappings would not fit even then."""
        upgrade_ledger(self._engine)
        with self._engine.transaction():
            if not self._plan():
                return
        if (untyped := self._untyped()) and documents:
            self._types = sampled_types(self._mappings, untyped, documents())
        elif untyped and self._has_source:
            log.warning(
                'Job %s: with no "type" and no --source to take one from, these become text: %s.',
                self._target.settings.job,
                ", ".join(sorted(f"{table}.{name}" for table, name in untyped)),
            )
        try:
            with self._engine.changing_schema():
                self._plan()
                self._run(
                    first_load=bool(documents or self._has_source) and not self._has_caught_up
                )
        except (Unexplained, DocumentError) as error:
            # The connection survived, so the server has refused, and would do so again.
            raise Denied(self._explain(error)) from None
        job, mapped = self._target.settings.job, self._mappings.tables
        made = [info.name for info in self._tables if info.name in mapped]
        if made:
            names = [*map(self._target.full_name, made)]
            outbox.run("note_created_tables", job=job, tables=names)
        if added := [*map(str, made), *(f"{info.name}.{name}" for info, name in self._columns)]:
            log.info("Job %s: created %s.", job, ", ".join(added))
        for each in self._retypings:
            log.info("Job %s: changed %s to %s.", job, each.place, each.type_name)
        self._note_altered()

    def _plan(self) -> bool:
        """Work out the changes from the tables as they are now. True if there are any."""
        target, mappings = self._target, self._mappings
        own = {table.name: table.info for table in OWN_TABLES}
        existing = target.describe([*own, *mappings.tables], self._versions)
        designs = design_tables(mappings, existing, self._types)
        alterable = [n for n in designs if n in existing and target.full_name(n) in self._alterable]
        self._retypings = [
            r for r in retypings(target, self._versions, existing) if r.table.name in alterable
        ]
        self._keys = [
            (designs[name], key)
            for name in alterable
            if set(key := designs[name].primary_key) not in map(set, existing[name].keys)
            and mappings.tables[name].upserted
        ]
        if not target.settings.create_tables:
            wanted = mappings.has_json_table and mappings.json_table not in existing
            designs = {mappings.json_table: designs[mappings.json_table]} if wanted else {}
        self._tables = [info for name, info in (own | designs).items() if name not in existing]
        self._columns = [
            (info, name)
            for info in designs.values()
            for name, column in info.columns.items()
            if info.name in existing
            and name not in existing[info.name].columns
            and not column.has_default
        ]
        if self._versions.stored:
            refuse_misfits(check_tables(mappings, self._afterwards(existing)))
        return bool(self._tables or self._columns or self._keys or self._retypings)

    def _afterwards(self, existing: dict[TableName, TableInfo]) -> dict[TableName, TableInfo]:
        catalog = existing | {info.name: info for info in self._tables}
        for info, name in self._columns:
            columns = catalog[info.name].columns | {name: info.columns[name]}
            catalog[info.name] = replace(catalog[info.name], columns=columns)
        for info, key in self._keys:
            unique = [*catalog[info.name].unique, key]
            catalog[info.name] = replace(catalog[info.name], unique=unique)
        return catalog

    def _new_columns(self) -> list[tuple[TableName, str]]:
        new = [(info, name) for info in self._tables for name in info.columns] + self._columns
        return [(info.name, name) for info, name in new]

    def _untyped(self) -> set[tuple[TableName, str]]:
        specs = self._mappings.tables
        return {
            (table, name)
            for table, name in self._new_columns()
            if table in specs and (column := specs[table].columns.get(name)) and column.is_untyped
        }

    def _run(self, *, first_load: bool) -> None:
        engine, dialect = self._engine, self._engine.dialect
        # The changes that may be refused come first, as most engines cannot undo DDL.
        for retyping in self._retypings:
            if engine.execute(retyping.fractions) if retyping.fractions else False:
                raise self._refusal(retyping.table, retyping.statement, "It would round values.")
            self._alter(retyping.table, retyping.statement)
        for info in self._tables:
            self._explain = partial(cannot_create, engine, info.name)
            create_for_first_load(engine, info) if first_load else engine.create_table(info)
        for info, name in self._columns:
            statement = dialect.add_column(info, name)
            self._explain = partial(_cannot_add, info.name, statement)
            engine.execute(statement)
        for info, key in self._keys:
            self._alter(info, dialect.create_index(info.name, key, unique=True))

    def _alter(self, table: TableInfo, statement: str) -> None:
        try:
            with self._engine.classifying():
                self._engine.execute(statement)
        except LockWait:
            raise
        except RowcastError as error:
            raise self._refusal(table, statement, f"{str(error).rstrip('.')}.") from None

    def _refusal(self, table: TableInfo, statement: str, reason: str) -> MappingError:
        message = f"It cannot be altered. {reason} Mend that, and try again. The statement was: {statement};"
        return MappingError([Problem("", f"table {table.name}", message)])

    def _note_altered(self) -> None:
        """A column that an earlier version filled was dropped meanwhile, or has a new type."""
        self.altered = {str(retyping.table.name) for retyping in self._retypings}
        for version in self._versions.all:
            specs = version.mappings.tables if version.stored else {}
            self.altered |= {
                str(table)
                for table, name in self._new_columns()
                if table in specs and name in specs[table].written
            }


def _cannot_add(table: TableName, statement: str, error: RowcastError) -> str:
    return f"Cannot add a column to {table}. {str(error).rstrip('.')}. Have its owner run: {statement};"
