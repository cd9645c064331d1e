"""`rowcast check`: tries the source, the outbox and the target, and changes nothing."""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

from applier.ledger.schema import OWN_TABLES
from applier.ledger.upgrade import ledger_upgrades
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import MappingError, Problem
from applier.mapping.target_tables.check import check_tables
from applier.mapping.target_tables.design import design_tables
from applier.publisher.requests import RequestBuilder
from applier.schema.tables import Catalog
from applier.schema_changes.notices import notices
from applier.schema_changes.planning import TablePlanner
from applier.schema_changes.privileges import uncreatable, unwritable
from applier.schema_changes.pushing import refuse_tables_of_others
from applier.schema_changes.sampled_types import SampledTypes
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from applier.versions.offered import OfferedMappings
from outbox.common.errors import Halt, Outage, RowcastError, UsageError
from outbox.database import Database
from outbox.jobs import JobState, find_job
from outbox.migrate import pending, refuse_narrow_encoding
from relay.sources import source_for
from rowcast.config.jobs import Job
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.lookup import mappings_in_use


@dataclass
class CheckLine:
    """One line of the output of `rowcast check`."""

    level: Literal["ok", "warning", "error"]
    text: str
    exit_status: int = 0


class _MissingPrivileges(NamedTuple):
    """What the role lacks in the outbox to run one command, or for a part of its work."""

    purpose: Literal["relay", "apply", "requests", "proof", "status"]
    privileges: str


def check_job(job: Job) -> Iterator[tuple[str, CheckLine]]:
    """Yield each line with the name of the part that it is about."""
    checks: dict[str, Callable[[Job], Iterator[CheckLine]]] = {
        "source": _source,
        "outbox": _outbox,
        "target": _target,
    }
    for part, check in checks.items():
        try:
            for line in check(job):
                yield part, line
        except MappingError as error:
            for problem in error.problems:
                yield "mappings", _line_for(problem)
        except RowcastError as error:
            yield part, CheckLine("error", str(error), error.exit_status)


def _line_for(problem: Problem) -> CheckLine:
    if problem.fatal:
        return CheckLine("error", str(problem), 2)
    return CheckLine("warning", str(problem))


def _source(job: Job) -> Iterator[CheckLine]:
    if job.relay is None:
        yield CheckLine("ok", "None is set, so applications feed this job.")
        return
    source = source_for(job.relay)
    yield CheckLine("ok", source.describe())
    for warning in source.warnings():
        yield CheckLine("warning", warning)


def _outbox(job: Job) -> Iterator[CheckLine]:
    if job.embedded_outbox and not EmbeddedPostgres().exists:
        yield CheckLine("ok", "The first run creates it, in ./.rowcast.")
        return
    with Database(job.outbox) as database:
        place = f'Schema "{job.outbox.schema}" at {job.outbox.address}'
        if pending(database):
            refuse_narrow_encoding(database)
            if job.outbox.auto_create and database.value("may_migrate", schema=job.outbox.schema):
                yield CheckLine("ok", f"{place} is created or upgraded by the next run.")
            else:
                text = f"{place} is missing or out of date. Run `rowcast migrate` as its owner."
                yield CheckLine("error", text, 1)
            return
        yield CheckLine("ok", f"{place} is up to date.")
        yield from _outbox_privileges(job, database)
        state = find_job(database, job.name)
        if state and state.halted:
            yield CheckLine("error", f"The job {state.why_it_rests}", 1)


def _outbox_privileges(job: Job, database: Database) -> Iterator[CheckLine]:
    schema = job.outbox.schema
    lacking = dict(database.fetch_all(_MissingPrivileges, "missing_privileges", schema=schema))
    # A role that can run one side of the job may be meant for that side alone.
    can_run_nothing = "apply" in lacking and ("relay" in lacking or job.relay is None)
    for side in ("relay", "apply"):
        if side not in lacking or (side == "relay" and job.relay is None):
            continue
        text = f"This role cannot run `rowcast {side}`. Grant it {lacking[side]}."
        if can_run_nothing:
            yield CheckLine("error", text, 1)
        else:
            yield CheckLine("warning", text)

    # The job runs without these.
    if "requests" in lacking and job.relay:
        text = "This role cannot put back the rest of a request that it has answered in part."
        yield CheckLine("warning", f"{text} Grant it {lacking['requests']}.")
    if "proof" in lacking and job.applier.has_tables:
        text = "As an applier, this role cannot check the copy or record differences."
        yield CheckLine("warning", f"{text} Grant it {lacking['proof']}.")
    if "status" in lacking:
        text = "This role cannot see whether the copy was checked."
        yield CheckLine("warning", f"{text} Grant it {lacking['status']}.")


def _target(job: Job) -> Iterator[CheckLine]:
    try:
        versions = mappings_in_use(job)
    except Outage:
        # The outbox's own line says so.
        versions = MappingVersions().followed_by(job.applier.load_mappings())
    mappings = versions.current.mappings
    yield from map(_line_for, mappings.warnings)
    if versions.stored and not versions.current.stored:
        text = f"The mappings here differ from the job's version {versions.number}."
        yield CheckLine("warning", f"{text} `rowcast plan` shows what they would change.")

    if job.applier.http:
        # Raises if requests cannot be made from these mappings.
        RequestBuilder(job.applier, mappings)
        yield CheckLine("ok", f"Requests go to {job.applier.http}, which was not tried.")
        return

    existing = {}
    schema_hints = {}
    if not job.embedded_target or EmbeddedPostgres().exists:
        with closing(Target(job.applier)) as target:
            engine = target.engine
            engine.connect("rowcast check", 60)
            yield CheckLine("ok", f"{engine.dialect.title} at {engine.settings} answers.")
            with engine.transaction():
                planner = TablePlanner(
                    target,
                    versions,
                    None,
                    SampledTypes(job.name),
                    may_alter=False,
                    can_refetch=False,
                )
                renamed = planner.tables_once_renamed()
                existing = {name: renamed[name] for name in mappings.tables if name in renamed}
                schema_hints = target.schema_hints(
                    name for name in mappings.tables if name not in existing
                )
            yield from _ledger_and_privileges(target, versions, existing)
            yield from map(_line_for, notices(target, versions))
            yield from _tables_without_keys(target, mappings, existing)
            yield from _ownership(job, target, versions)

    if mappings.has_json_table and mappings.json_table not in existing:
        existing[mappings.json_table] = design_tables(mappings)[mappings.json_table]
    problems = check_tables(mappings, existing, schema_hints)
    yield from map(_line_for, problems)
    if not any(problem.fatal for problem in problems):
        yield CheckLine("ok", f"The mappings fit: {', '.join(map(str, mappings.tables))}.")


def _ledger_and_privileges(
    target: Target, versions: MappingVersions, existing: Catalog
) -> Iterator[CheckLine]:
    """Whether `run` could upgrade the ledger, create the missing tables and write to the others."""
    engine = target.engine
    mappings = versions.current.mappings
    always_created = [own.name for own in OWN_TABLES]
    if mappings.has_json_table:
        always_created.append(mappings.json_table)
    with engine.transaction():
        present = target.describe(always_created, versions)
        upgrades = ledger_upgrades(engine)
    if upgrades:
        text = "The ledger is out of date. The next run upgrades it, if its role owns it."
        yield CheckLine("warning", f"{text} Otherwise run `rowcast migrate` as the owner.")

    needed = [*always_created, *mappings.tables]
    missing = [name for name in needed if name not in present and name not in existing]
    for text in [*uncreatable(engine, missing), *unwritable(target, versions)]:
        yield CheckLine("error", text, 1)


def _tables_without_keys(
    target: Target, mappings: MappingSet, existing: Catalog
) -> Iterator[CheckLine]:
    for name, info in existing.items():
        if info.keys or info.is_view or mappings.tables[name].upserted:
            continue
        text = f"{name} has no primary key, which replication and managed servers ask for."
        statement = target.engine.dialect.add_row_id(name)
        yield CheckLine("warning", f"{text} To add one, run: {statement};")


def _ownership(job: Job, target: Target, versions: MappingVersions) -> Iterator[CheckLine]:
    """An error if the tables are another job's, or if the ledger is bound to another outbox."""
    try:
        with target.engine.transaction():
            refuse_tables_of_others(target, versions, OfferedMappings(job.applier))
            if not target.ledger.binding_if_any():
                return
            state = _state_if_reachable(job)
            if state and not state.halted and not state.adopt:
                target.ledger.binding_to(state.outbox)
    except (UsageError, Halt) as error:
        yield CheckLine("error", str(error), error.exit_status)


def _state_if_reachable(job: Job) -> JobState | None:
    with suppress(Outage), Database(job.outbox) as database:
        if not pending(database):
            return find_job(database, job.name)
    return None
