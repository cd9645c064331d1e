"""The plan for new mappings: their steps, and what they would make of the job's own documents."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

from applier.bound_mappings import bind_to_target
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.rows.mapper import Mapper, read_document
from applier.mapping.spec import MappingError
from applier.mapping.target_tables.design import design_tables
from applier.mapping.values.scope import Document
from applier.schema.tables import Catalog, TableName
from applier.schema_changes.planning import TablePlan
from applier.schema_changes.pushing import ChosenMappings, Push, planner_for
from applier.schema_changes.steps import ChangeType, CreateTable, RenameColumn, RenameTable
from applier.target import Target
from applier.versions.compare import unaffected
from applier.versions.mapping_versions import MappingVersions
from applier.versions.offered import EarlierVersion
from applier.writing.preview import as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError, RowcastError
from outbox.database import Database
from outbox.jobs import JobState
from outbox.plans import Effect, Plan, Sample
from outbox.unmapped import known_paths
from relay.settings import RelaySettings
from relay.sources import source_for
from rowcast.config.jobs import Job
from rowcast.config.options import SAMPLE_SIZE
from rowcast.plans.departures import Departures
from rowcast.plans.drawing import answers, draw
from rowcast.plans.exclusions import ExclusionTrial
from rowcast.plans.matches import MatchTrial, empty_fields, taker
from rowcast.plans.paths import PathTrial
from rowcast.plans.rename_hints import rename_hints
from rowcast.plans.rows import RowTrial
from rowcast.plans.table_effects import TableEffects
from rowcast.plans.tally import Scale, Tried
from rowcast.plans.untried import Untried
from rowcast.samples import first_changes, sample_documents, stored_source, without_retries

_MOST_TRIED = 5000
_FIRST_LOOK = 200


def plan_first_run(job: Job, state: JobState | None, chosen: ChosenMappings) -> Plan:
    """A job with no rows has only slips to fear, and must start at once."""
    new = chosen.versions.current.mappings
    has_run = bool(state and state.mappings)
    if has_run:
        return Plan(job.name)
    effects = list(empty_fields(None, new))
    has_written_rules = not job.just_inferred and any(not each.matches_all for each in new.own)
    has_exclusions = any(each.exclude for each in new.own)
    if job.relay is None or not (has_written_rules or has_exclusions or new.kinds):
        return Plan(job.name, effects)
    source = without_retries(job.relay)
    # A source that cannot be read now is the relay's to report.
    with suppress(RowcastError):
        for limit in (_FIRST_LOOK, SAMPLE_SIZE):
            documents, is_complete = sample_documents(source, limit, keep=job.first_pages)
            found = _slips_among(documents, new)
            if is_complete or not found:
                break
        effects += found
    return Plan(job.name, effects)


def _slips_among(documents: Sequence[Document], mappings: MappingSet) -> list[Effect]:
    matches = MatchTrial(None, mappings, Scale(None))
    exclusions = ExclusionTrial(None, mappings, Scale(None))
    for document in documents:
        matches.add(Tried(document.id, None), document)
        exclusions.add(Tried(document.id, None), document)
    return [*matches.effects(), *exclusions.effects()]


class _Trials:
    """All that is tried on each document."""

    def __init__(
        self, job: Job, chosen: ChosenMappings, before: Catalog, after: Catalog, scale: Scale
    ) -> None:
        last = chosen.versions.last_stored
        old = last.mappings if last else None
        self._new = new = chosen.versions.current.mappings
        self._limits = limits = job.applier.limits
        self.scale = scale
        self.matches = MatchTrial(old, new, scale)
        self.paths = PathTrial(old, new)
        self.exclusions = ExclusionTrial(old, new, scale, chosen.versions.file_names)
        old_mapper = Mapper(old, _completed(old, before), limits) if old else None
        self.rows = RowTrial(old_mapper, Mapper(new, _completed(new, after), limits), new)

    def add(self, tried: Tried, change: Change) -> None:
        self.scale.tried[tried.group] += 1
        claimed = as_claimed(change)
        with suppress(DocumentError):
            document = read_document(claimed, self._limits, self._new.naming)
            self.matches.add(tried, document)
            self.paths.add(tried, document)
            self.exclusions.add(tried, document)
            mapping = taker(self._new, document)
            self.rows.add(tried, claimed, mapping.file_name if mapping else None)


def _completed(mappings: MappingSet, existing: Catalog) -> Catalog:
    """The tables as they are, and as designed wherever they lack something."""
    designs = design_tables(mappings, existing)
    for name, design in designs.items():
        if name in existing:
            design.columns |= existing[name].columns
    return designs


@dataclass
class MappingsPlanner:
    job: Job
    database: Database | None
    state: JobState | None
    chosen: ChosenMappings
    push: Push
    # The command reads the source anyway, so it can as well wait for it.
    needs_source: bool
    # False where the target has yet to be made.
    has_target: bool = True

    def __post_init__(self) -> None:
        last = self.chosen.versions.last_stored
        self._old = last.mappings if last else None
        self._new = self.chosen.versions.current.mappings
        self._has_feed = bool(self.state and self.state.source)
        # Why no document could be tried, as the end of a sentence.
        self._why_untried = "as no --source was given"

    def plan(self) -> Plan:
        with closing(Target(self.job.applier)) as target:
            if self.job.applier.has_tables and self.has_target:
                target.engine.connect("rowcast plan", 60)
                return self._plan_with_tables(target)
            return self._plan_with_no_tables(target)

    def _plan_with_no_tables(self, target: Target) -> Plan:
        trials = _Trials(self.job, self.chosen, {}, {}, Scale(None))
        sample = self._try_first_documents(trials)
        steps = []
        if self.job.applier.has_tables:
            steps = [CreateTable(name, each) for name, each in design_tables(self._new).items()]
        dialect = target.engine.dialect
        effects = self._effects(trials, [step.effect(dialect) for step in steps])
        statements = [statement for step in steps for statement in step.statements(dialect)]
        return Plan(self.job.name, effects, statements, sample)

    def _plan_with_tables(self, target: Target) -> Plan:
        tables = planner_for(target, self.chosen, self.state, self.push).plan_with_types()
        with target.engine.transaction():
            retired = target.retired_tables(self.chosen.versions)
        sizes = self._affected_documents(target, tables)
        is_from_ledger = self._old is not None and self._has_feed
        scale = Scale(sizes if is_from_ledger else None)
        trials = _Trials(self.job, self.chosen, {**retired, **tables.before}, tables.after, scale)
        if is_from_ledger:
            sample = self._try_jobs_documents(target, sizes, trials)
        else:
            sample = self._try_first_documents(trials)

        dialect = target.engine.dialect
        steps = [s for s in tables.steps if not (isinstance(s, CreateTable) and s.is_internal)]
        effects = self._effects(trials, [step.effect(dialect) for step in steps])
        effects += self._side_effects_of_steps(target, tables)
        if self._old:
            effects += self._in_the_owners_tables(target, trials)
            untried = Untried(target, self.chosen, scale, sizes, is_rewritten=self._is_rewritten())
            unmapped = known_paths(self.database, self.job.name) if self.database else []
            effects += untried.effects(trials.paths, unmapped, self._why_untried)
            effects += untried.of_conversions(tables.steps)
            effects += self._of_renaming_back()
        statements = [statement for step in steps for statement in step.statements(dialect)]
        return Plan(self.job.name, effects, statements, sample)

    def _of_renaming_back(self) -> Iterator[Effect]:
        """Nobody may have chosen the files that a node starts with."""
        if not self.push.offered.by_starting_node:
            return
        for rename in self.chosen.versions.new_renames:
            table = self._new.tables[TableName.parse(rename.table or rename.new)]
            was = table.columns_were.get(rename.new) if rename.table else table.was
            if was != rename.old:
                text = f"these files still have the former name, so they rename {rename}"
                subject = str(table.name)
                yield Effect(
                    code="renamed_back", weight="warning", sign="!", subject=subject, text=text
                )

    def _is_rewritten(self) -> bool:
        return self._has_feed and self.chosen.content.rules.backfill

    def _effects(self, trials: _Trials, of_steps: list[Effect]) -> list[Effect]:
        old, new = self._old, self._new
        effects = [*empty_fields(old, new), *trials.matches.effects()]
        if trials.scale.tried:
            effects += TableEffects(
                old, new, trials.rows, trials.paths, trials.scale, of_steps
            ).effects()
        else:
            effects += of_steps
        effects += trials.exclusions.effects()
        if old and not isinstance(self.push.offered, EarlierVersion):
            effects += rename_hints(old, new)
        return effects

    # The documents to try

    def _affected_documents(self, target: Target, tables: TablePlan) -> dict[str | None, int]:
        """How many the job has of each mapping whose documents may get other rows."""
        if self._old is None:
            return {}
        with target.engine.transaction():
            sizes = target.ledger.sizes() if target.ledger.exists() else {}
        # To tell whether anything still matches, and what a new rule would, it takes them all.
        has_same_rules = [m.rule for m in self._old.own] == [m.rule for m in self._new.own]
        if not has_same_rules:
            return sizes
        same = unaffected(self._old, self._new, tables.altered)
        return {name: size for name, size in sizes.items() if name not in same}

    def _try_jobs_documents(
        self, target: Target, sizes: dict[str | None, int], trials: _Trials
    ) -> Sample | None:
        assert self.state
        settings = self.job.relay
        is_given = settings is not None and source_for(settings).has_feed
        if not is_given:
            settings = stored_source(self.job, self.state)
        if not sizes or settings is None:
            return None
        # The ledger has made the choice that these would make again.
        source = source_for(without_retries(settings)).with_feed_options(selector={}, channels=())
        try:
            with source.open_listing() as listing:
                for answer in answers(listing, draw(target, sizes, _MOST_TRIED)):
                    if answer.change and not answer.change.deleted:
                        trials.add(answer.document, answer.change)
            self._why_untried = "as the source has none of them"
        except RowcastError as error:
            if is_given:
                self._note_unread_source(error)
            else:
                self._why_untried += ", and the job's own cannot be read without its login"
        return trials.scale.sample if trials.scale.tried else None

    def _try_first_documents(self, trials: _Trials) -> Sample | None:
        settings: RelaySettings | None = self.job.relay
        if settings is None:
            return None
        try:
            first = first_changes(without_retries(settings), _MOST_TRIED)
        except RowcastError as error:
            self._note_unread_source(error)
            return None
        for change in first.changes:
            trials.add(Tried(change.doc_id, None), change)
        # A job that has run may have other documents than those of this source.
        is_everything = first.is_complete and self._old is None
        return Sample(len(first.changes), len(first.changes) if is_everything else None)

    def _note_unread_source(self, error: RowcastError) -> None:
        if self.needs_source:
            raise error
        self._why_untried = f"as the source cannot be read ({str(error).rstrip('.')})"

    # What only the target can tell

    def _side_effects_of_steps(self, target: Target, tables: TablePlan) -> Iterator[Effect]:
        names_now: dict[TableName, TableName] = {}
        for step in tables.steps:
            if isinstance(step, RenameTable):
                names_now[step.table] = step.old
            elif isinstance(step, RenameColumn):
                names_now.setdefault(step.table, step.table)
            elif isinstance(step, ChangeType) and step.empties_first:
                text = "this engine converts no values, so it is empty until the backfill is done"
                yield Effect(
                    code="emptied_for_now",
                    weight="loss",
                    sign="!",
                    subject=str(step.table),
                    column=step.column,
                    text=text,
                )
        for name, name_now in names_now.items():
            with target.engine.transaction():
                views = target.engine.inspector.views_by_name(name_now)
            if views:
                text = (
                    "views do not follow a rename on this engine, so check these afterwards: "
                    f"{', '.join(views)}"
                )
                yield Effect(
                    code="views_break", weight="loss", sign="!", subject=str(name), text=text
                )

    def _in_the_owners_tables(self, target: Target, trials: _Trials) -> list[Effect]:
        if not trials.rows.leavers or self.database is None:
            return []
        try:
            bound = bind_to_target(target, MappingVersions.load(self.database, self.job.applier))
        except MappingError:
            # The tables do not fit the mappings that are being replaced, so those delete nothing.
            return []
        departures = Departures(target, bound)
        for table, leavers in trials.rows.leavers.items():
            departures.add_sample(leavers, trials.scale, only=[table])
        return list(departures.in_the_owners_tables())
