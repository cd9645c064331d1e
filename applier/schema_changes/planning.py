"""Works out the steps that give the target the tables which a version of the mappings needs.

Most engines cannot undo DDL, so renames and conversions are noted in the job's record before they
are made. If their version was then never stored, the next plan starts by undoing them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from applier.bound_mappings import refuse_misfits
from applier.engines.postgres.driver import PostgresDriver
from applier.ledger.job_record import JobFacts
from applier.ledger.schema import OWN_TABLES
from applier.mapping.files.read_columns import is_type_name
from applier.mapping.infer.column_types import Column
from applier.mapping.spec import MappingError, Problem, TableSpec
from applier.mapping.target_tables.check import check_tables
from applier.mapping.target_tables.design import design_tables
from applier.schema.alterations import (
    Alterations,
    Conversion,
    Rename,
    backwards,
    column_after,
    table_after,
)
from applier.schema.tables import Catalog, ForeignKey, TableName
from applier.schema.types import parse_type
from applier.schema_changes.retyping import lagging_columns
from applier.schema_changes.sampled_types import SampledTypes
from applier.schema_changes.steps import (
    AddColumn,
    AddUniqueKey,
    ChangeType,
    CreateTable,
    DropForeignKey,
    RenameTable,
    Step,
    Tables,
    step_for,
)
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from applier.versions.renames import alterations_of
from outbox.jobs import JobState


@dataclass(frozen=True)
class TablePlan:
    steps: list[Step]
    # The tables as they are, but under their new names. And as they will be.
    before: Catalog
    after: Catalog
    # What the next version is to record.
    alterations: Alterations
    # The tables in which the rows of earlier versions lose values, or may.
    altered: set[str]
    # The job's record has something to settle, even if no step is needed for that.
    settles_record: bool

    def __bool__(self) -> bool:
        return bool(self.steps or self.alterations or self.settles_record)


class TablePlanner:
    """Rowcast's own tables and the JSON table are always created, and `was` always renames.

    The rest needs `--create-tables`.
    """

    def __init__(
        self,
        target: Target,
        versions: MappingVersions,
        job: JobState | None,
        types: SampledTypes,
        *,
        may_alter: bool,
        can_refetch: bool,
    ) -> None:
        """With `may_alter`, types and keys are changed too, in the tables that Rowcast created."""
        self._target = target
        self._dialect = target.engine.dialect
        self._versions = versions
        self._mappings = versions.current.mappings
        self._job = job
        self._types = types
        self._may_alter = may_alter and target.settings.create_tables
        self._can_refetch = can_refetch
        self._start_over(JobFacts())

    def _start_over(self, facts: JobFacts) -> None:
        self._steps: list[Step] = []
        # As the steps so far leave them.
        self._tables: Tables = {}
        # By their full names. The outbox may have forgotten some, which the target then adds.
        self._created = facts.created_tables.union(self._job.created_tables if self._job else ())

    def plan_with_types(self) -> TablePlan:
        """It opens its own transactions, and reads the source between them if it must."""
        with self._target.engine.transaction():
            plan = self.plan()
        untyped = self._untyped_new_columns(plan)
        if not untyped:
            return plan
        self._types.learn(self._mappings, untyped, has_feed=bool(self._job and self._job.source))
        with self._target.engine.transaction():
            return self.plan()

    def plan(self) -> TablePlan:
        """From the tables as they are now. Raises `MappingError` if the mappings cannot fit them."""
        facts = self._target.record.facts_if_any()
        to_undo = self._never_stored(facts)
        to_finish = self._stored_but_not_made(facts)
        before = self._plan_names(facts, to_undo, to_finish)
        # The changes that may be refused come first.
        conversions = self._change_types(to_finish.conversions)
        self._create_and_add()
        self._drop_former_foreign_keys()
        if self._versions.stored:
            refuse_misfits(check_tables(self._mappings, self._tables))
        return TablePlan(
            self._steps,
            before,
            self._tables,
            Alterations(list(self._versions.new_renames), conversions),
            self._with_lost_values(to_undo),
            settles_record=bool(facts.unfinished or to_finish),
        )

    def tables_once_renamed(self) -> Tables:
        """The tables as they are, under the names that the mappings have for them."""
        return self._plan_names(JobFacts(), Alterations(), Alterations())

    def _plan_names(self, facts: JobFacts, to_undo: Alterations, to_finish: Alterations) -> Tables:
        self._start_over(facts)
        new_renames = self._versions.new_renames
        self._describe([*to_undo.renames, *to_finish.renames, *new_renames])
        self._undo(to_undo)
        self._rename_where_possible(to_finish.renames)
        self._rename_or_refuse(new_renames)
        return dict(self._tables)

    def _add(self, step: Step) -> None:
        step.carry_out_on(self._tables)
        self._steps.append(step)

    def _describe(self, renames: Iterable[Rename]) -> None:
        names = list(self._mappings.tables)
        for rename in renames:
            involved = [rename.table] if rename.table else [rename.old, rename.new]
            names += map(TableName.parse, involved)
        self._tables = self._target.describe(dict.fromkeys(names), self._versions)

    def _is_alterable(self, name: TableName) -> bool:
        return self._may_alter and self._target.full_name(name) in self._created

    # What an interrupted push has left

    def _never_stored(self, facts: JobFacts) -> Alterations:
        unfinished = facts.unfinished
        if unfinished is None:
            return Alterations()
        for version in self._versions.stored:
            is_that_one = version.number == unfinished.version
            if is_that_one and alterations_of(version) == unfinished.alterations:
                return Alterations()
        return unfinished.alterations

    def _stored_but_not_made(self, facts: JobFacts) -> Alterations:
        """As after a crash just before the commit, or when the target was restored."""
        due = [
            version
            for version in self._versions.all
            if version.stored and version.stored.alterations
            if version.stored.number > facts.altered_through
        ]
        if not due or not self._target.ledger.binding_if_any():
            return Alterations()
        renames: list[Rename] = []
        conversions: list[Conversion] = []
        for version in due:
            assert version.stored
            made = alterations_of(version.stored)
            renames += made.renames
            conversions += [_renamed(each, version.later_renames) for each in made.conversions]
        return Alterations(renames, conversions)

    def _undo(self, alterations: Alterations) -> None:
        renames_back = backwards(alterations.renames)
        self._rename_where_possible(renames_back)
        for made in alterations.conversions:
            conversion = _renamed(made, renames_back)
            info = self._tables.get(TableName.parse(conversion.table))
            if info is None or not is_type_name(conversion.former_type):
                continue
            info = info.with_column_spelling([conversion.column], self._dialect.same_name)
            now = info.columns.get(conversion.column)
            if now and now.type.sql != conversion.former_type:
                former = replace(now, type=parse_type(conversion.former_type))
                design = replace(info, columns=info.columns | {conversion.column: former})
                self._tables[info.name] = info
                self._add_change_of_type(ChangeType(info.name, design, conversion.column, now))

    # Renames

    def _rename_where_possible(self, renames: Iterable[Rename]) -> None:
        for rename in renames:
            if self._has(rename.table, rename.old) and not self._has(rename.table, rename.new):
                self._rename(rename)

    def _rename_or_refuse(self, renames: Iterable[Rename]) -> None:
        """One that the owner has made by hand needs no step."""
        for rename in renames:
            if not self._has(rename.table, rename.old) or self._is_only_a_spelling(rename):
                continue
            if self._has(rename.table, rename.new):
                message = (
                    f"Rowcast cannot rename {rename}, as the target has both. Drop {rename.new} "
                    "or rename it, and try again."
                )
                raise MappingError([Problem("", f"table {rename.table or rename.new}", message)])
            self._rename(rename)

    def _is_only_a_spelling(self, rename: Rename) -> bool:
        same_name = self._dialect.same_name
        return rename.table is not None and same_name(rename.old) == same_name(rename.new)

    def _has(self, table: str | None, name: str) -> bool:
        """A table, or with `table` a column of that."""
        if table is None:
            return TableName.parse(name) in self._tables
        info = self._tables.get(TableName.parse(table))
        same_name = self._dialect.same_name
        return info is not None and same_name(name) in map(same_name, info.columns)

    def _rename(self, rename: Rename) -> None:
        step = step_for(rename)
        if isinstance(step, RenameTable):
            if self._target.full_name(step.old) in self._created:
                self._created.add(self._target.full_name(step.table))
        else:
            info = self._tables[step.table]
            self._tables[step.table] = info.with_column_spelling(
                [step.old], self._dialect.same_name
            )
        self._add(step)
        self._tables[step.table] = self._target.as_spelled(self._tables[step.table], self._versions)

    # Types

    def _change_types(self, to_finish: Sequence[Conversion]) -> list[Conversion]:
        decided = {(each.table, each.column) for each in to_finish}
        conversions = []
        for step, untouched in list(lagging_columns(self._dialect, self._versions, self._tables)):
            may_change = self._is_alterable(step.table) or (str(step.table), step.column) in decided
            if untouched and may_change:
                self._refuse_if_in_views(step)
                self._add_change_of_type(step)
                conversions.append(step.conversion)
        return conversions

    def _refuse_if_in_views(self, step: ChangeType) -> None:
        views = self._target.engine.inspector.views_fixing_type(step.table, step.column)
        if views:
            message = (
                f"It cannot be altered while a view uses the column {step.column}. Drop "
                f"{', '.join(views)}, change the type, and create that again."
            )
            raise MappingError([Problem("", f"table {step.table}", message)])

    def _add_change_of_type(self, step: ChangeType) -> None:
        must_be_empty = self._dialect.must_be_empty(step.now.type, step.new_type(self._dialect))
        may_be_emptied = self._can_refetch and not step.now.not_null
        self._add(replace(step, empties_first=must_be_empty and may_be_emptied))

    # New tables, columns and keys

    def _create_and_add(self) -> None:
        existing = dict(self._tables)
        designs = design_tables(self._mappings, existing, self._types.known)
        for table in OWN_TABLES:
            if not self._target.engine.inspector.exists(table.name):
                self._add(CreateTable(table.name, table.info, is_internal=True))
        creatable = self._creatable(designs)
        for name, design in creatable.items():
            if name not in existing:
                defers_key = bool(design.foreign_keys) and self._defers_foreign_keys()
                self._add(CreateTable(name, design, defers_key))
        for name, design in creatable.items():
            for column, info in design.columns.items():
                if column not in self._tables[name].columns and not info.has_default:
                    self._add(AddColumn(name, design, column))
        for name, design in designs.items():
            if (
                name in existing
                and self._is_alterable(name)
                and self._mappings.tables[name].upserted
            ):
                has_key = any(set(key) == set(design.primary_key) for key in existing[name].keys)
                if not has_key:
                    self._add(AddUniqueKey(name, design.primary_key))

    def _creatable(self, designs: Tables) -> Tables:
        """The designs whose table, or missing columns, Rowcast may add."""
        if self._target.settings.create_tables:
            return designs
        json_table = self._mappings.json_table
        if self._mappings.has_json_table and json_table not in self._tables:
            return {json_table: designs[json_table]}
        return {}

    def _defers_foreign_keys(self) -> bool:
        job = self._job
        will_load = self._types.has_source or bool(job and job.source)
        has_caught_up = bool(job and job.caught_up and job.checkpoint is not None)
        is_postgres = isinstance(self._target.engine.driver, PostgresDriver)
        return is_postgres and will_load and not has_caught_up

    def _drop_former_foreign_keys(self) -> None:
        """A child's rows cannot point to a table that no mapping fills any more."""
        for name, spec in self._mappings.tables.items():
            for key in self._keys_to_former_parents(spec):
                step = DropForeignKey(name, key)
                if self._is_alterable(name):
                    self._add(step)
                elif not self._versions.current.stored:
                    (statement,) = step.statements(self._dialect)
                    message = (
                        f"Its foreign key points to {key.parent}, which is no longer its parent, so "
                        f'every document would fail. To rename that table, give the new one "was": '
                        f'"{key.parent}". Otherwise run: {statement};'
                    )
                    raise MappingError([Problem("", f"table {name}", message)])

    def _keys_to_former_parents(self, spec: TableSpec) -> list[ForeignKey]:
        info = self._tables.get(spec.name)
        if info is None or spec.parent is None:
            return []
        earlier = self._versions.table_specs[spec.name]
        former = {
            each.parent.name for each in earlier if each.parent
        } - self._mappings.tables.keys()
        return [key for key in info.foreign_keys if key.parent in former]

    # What follows from the steps

    def _untyped_new_columns(self, plan: TablePlan) -> set[Column]:
        untyped = set()
        for table, name in _new_columns(plan.steps):
            spec = self._mappings.tables.get(table)
            if spec and name in spec.columns and spec.columns[name].is_untyped:
                untyped.add((table, name))
        return untyped

    def _with_lost_values(self, undone: Alterations) -> set[str]:
        """A column that an earlier version filled was dropped meanwhile, or has a new type."""
        tables = {str(step.table) for step in self._steps if isinstance(step, ChangeType)}
        # A conversion may have been cut short after it had emptied its column.
        to_these_names = [*backwards(undone.renames), *self._versions.new_renames]
        for conversion in undone.conversions:
            if not self._dialect.converts_values:
                tables.add(table_after(to_these_names, conversion.table))
        new_columns = _new_columns(self._steps)
        for version in self._versions.all:
            if not version.stored:
                continue
            specs = version.mappings.tables
            for table, name in new_columns:
                if table in specs and name in specs[table].written:
                    tables.add(str(table))
        return tables


def _new_columns(steps: Iterable[Step]) -> list[Column]:
    """With those of the new tables."""
    columns = []
    for step in steps:
        if isinstance(step, CreateTable):
            columns += [(step.table, name) for name in step.design.columns]
        elif isinstance(step, AddColumn):
            columns.append((step.table, step.column))
    return columns


def _renamed(conversion: Conversion, renames: Sequence[Rename]) -> Conversion:
    return Conversion(
        table_after(renames, conversion.table),
        column_after(renames, conversion.table, conversion.column),
        conversion.former_type,
        conversion.was_untyped,
    )
