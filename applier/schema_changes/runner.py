"""Takes the steps of a plan. No other code creates, alters or drops a job's tables."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from applier.engines.errors import Conflict, LockWait
from applier.schema.pending_keys import KEY_TO_ADD
from applier.schema.tables import TableName
from applier.schema_changes.foreign_keys import note_pending_key
from applier.schema_changes.steps import (
    ChangeType,
    CreateTable,
    DropTable,
    RenameColumn,
    RenameTable,
    Step,
)
from applier.target import Target
from outbox.common.errors import RowcastError, UsageError
from outbox.guard import Permit


class StepRefused(RowcastError):
    """The database would not take a step."""

    def __init__(self, step: Step, statement: str, cause: RowcastError) -> None:
        self.step = step
        self.statement = " ".join(statement.split())
        self.cause = cause
        super().__init__(f"{cause} The statement was: {self.statement};")


class Runner:
    def __init__(self, target: Target, permit: Permit, *, patient: bool | None = None) -> None:
        """With `patient` true or false, no reader waits behind a step. See `Driver.make_way`."""
        assert permit.job == target.job
        self._target = target
        self._engine = target.engine
        self._permit = permit
        self._patient = patient
        # The step that is being taken, and the statement that it has begun last.
        self._running: tuple[Step, str] | None = None

    @contextmanager
    def transaction(self, lock_seconds: float = 30) -> Iterator[None]:
        """It holds the schema lock. Raises `StepRefused` if a statement of a step fails."""
        self._running = None
        try:
            with self._engine.changing_schema(lock_seconds):
                yield
        except (LockWait, Conflict, UsageError):
            raise
        except RowcastError as error:
            if self._running is None:
                raise
            step, statement = self._running
            raise StepRefused(step, statement, error) from None

    def take(self, steps: Sequence[Step]) -> None:
        """Runs inside `transaction`. Most engines commit each step at once."""
        replaced = self._replaced_among(steps)
        for step in steps:
            # No plan that passed without a word of it may drop a table.
            if isinstance(step, DropTable):
                assert step.effect(self._engine.dialect) in self._permit.plan.effects
            self._take(step)
            self._running = None
        # On some engines an ALTER changes a table's identity.
        ours = {self._target.full_name(step.table) for step in steps} - replaced
        if ours:
            self._target.record.note_identities(ours)

    def _replaced_among(self, steps: Sequence[Step]) -> set[str]:
        """The tables of these steps that were Rowcast's, and that their owner has replaced."""
        record, full_name = self._target.record, self._target.full_name
        altering = [step for step in steps if not isinstance(step, CreateTable)]
        if not altering:
            return set()
        facts = record.facts_if_any()
        renamed = {step.table: step.old for step in steps if isinstance(step, RenameTable)}
        return {
            full_name(table)
            for table in {step.table for step in altering}
            if record.was_replaced(facts, full_name(renamed.get(table, table)))
        }

    def _take(self, step: Step) -> None:
        statements = self._statements(step)
        self._running = step, statements[-1]
        self._prepare(step)
        for statement in statements:
            self._running = step, statement
            self._engine.execute(statement)
        if isinstance(step, CreateTable) and not step.is_internal:
            # With None it forgets what a dropped table of this name had pending.
            pending = KEY_TO_ADD if step.defers_foreign_key else None
            note_pending_key(self._target, step.table, pending)

    def _statements(self, step: Step) -> list[str]:
        if isinstance(step, RenameColumn):
            return [self._engine.inspector.rename_column(step.table, step.old, step.new)]
        return step.statements(self._engine.dialect)

    def _prepare(self, step: Step) -> None:
        """What goes into the job's record goes there first, as the DDL may commit at once."""
        engine = self._engine
        locked = [step.table]
        if isinstance(step, CreateTable):
            locked = [key.parent for key in step.design.foreign_keys]
            engine.driver.ensure_schema(step.table.schema or engine.dialect.schema or "")
            if not step.is_internal:
                with self._target.record.editing_facts() as facts:
                    facts.created_tables.add(self._target.full_name(step.table))
        elif isinstance(step, RenameTable):
            self._hand_on_facts(step.old, step.table)
        elif isinstance(step, ChangeType):
            query = step.fraction_query(engine.dialect)
            if query and engine.execute(query):
                raise RowcastError("It would round values.")
        if self._patient is not None:
            for table in locked:
                engine.driver.make_way(table, patient=self._patient)

    def _hand_on_facts(self, old: TableName, new: TableName) -> None:
        """Those of the old name go once it is seen to be missing."""
        old_name, new_name = self._target.full_name(old), self._target.full_name(new)
        with self._target.record.editing_facts() as facts:
            if old_name in facts.created_tables:
                facts.created_tables.add(new_name)
            if old_name in facts.identities:
                facts.identities[new_name] = facts.identities[old_name]
            if old_name in facts.pending_keys:
                facts.pending_keys[new_name] = facts.pending_keys[old_name]
