"""Gives the target a proposal's columns and tables. Each change may be repeated after a crash."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from applier.bound_mappings import BoundMappings
from applier.engines.errors import Conflict, LockWait
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.infer.additions import Additions, JsonObject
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
        self._target = target
        self._engine = target.engine
        self._grown = grown
        self._patient = patient
        self._designs = design_tables(grown, bound.catalog)
        self._reserved = set(target.full_names(bound.mappings))
        # The DDL that the open transaction has begun last, if any.
        self._last_statement: str | None = None
        # What the database refused, each with its statement.
        self.refusals: list[str] = []
        # The names of new tables that someone else has taken meanwhile.
        self.taken_names: set[str] = set()

    def run(self, additions: Additions) -> Additions:
        """Returns those that the target now has. Raises `LockWait` if a table is in use."""
        for table, columns in additions.columns.items():
            self._add_columns(self._design(table), list(columns))
        for table, column in additions.widened:
            self._widen(self._design(table), column)
        for table in additions.table_names:
            self._create(self._design(table))
        if self.refusals and additions.table_names:
            with self._transaction():
                self._target.record.forget_missing_tables()
        return self._present(additions)

    def _add_columns(self, design: TableInfo, columns: list[str]) -> None:
        refusals_before = len(self.refusals)
        with self._transaction():
            existing = self._describe(design.name)
            if existing:
                missing = [column for column in columns if column not in existing.columns]
                statements = [self._engine.dialect.add_column(design, name) for name in missing]
                self._execute(statements, locked=design.name)
        was_refused = len(self.refusals) > refusals_before
        if was_refused and len(columns) > 1:
            # One that is refused must not keep the others out.
            for column in columns:
                self._add_columns(design, [column])

    def _widen(self, design: TableInfo, column: str) -> None:
        with self._transaction():
            existing = self._describe(design.name)
            actual = existing.columns.get(column) if existing else None
            if actual and actual.type.family == "integer":
                statement = self._engine.dialect.change_type(design, column, actual)
                self._execute([statement], locked=design.name)

    def _create(self, design: TableInfo) -> None:
        ledger = self._target.ledger
        full_name = self._target.full_name(design.name)
        parent = self._grown.tables[design.name].parent
        with self._transaction():
            existing = self._describe(design.name)
            is_of_other_job = full_name in ledger.tables_of_other_jobs()
            has_other_columns = existing and existing.columns.keys() != design.columns.keys()
            if is_of_other_job or has_other_columns:
                self.taken_names.add(str(design.name))
                # An earlier try may have noted it.
                with self._target.record.editing_facts() as facts:
                    facts.created_tables.discard(full_name)
                return
            if existing or (parent and str(parent.name) in self.taken_names):
                return
            self._reserved.add(full_name)
            ledger.reserve(sorted(self._reserved))
            with self._target.record.editing_facts() as facts:
                facts.created_tables.add(full_name)
            statements = self._engine.dialect.create_table(design)
            # Its foreign key locks the parent.
            self._execute(statements, locked=parent.name if parent else None)

    def _present(self, additions: Additions) -> Additions:
        """Those that the target has.

        If the connection was lost, this fails too. So an error that it survives was a refusal.
        """
        touched = {*additions.columns, *additions.table_names}
        touched.update(table for table, _column in additions.widened)
        with self._engine.transaction():
            found = {table: self._describe(TableName.parse(table)) for table in touched}
        columns = {table: info.columns if info else {} for table, info in found.items()}

        def has_table(table: JsonObject) -> bool:
            return found[table["name"]] is not None and table["name"] not in self.taken_names

        def has_column(table: str, column: str, _definition: JsonObject | str) -> bool:
            return column in columns[table]

        def is_widened(table: str, column: str) -> bool:
            return column in columns[table] and columns[table][column].type.family == "decimal"

        return additions.only(has_table, has_column, is_widened)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """It holds the schema lock. If its DDL fails, that goes into `refusals` and is not raised."""
        self._last_statement = None
        try:
            with self._engine.changing_schema(_LOCK_SECONDS):
                yield
        except Conflict as error:
            raise LockWait(str(error)) from None
        except (LockWait, UsageError):
            raise
        except RowcastError as error:
            if self._last_statement is None:
                raise
            on_one_line = " ".join(self._last_statement.split())
            self.refusals.append(f"{error} The statement was: {on_one_line};")

    def _execute(self, statements: Sequence[str], *, locked: TableName | None) -> None:
        """`locked` is the existing table that the statements will lock."""
        for position, statement in enumerate(statements):
            self._last_statement = statement
            if locked and position == 0:
                self._engine.driver.make_way(locked, patient=self._patient)
            self._engine.execute(statement)

    def _design(self, table: str) -> TableInfo:
        return self._designs[TableName.parse(table)]

    def _describe(self, name: TableName) -> TableInfo | None:
        info = self._engine.describe(name)
        if info is None:
            return None
        spelled = self._designs[name].columns
        return info.with_column_spelling(spelled, self._engine.dialect.same_name)
