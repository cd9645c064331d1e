"""Gives the target a proposal's columns and tables. Each step may be repeated after a crash."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from applier.bound_mappings import BoundMappings
from applier.engines.errors import Conflict, LockWait
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.infer.additions import Additions
from applier.mapping.target_tables.design import design_tables
from applier.schema.tables import TableInfo, TableName
from applier.target import Target
from outbox.common.errors import RowcastError, UsageError

# For Rowcast's other writers, whose transactions are short. No reader waits behind this.
_LOCK_SECONDS = 2.0


class Alteration:
    """Runs the DDL for some additions, one table at a time, so that it cannot deadlock a writer."""

    def __init__(
        self, target: Target, bound: BoundMappings, grown: MappingSet, *, patient: bool
    ) -> None:
        """`grown` are the mappings with the additions. See `Driver.make_way` for `patient`."""
        self._target, self._engine, self._grown = target, target.engine, grown
        self._patient = patient
        self._designs = design_tables(grown, bound.catalog)
        self._reserved = set(target.full_names(bound.mappings))
        # What the database refused, each with its statement.
        self.refusals: list[str] = []
        # The names of new tables that someone else has taken meanwhile.
        self.clashes: set[str] = set()

    def run(self, additions: Additions) -> Additions:
        """Returns those that the target now has. Raises `LockWait` if a table is in use."""
        for table, names in additions.columns.items():
            self._add_columns(self._designs[TableName.parse(table)], list(names))
        for table, name in additions.widened:
            self._widen(self._designs[TableName.parse(table)], name)
        for table in additions.table_names:
            self._create(self._designs[TableName.parse(table)])
        # If the connection was lost, this fails too. So an error that it survives was a refusal.
        touched = {*additions.columns, *additions.table_names, *(t for t, _ in additions.widened)}
        with self._engine.transaction():
            found = {table: self._describe(TableName.parse(table)) for table in touched}
        columns = {table: info.columns if info else {} for table, info in found.items()}
        return additions.only(
            lambda table: bool(found[table["name"]]) and table["name"] not in self.clashes,
            lambda table, name, _: name in columns[table],
            lambda table, name: (
                name in columns[table] and columns[table][name].type.family == "decimal"
            ),
        )

    def _add_columns(self, design: TableInfo, names: list[str]) -> None:
        refused = len(self.refusals)
        with self._step() as run:
            if existing := self._describe(design.name):
                missing = (name for name in names if name not in existing.columns)
                run(design.name, [self._engine.dialect.add_column(design, n) for n in missing])
        # One that is refused must not keep the others out.
        for name in names if len(names) > 1 and len(self.refusals) > refused else ():
            self._add_columns(design, [name])

    def _widen(self, design: TableInfo, name: str) -> None:
        with self._step() as run:
            existing = self._describe(design.name)
            if existing and (now := existing.columns.get(name)) and now.type.family == "integer":
                run(design.name, [self._engine.dialect.change_type(design, name, now)])

    def _create(self, design: TableInfo) -> None:
        target, parent = self._target, self._grown.tables[design.name].parent
        with self._step() as run:
            existing = self._describe(design.name)
            is_anothers = target.full_name(design.name) in target.ledger.tables_of_other_jobs()
            if is_anothers or (existing and existing.columns.keys() != design.columns.keys()):
                self.clashes.add(str(design.name))
            elif not existing and not (parent and str(parent.name) in self.clashes):
                self._reserved.add(target.full_name(design.name))
                target.ledger.reserve(sorted(self._reserved))
                run(parent and parent.name, self._engine.dialect.create_table(design))

    @contextmanager
    def _step(self) -> Iterator["partial[None]"]:
        """A transaction under the schema lock. Yields the function that runs its statements."""
        ran: list[str] = []
        try:
            with self._engine.changing_schema(_LOCK_SECONDS):
                yield partial(self._run, ran)
        except Conflict as error:
            raise LockWait(str(error)) from None
        except (LockWait, UsageError):
            raise
        except RowcastError as error:
            if not ran:
                raise
            self.refusals.append(f"{error} The statement was: {' '.join(ran[-1].split())};")

    def _run(self, ran: list[str], locked: TableName | None, statements: list[str]) -> None:
        for statement in statements:
            ran.append(statement)
            if locked and len(ran) == 1:
                self._engine.driver.make_way(locked, patient=self._patient)
            self._engine.execute(statement)

    def _describe(self, name: TableName) -> TableInfo | None:
        info = self._engine.describe(name)
        spelled = self._designs[name].columns
        return info and info.with_column_spelling(spelled, self._engine.dialect.same_name)
