"""Plans the steps for a proposal's columns and tables. Each may be repeated after a crash."""

from collections.abc import Callable
from functools import partial

from applier.bound_mappings import BoundMappings
from applier.engines.errors import Conflict, LockWait
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.infer.additions import Additions, JsonObject
from applier.mapping.target_tables.design import design_tables
from applier.schema.tables import TableInfo, TableName
from applier.schema_changes.runner import Runner, StepRefused
from applier.schema_changes.steps import AddColumn, ChangeType, CreateTable, Step
from applier.target import Target
from outbox.guard import Permit

# For Rowcast's other writers, whose transactions are short. No reader waits behind this.
_LOCK_SECONDS = 2.0


class Alteration:
    """It goes one table at a time, so that it cannot deadlock a writer."""

    def __init__(
        self,
        target: Target,
        bound: BoundMappings,
        grown: MappingSet,
        permit: Permit,
        *,
        patient: bool,
    ) -> None:
        """`grown` are the mappings with the additions. See `Driver.make_way` for `patient`."""
        self._target = target
        self._engine = target.engine
        self._grown = grown
        self._runner = Runner(target, permit, patient=patient)
        self._designs = design_tables(grown, bound.catalog)
        self._reserved = set(target.full_names(bound.mappings))
        # What the database refused, each with its statement.
        self.refusals: list[str] = []
        # The names of new tables that someone else has taken meanwhile.
        self.taken_names: set[str] = set()

    def run(self, additions: Additions) -> Additions:
        """Returns those that the target now has. Raises `LockWait` if a table is in use."""
        for table, columns in additions.columns.items():
            design = self._design(table)
            all_went_in = self._take(partial(self._steps_to_add, design, list(columns)))
            if not all_went_in and len(columns) > 1:
                # One that is refused must not keep the others out.
                for column in columns:
                    self._take(partial(self._steps_to_add, design, [column]))
        for table, column in additions.widened:
            self._take(partial(self._steps_to_widen, self._design(table), column))
        for table in additions.table_names:
            self._take(partial(self._steps_to_create, self._design(table)))
        if self.refusals and additions.table_names:
            with self._runner.transaction(_LOCK_SECONDS):
                self._target.record.forget_missing_tables()
        return self._present(additions)

    def _take(self, plan_steps: Callable[[], list[Step]]) -> bool:
        """They are planned under the schema lock. A refusal goes into `refusals`, and gives False."""
        try:
            with self._runner.transaction(_LOCK_SECONDS):
                self._runner.take(plan_steps())
        except Conflict as error:
            raise LockWait(str(error)) from None
        except StepRefused as refusal:
            self.refusals.append(str(refusal))
            return False
        return True

    def _steps_to_add(self, design: TableInfo, columns: list[str]) -> list[Step]:
        existing = self._describe(design.name)
        if existing is None:
            return []
        missing = [column for column in columns if column not in existing.columns]
        return [AddColumn(design.name, design, column) for column in missing]

    def _steps_to_widen(self, design: TableInfo, column: str) -> list[Step]:
        existing = self._describe(design.name)
        now = existing.columns.get(column) if existing else None
        if now and now.type.family == "integer":
            return [ChangeType(design.name, design, column, now)]
        return []

    def _steps_to_create(self, design: TableInfo) -> list[Step]:
        """It also reserves the table's name for the job."""
        ledger = self._target.ledger
        full_name = self._target.full_name(design.name)
        parent = self._grown.tables[design.name].parent
        existing = self._describe(design.name)
        is_of_other_job = full_name in ledger.tables_of_other_jobs()
        has_other_columns = existing and existing.columns.keys() != design.columns.keys()
        if is_of_other_job or has_other_columns:
            self.taken_names.add(str(design.name))
            # An earlier try may have noted it.
            with self._target.record.editing_facts() as facts:
                facts.created_tables.discard(full_name)
            return []
        if existing or (parent and str(parent.name) in self.taken_names):
            return []
        self._reserved.add(full_name)
        ledger.reserve(sorted(self._reserved))
        return [CreateTable(design.name, design)]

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

    def _design(self, table: str) -> TableInfo:
        return self._designs[TableName.parse(table)]

    def _describe(self, name: TableName) -> TableInfo | None:
        info = self._engine.describe(name)
        if info is None:
            return None
        spelled = self._designs[name].columns
        return info.with_column_spelling(spelled, self._engine.dialect.same_name)
