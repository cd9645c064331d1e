"""`rowcast plan`: the plan for the files and flags at hand. It changes nothing."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import msgspec

from applier.mapping.spec import MappingError
from applier.schema_changes.pushing import ChosenMappings
from applier.versions.offered import OfferedMappings
from outbox.database import Database
from outbox.jobs import JobState, find_job
from outbox.migrate import schema_version
from outbox.plans import Effect, Plan
from rowcast.config.jobs import Job
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.lookup import as_first_version
from rowcast.outboxes import embedded_server, upgrade_if_due
from rowcast.plans.asking import script_guard
from rowcast.plans.of_mappings import MappingsPlanner
from rowcast.plans.review import Review
from rowcast.plans.showing import plan_lines, verdict

# The steps that `mappings push` takes only with `--create-tables`.
_NEED_THE_FLAG = ("create_table", "add_column", "change_type", "add_key", "drop_foreign_key")


def make_plan(job: Job) -> Plan:
    offered = OfferedMappings(job.applier, by_starting_node=bool(job.applier.infers))
    review = Review(job, "plan", use="follow", offered=offered)
    has_embedded = EmbeddedPostgres().exists
    with ExitStack() as stack:
        uses_embedded = job.embedded_outbox or job.embedded_target
        stack.enter_context(embedded_server(uses_embedded and has_embedded, create=False))
        database = None
        if has_embedded or not job.embedded_outbox:
            database = stack.enter_context(Database(job.outbox))
        if database is None or not schema_version(database):
            first = as_first_version(job, offered)
            has_target = has_embedded or not job.embedded_target
            return _plan_mappings(review, None, None, first, has_target=has_target)

        upgrade_if_due(database)
        state = find_job(database, job.name)
        plan = review.plan_source(database, state)
        chosen = review.choose(database, state)
        if chosen and chosen.is_new and not plan.of_weight("mistake"):
            plan = plan.joined_with(_plan_mappings(review, database, state, chosen))
        return plan


def _plan_mappings(
    review: Review,
    database: Database | None,
    state: JobState | None,
    chosen: ChosenMappings,
    *,
    has_target: bool = True,
) -> Plan:
    assert review.push
    planner = MappingsPlanner(
        review.job, database, state, chosen, review.push, needs_source=False, has_target=has_target
    )
    try:
        return planner.plan()
    except MappingError as error:
        effects = [
            Effect(
                code="cannot_work",
                weight="mistake",
                sign="!",
                subject=each.place,
                text=each.message,
            )
            for each in error.problems
            if each.fatal
        ]
        return Plan(review.job.name, effects)


def as_text(job: Job, plan: Plan) -> Iterator[str]:
    if not plan.effects:
        yield f"Job {job.name}: no table and no row would change."
        return
    yield f"Job {job.name}:"
    yield from plan_lines(plan)
    if verdict(plan):
        yield verdict(plan)
    ends_exclusion = any(effect.code == "exclusion_ends" for effect in plan.effects)
    if ends_exclusion and not job.applier.infers:
        yield "That is for `mappings push`. A `run` ends no exclusion with files that were pushed before."
    if script_guard(job).causes_to_refuse(plan):
        yield "Nothing was changed. A command that does this asks first, or in a script needs --force."
    elif job.applier.infers:
        yield "Nothing was changed. `rowcast run` with these flags does this."
    elif any(effect.code in _NEED_THE_FLAG for effect in plan.effects) and plan.statements:
        yield "Nothing was changed. `rowcast mappings push --create-tables` does this."
    elif plan.of_weight("change", "warning", "loss") and _is_of_source(plan):
        yield "Nothing was changed. `rowcast run` does this."
    else:
        yield "Nothing was changed. `rowcast mappings push` does this."


def _is_of_source(plan: Plan) -> bool:
    return any(effect.code in ("other_address", "other_choice") for effect in plan.effects)


def as_json(job: Job, plan: Plan) -> dict[str, Any]:
    data: dict[str, Any] = msgspec.to_builtins(plan)
    data["sampled"] = bool(plan.sample and not plan.sample.is_everything)
    data["has_mistake"] = bool(plan.of_weight("mistake"))
    data["has_loss"] = bool(plan.of_weight("loss"))
    data["needs_force"] = bool(script_guard(job).causes_to_refuse(plan))
    return data
