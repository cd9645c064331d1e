"""`Review`: one command's way past the guard, for one job."""

import logging
from typing import NamedTuple

from applier.schema_changes.pushing import ChosenMappings, Push, look_up
from applier.schema_changes.sampled_types import SampledTypes
from applier.versions.offered import OfferedMappings
from outbox.database import Database
from outbox.guard import Guard, Permit
from outbox.jobs import JobState, find_job
from outbox.plans import Plan
from rowcast.config.jobs import Job
from rowcast.lookup import documents_for_types
from rowcast.plans.asking import guard_for, script_guard
from rowcast.plans.of_mappings import MappingsPlanner, plan_first_run
from rowcast.plans.of_source import SourcePlanner, Use, refuse_unusable_source

log = logging.getLogger(__name__)


class _Passed(NamedTuple):
    """A permit holds for as long as the job is as its plan found it."""

    basis: object
    permit: Permit


class Review:
    """It plans at the command's start, where a person can be asked.

    If a server is down then, or the job changes afterwards, the node that gets there plans again,
    as for a script.
    """

    def __init__(
        self, job: Job, command: str, *, use: Use | None, offered: OfferedMappings | None
    ) -> None:
        """`use` is what the command does with the source. With nothing `offered`, it has no target."""
        self.job = job
        self._use = use if job.relay else None
        self.push: Push | None = None
        if offered:
            types = SampledTypes(job.name, documents_for_types(job))
            self.push = Push(offered, self._admit_mappings, types, f"rowcast {command}")
        self._source: _Passed | None = None
        self._mappings: _Passed | None = None
        # A person has seen a mistake or a loss, and said yes.
        self.was_confirmed = False

    def at_start(self, database: Database, guard: Guard | None = None) -> None:
        """Raises `PlanRefused`. Until it has passed, nothing is written."""
        guard = guard or guard_for(self.job)
        state = find_job(database, self.job.name)
        plan = self.plan_source(database, state)
        chosen = self.choose(database, state)
        # Another source's documents would say nothing true of the mappings.
        is_wrong_source = bool(plan.of_weight("mistake"))
        plans_mappings = chosen is not None and chosen.is_new and not is_wrong_source
        if chosen and plans_mappings:
            plan = plan.joined_with(self._plan_mappings(database, state, chosen))
        permit = guard.admit(plan)
        self.was_confirmed = guard.asks and bool(plan.of_weight("mistake", "loss"))
        self._source = _Passed(_source_basis(state), permit)
        if chosen and chosen.is_new and not plans_mappings:
            permit = guard.admit(self._plan_mappings(database, state, chosen))
        if chosen:
            self._passed(chosen, permit)

    def choose(self, database: Database, state: JobState | None) -> ChosenMappings | None:
        if self.push is None:
            return None
        fingerprint = state.mappings if state else None
        return look_up(database, self.job.applier, self.push.offered, fingerprint)

    # The source

    def plan_source(self, database: Database, state: JobState | None) -> Plan:
        if self._use is None:
            return Plan(self.job.name)
        if state is None:
            refuse_unusable_source(self.job)
            return Plan(self.job.name)
        may_read_target = self.push is not None or not self.job.embedded_target
        planner = SourcePlanner(
            self.job, database, state, self._use, may_read_target=may_read_target
        )
        return planner.plan()

    def admit_source(self, database: Database) -> Permit:
        state = find_job(database, self.job.name)
        basis = _source_basis(state)
        if self._source is None or self._source.basis != basis:
            permit = script_guard(self.job).admit(self.plan_source(database, state))
            self._source = _Passed(basis, permit)
        return self._source.permit

    def resync_has_begun(self) -> None:
        """From here on, the command's relay only follows the source."""
        self._use = "follow"

    # The mappings

    def _plan_mappings(
        self, database: Database, state: JobState | None, chosen: ChosenMappings
    ) -> Plan:
        assert self.push
        if not chosen.versions.stored:
            return plan_first_run(self.job, state, chosen)
        needs_source = self._use is not None
        return MappingsPlanner(self.job, database, state, chosen, self.push, needs_source).plan()

    def _admit_mappings(self, chosen: ChosenMappings) -> Permit:
        if self._mappings is None or self._mappings.basis != _mappings_basis(chosen):
            with Database(self.job.outbox) as database:
                plan = self._plan_mappings(database, find_job(database, self.job.name), chosen)
            self._passed(chosen, script_guard(self.job).admit(plan))
        assert self._mappings
        return self._mappings.permit

    def _passed(self, chosen: ChosenMappings, permit: Permit) -> None:
        self._mappings = _Passed(_mappings_basis(chosen), permit)
        kept = chosen.content.kept_exclusions
        if kept:
            log.warning(
                "Job %s: these mapping files are older than the job's, so it still leaves out %s. "
                "`rowcast mappings pull` updates them, and `rowcast mappings push` ends that.",
                self.job.name,
                ", ".join(kept),
            )
        draft = self.job.applier.draft
        if draft:
            for remark in draft.save():
                log.info("%s", remark)


def _source_basis(state: JobState | None) -> object:
    if state is None or not state.source:
        return None
    return state.source, state.selector, state.channels, state.login


def _mappings_basis(chosen: ChosenMappings) -> object:
    """The last version that someone pushed. Growth since then goes into the new one unharmed."""
    pushed = [version.stamp for version in chosen.versions.stored if not version.growth]
    return chosen.is_new, pushed[-1:]
