"""Makes a command's mappings the job's current version, or takes the one that is stored."""

import json
import logging
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from applier.bound_mappings import BoundMappings, bind_in_transaction, bind_to_target
from applier.engines.errors import Unexplained
from applier.ledger.job_record import Unfinished
from applier.ledger.upgrade import upgrade_ledger
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import REST, MappingError, Problem
from applier.schema.alterations import Alterations
from applier.schema.tables import TableName
from applier.schema_changes.http_mappings import refuse_mappings_with_tables
from applier.schema_changes.planning import TablePlan, TablePlanner
from applier.schema_changes.privileges import cannot_create, refuse_unwritable
from applier.schema_changes.retyping import altered_by_hand, lagging_tables
from applier.schema_changes.runner import Runner, StepRefused
from applier.schema_changes.sampled_types import SampledTypes
from applier.schema_changes.steps import AddColumn, ChangeType, CreateTable
from applier.settings import ApplierSettings
from applier.target import Target
from applier.versions.compare import unaffected
from applier.versions.content import Content
from applier.versions.mapping_versions import MappingVersions
from applier.versions.offered import FOR_NO_MAPPINGS, OfferedMappings
from applier.versions.wording import in_words
from outbox.common.errors import Denied, Outage, RowcastError, UsageError
from outbox.database import Database
from outbox.databases import settle_naming
from outbox.guard import Permit, own_work
from outbox.jobs import JobState, find_job, job_state
from outbox.mappings import add_version
from outbox.naming import BY_ID

log = logging.getLogger(__name__)

# To store a version, while other nodes may be storing theirs.
_MOST_TRIES = 20


class ChosenMappings(NamedTuple):
    """The mappings that a command is to use."""

    # The job's, followed by the offered mappings if those differ.
    versions: MappingVersions
    # Of the last of them.
    content: Content

    @property
    def is_new(self) -> bool:
        return self.versions.current.stored is None


@dataclass(frozen=True)
class Push:
    """What a command brings to a job's mappings."""

    offered: OfferedMappings
    # Has the guard pass the plan for new mappings, or raises `PlanRefused`.
    admit: Callable[[ChosenMappings], Permit]
    types: SampledTypes
    # Recorded with the version, as who made it.
    by: str


class _Overtaken(Exception):
    """Another node has stored a version meanwhile."""


def look_up(
    database: Database,
    settings: ApplierSettings,
    offered: OfferedMappings,
    last_fingerprint: str | None,
    remembered: MappingVersions | None = None,
) -> ChosenMappings:
    """Choose between the job's mappings and those `offered`. Stores nothing.

    A running node has `remembered` its versions, which count if the outbox was re-created.
    """
    versions = MappingVersions.load(database, settings, remembered)
    stored = versions.stored
    if not stored and remembered:
        stored = remembered.stored
    state = find_job(database, settings.job)
    naming = state.naming if state else BY_ID
    content = offered.choose(stored, last_fingerprint, naming)
    if not versions.stored or content != Content.of(versions.stored[-1]):
        versions = versions.with_offered(content, settings)
    return ChosenMappings(versions, content)


def planner_for(
    target: Target, chosen: ChosenMappings, state: JobState | None, push: Push
) -> TablePlanner:
    return TablePlanner(
        target,
        chosen.versions,
        state,
        push.types,
        may_alter=push.offered.pending,
        can_refetch=bool(state and state.source) and chosen.content.rules.backfill,
    )


def roll_out(
    target: Target, database: Database, push: Push, remembered: MappingVersions
) -> BoundMappings:
    """Bind a connected target to the job's current version. Those offered become it, if due.

    The tables are checked and changed before a version is stored, so no node meets one that does
    not fit.
    """
    upgrade_ledger(target.engine)
    # The tables whose rows must be written again, until a version that says so is stored.
    altered: set[str] = set()
    # After storing a version, or losing the race to, it goes round again to load what is stored.
    for _ in range(_MOST_TRIES):
        state = job_state(database, target.job)
        chosen = look_up(database, target.settings, push.offered, state.mappings, remembered)
        if chosen.is_new:
            _check_new_version(target, chosen, push.offered, remembered)
        planner = planner_for(target, chosen, state, push)
        plan = planner.plan_with_types()
        if not (plan or chosen.is_new or altered):
            bound = bind_to_target(target, chosen.versions)
            altered = altered_by_hand(target, bound)
            if not altered:
                _refresh_fingerprint(database, state, chosen.versions)
                push.offered.withdraw()
                return bound
        if chosen.is_new:
            permit = push.admit(chosen)
        else:
            dialect = target.engine.dialect
            permit = own_work(target.job, *(step.effect(dialect) for step in plan.steps))
        with suppress(_Overtaken):
            _Attempt(target, database, push, chosen, permit).run(planner, altered)
            altered.clear()
    raise _cannot_store(chosen.versions)


def roll_out_for_http(settings: ApplierSettings, database: Database, push: Push) -> MappingVersions:
    """The same for an HTTP target, which has no tables and no ledger."""
    for _ in range(_MOST_TRIES):
        state = job_state(database, settings.job)
        chosen = look_up(database, settings, push.offered, state.mappings)
        refuse_mappings_with_tables(chosen.versions.current.mappings)
        if not chosen.is_new:
            _refresh_fingerprint(database, state, chosen.versions)
            push.offered.withdraw()
            return chosen.versions
        with suppress(_Overtaken):
            summary = _store(database, settings, push, chosen, push.admit(chosen), Alterations())
            _announce(push, chosen, settings.job, summary)
    raise _cannot_store(chosen.versions)


def _cannot_store(versions: MappingVersions) -> Outage:
    return Outage(
        f"After {_MOST_TRIES} tries, version {versions.number + 1} of the mappings still cannot be "
        "stored. Either other nodes keep storing theirs, or the outbox's jobs.mappings_version was "
        f"edited, and must be set to {versions.number}."
    )


def _refresh_fingerprint(database: Database, state: JobState, versions: MappingVersions) -> None:
    fingerprint = versions.current.mappings.fingerprint
    if state.mappings != fingerprint:
        database.run(
            "note_fingerprint", job=state.job, version=versions.number, fingerprint=fingerprint
        )


class _Attempt:
    """Changes the tables and stores their version, both under the schema lock.

    So whoever gets that lock next sees both, or knows that the push has died.
    """

    def __init__(
        self, target: Target, database: Database, push: Push, chosen: ChosenMappings, permit: Permit
    ) -> None:
        self._target = target
        self._database = database
        self._push = push
        self._chosen = chosen
        self._permit = permit
        self._runner = Runner(target, permit)
        self._has_begun_altering = False

    def run(self, planner: TablePlanner, altered: set[str]) -> None:
        """It adds to `altered`, as its steps may outlast a failure."""
        try:
            with self._runner.transaction():
                self._refuse_newer_version()
                # Another node may have taken some of the steps meanwhile.
                plan = planner.plan()
                self._take_steps(plan)
                altered |= plan.altered
                summary = self._store_if_due(plan, altered)
        except RowcastError as error:
            self._clean_up()
            if isinstance(error, StepRefused):
                raise self._explained(error) from None
            raise
        self._log(plan)
        if summary is not None:
            _announce(self._push, self._chosen, self._target.job, summary)

    def _refuse_newer_version(self) -> None:
        number = job_state(self._database, self._target.job).mappings_version or 0
        if number > self._chosen.versions.number:
            raise _Overtaken

    def _take_steps(self, plan: TablePlan) -> None:
        if plan.alterations:
            self._has_begun_altering = True
            with self._target.record.editing_facts() as facts:
                facts.unfinished = Unfinished(self._chosen.versions.number + 1, plan.alterations)
        self._runner.take(plan.steps)

    def _store_if_due(self, plan: TablePlan, altered: set[str]) -> str | None:
        """Returns the version's summary, if one was stored."""
        target, versions = self._target, self._chosen.versions
        number = versions.number
        summary = None
        if self._chosen.is_new or altered:
            bound = bind_in_transaction(target, versions)
            altered |= altered_by_hand(target, bound)
            with self._database.transaction():
                summary = _store(
                    self._database,
                    target.settings,
                    self._push,
                    self._chosen,
                    self._permit,
                    plan.alterations,
                    altered=altered,
                    lagging=lagging_tables(target, bound),
                )
                self._note_renamed_tables(plan.alterations)
            number += 1
        if plan.alterations or plan.settles_record:
            with target.record.editing_facts() as facts:
                facts.unfinished = None
                facts.altered_through = number
            target.record.forget_missing_tables()
        return summary

    def _note_renamed_tables(self, alterations: Alterations) -> None:
        for rename in alterations.renames:
            if rename.table is None:
                self._database.run(
                    "note_renamed_table",
                    job=self._target.job,
                    old=rename.old,
                    new=rename.new,
                    old_in_full=self._target.full_name(TableName.parse(rename.old)),
                    new_in_full=self._target.full_name(TableName.parse(rename.new)),
                )

    def _clean_up(self) -> None:
        """After a failure. What it cannot do now, the next node to connect does."""
        target = self._target
        with suppress(RowcastError), self._runner.transaction(lock_seconds=2):
            target.record.forget_missing_tables()
        if self._has_begun_altering and self._chosen.is_new and self._chosen.versions.stored:
            nothing_new = OfferedMappings(target.settings)
            nothing_new.withdraw()
            undoing = Push(nothing_new, self._push.admit, self._push.types, self._push.by)
            with suppress(RowcastError):
                roll_out(target, self._database, undoing, MappingVersions())

    def _explained(self, refusal: StepRefused) -> RowcastError:
        step, cause = refusal.step, refusal.cause
        # If the connection survived, the server has refused, and would do so again.
        if isinstance(cause, Outage) and not isinstance(cause, Unexplained):
            return cause
        reason = str(cause).rstrip(".")
        if isinstance(step, CreateTable):
            return Denied(cannot_create(self._target.engine, step.table, cause))
        if isinstance(step, AddColumn):
            return Denied(
                f"Cannot add a column to {step.table}. {reason}. Have its owner run: "
                f"{refusal.statement};"
            )
        message = (
            f"It cannot be altered. {reason}. Mend that, and try again. The statement was: "
            f"{refusal.statement};"
        )
        return MappingError([Problem("", f"table {step.table}", message)])

    def _log(self, plan: TablePlan) -> None:
        job, dialect = self._target.job, self._target.engine.dialect
        created = []
        for step in plan.steps:
            if isinstance(step, CreateTable):
                if not step.is_internal:
                    created.append(str(step.table))
            elif isinstance(step, AddColumn):
                created.append(f"{step.table}.{step.column}")
            elif isinstance(step, ChangeType):
                column = f"{step.table}.{step.column}"
                log.info("Job %s: changed %s to %s.", job, column, step.new_type(dialect))
        if created:
            log.info("Job %s: created %s.", job, ", ".join(created))


# Checking a new version


def _check_new_version(
    target: Target, chosen: ChosenMappings, offered: OfferedMappings, remembered: MappingVersions
) -> None:
    versions = chosen.versions
    with target.engine.transaction():
        refuse_tables_of_others(target, versions, offered)
    if versions.stored:
        refuse_unwritable(target, versions)
    elif not (chosen.content.files or remembered.stored or target.settings.wants_no_mappings):
        _refuse_forgotten_mappings(target, versions.current.mappings)


def refuse_tables_of_others(
    target: Target, versions: MappingVersions, offered: OfferedMappings
) -> None:
    """Another job's, or anyone's if the files were inferred without a look at this target."""
    target.ledger.refuse_shared(target.full_names(versions.current.mappings))
    inferred_files = offered.inferred_fields
    used_before: set[TableName] = set()
    for version in versions.all:
        if version.stored:
            used_before.update(version.mappings.tables)
    for mapping in versions.current.mappings.own:
        if mapping.file_name not in inferred_files or mapping.new_fields != "add":
            continue
        with_rest = [table.name for table in mapping.tables if REST in table.written]
        new_tables = [name for name in with_rest if name not in used_before]
        for name, info in target.describe(new_tables, versions).items():
            if REST not in info.columns:
                raise UsageError(
                    f'{mapping.file} was inferred, and the target already has a table "{name}" that '
                    "is not this job's. Give the table another name in that file. To write to it "
                    f'after all, first add a JSON column "{REST}" to it.'
                )


def _refuse_forgotten_mappings(target: Target, mappings: MappingSet) -> None:
    """A new outbox has no versions, but the target still knows which tables the job filled."""
    with target.engine.transaction():
        binding = target.ledger.binding_if_any()
    if not binding:
        return
    forgotten = set(json.loads(binding.tables)) - set(target.full_names(mappings))
    if forgotten:
        raise UsageError(
            f'The job "{binding.job}" fills {", ".join(sorted(forgotten))}, and this outbox has no '
            f"mappings for it. Give them with --mappings PATH. {FOR_NO_MAPPINGS}"
        )


# Storing it


def _store(
    database: Database,
    settings: ApplierSettings,
    push: Push,
    chosen: ChosenMappings,
    permit: Permit,
    alterations: Alterations,
    *,
    altered: Collection[str] = (),
    lagging: Collection[str] = (),
) -> str:
    """Returns the version's summary."""
    last = chosen.versions.last_stored
    old = last.mappings if last else None
    new = chosen.versions.current.mappings
    if new.naming.has_database:
        settle_naming(database, settings.job, new.naming)
    summary = _summary(old, new, alterations, altered)
    check_ledger = settings.has_tables and _may_affect_documents(
        database, settings.job, old, new, altered
    )
    was_added = add_version(
        database,
        permit,
        chosen.versions.number + 1,
        chosen.content.files,
        chosen.content.rules.as_json(),
        fingerprint=new.fingerprint,
        summary=summary,
        by=push.by,
        rewrites=altered,
        lagging=lagging,
        check_ledger=check_ledger,
        offered=chosen.content.offered,
        alterations=msgspec.to_builtins(alterations),
    )
    if not was_added:
        raise _Overtaken
    if old is None and check_ledger:
        log.warning(
            "Job %s: it last ran with other mappings, which were not stored. If a key has changed, "
            "run `rowcast verify --repair` after the backfill. Tables that only those filled stay "
            "as they are.",
            settings.job,
        )
    return summary


def _announce(push: Push, chosen: ChosenMappings, job: str, summary: str) -> None:
    push.offered.withdraw()
    if chosen.versions.stored:
        log.info("Job %s: mappings version %d: %s.", job, chosen.versions.number + 1, summary)


def _summary(
    old: MappingSet | None, new: MappingSet, alterations: Alterations, altered: Collection[str]
) -> str:
    phrases = [f"renamed {rename}" for rename in alterations.renames]
    phrases += in_words(old, new)
    phrases += [f"{name} was altered or created again" for name in sorted(altered)]
    return "; ".join(phrases) or "changed nothing that makes rows"


def _may_affect_documents(
    database: Database, job: str, old: MappingSet | None, new: MappingSet, altered: Collection[str]
) -> bool:
    if old is None:
        return bool(database.value("ran_with_others", job=job, mappings=new.fingerprint))
    names: set[str | None] = {mapping.name for mapping in old.mappings}
    if old.skips:
        # It stands for the documents that were skipped.
        names.add(None)
    return not names <= unaffected(old, new, altered)
