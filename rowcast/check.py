"""`rowcast check`: tries the source, the outbox and the target, and changes nothing."""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Literal

from applier.ledger.schema import OWN_TABLES
from applier.ledger.upgrade import ledger_upgrades
from applier.mapping.spec import MappingError, Problem
from applier.mapping.target_tables.check import check_tables
from applier.mapping.target_tables.design import design_tables
from applier.publisher.requests import Requests
from applier.rollout.column_changes import notices
from applier.rollout.privileges import uncreatable, unwritable
from applier.rollout.versions import refuse_tables_of_others
from applier.schema.tables import Catalog
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from applier.versions.offered import OfferedMappings
from outbox.common.errors import Halt, Outage, RowcastError, UsageError
from outbox.database import Database
from outbox.jobs import JobState
from outbox.migrate import pending, refuse_narrow_encoding
from relay.sources import describe_source, source_warnings
from rowcast.config.jobs import Job
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.lookup import mappings_in_use


@dataclass
class Finding:
    """One line of the output of `rowcast check`."""

    level: Literal["ok", "warning", "error"]
    text: str
    exit_status: int = 0


def check_job(job: Job) -> Iterator[tuple[str, Finding]]:
    parts: dict[str, Callable[[Job], Iterator[Finding]]] = {
        "source": _source,
        "outbox": _outbox,
        "target": _target,
    }
    for name, part in parts.items():
        try:
            for finding in part(job):
                yield name, finding
        except MappingError as error:
            yield from (("mappings", _as_finding(problem)) for problem in error.problems)
        except RowcastError as error:
            yield name, Finding("error", str(error), error.exit_status)


def _as_finding(problem: Problem) -> Finding:
    return Finding("error", str(problem), 2) if problem.fatal else Finding("warning", str(problem))


def _source(job: Job) -> Iterator[Finding]:
    yield Finding(
        "ok",
        describe_source(job.relay) if job.relay else "None is set, so applications feed this job.",
    )
    yield from (
        Finding("warning", text) for text in (job.relay and source_warnings(job.relay)) or ()
    )


def _outbox(job: Job) -> Iterator[Finding]:
    if job.embedded_outbox and not EmbeddedPostgres().exists:
        yield Finding("ok", "The first run creates it, in ./.rowcast.")
        return
    with Database(job.outbox) as database:
        place = f'Schema "{job.outbox.schema}" at {job.outbox.address}'
        if pending(database):
            refuse_narrow_encoding(database)
            if job.outbox.auto_create and database.value("may_migrate", schema=job.outbox.schema):
                yield Finding("ok", f"{place} is created or upgraded by the next run.")
            else:
                yield Finding(
                    "error",
                    f"{place} is missing or out of date. Run `rowcast migrate` as its owner.",
                    1,
                )
            return
        yield Finding("ok", f"{place} is up to date.")
        lacking = database.rows("missing_privileges", schema=job.outbox.schema)
        for side, privileges in lacking:
            if side == "apply" or job.relay:
                both = len(lacking) > 1 or not job.relay
                text = f"This role cannot run `rowcast {side}`. Grant it {privileges}."
                yield Finding("error", text, 1) if both else Finding("warning", text)
        if job.relay and not database.value("relay_may_refetch", schema=job.outbox.schema):
            text = "This role cannot run `rowcast relay`. Grant it a relay's privileges on outbox."
            yield Finding("warning", text)
        for state in (JobState(*row) for row in database.rows("job", job=job.name)):
            if state.halted:
                yield Finding("error", f"The job {state.why_it_rests}", 1)


def _target(job: Job) -> Iterator[Finding]:
    try:
        history = mappings_in_use(job)
    except Outage:
        # The outbox's own line says so.
        history = MappingVersions().followed_by(job.applier.load_mappings())
    mappings = history.current.mappings
    yield from map(_as_finding, mappings.warnings)
    if history.stored and not history.current.stored:
        text = f"The mappings here differ from the job's version {history.number}."
        yield Finding("warning", f"{text} `rowcast mappings push` makes them the next.")
    if job.applier.http:
        Requests(job.applier, mappings)
        yield Finding("ok", f"Requests go to {job.applier.http}, which was not tried.")
        return
    existing, schema_hints = {}, {}
    if not job.embedded_target or EmbeddedPostgres().exists:
        with closing(Target(job.applier)) as target:
            engine = target.engine
            engine.connect("rowcast check", 60)
            yield Finding("ok", f"{engine.dialect.title} at {engine.settings} answers.")
            with engine.transaction():
                existing = target.describe(mappings.tables, history)
                schema_hints = target.schema_hints(
                    name for name in mappings.tables if name not in existing
                )
            yield from _live_target(job, target, history, existing)
    if mappings.has_json_table and mappings.json_table not in existing:
        existing[mappings.json_table] = design_tables(mappings)[mappings.json_table]
    problems = check_tables(mappings, existing, schema_hints)
    yield from map(_as_finding, problems)
    if not any(problem.fatal for problem in problems):
        yield Finding("ok", f"The mappings fit: {', '.join(map(str, mappings.tables))}.")


def _live_target(
    job: Job, target: Target, versions: MappingVersions, existing: Catalog
) -> Iterator[Finding]:
    """What `run` would meet in the target, besides tables that do not fit the mappings."""
    engine, mappings = target.engine, versions.current.mappings
    always_created = [own.name for own in OWN_TABLES] + [
        mappings.json_table
    ] * mappings.has_json_table
    with engine.transaction():
        present, upgrades = target.describe(always_created, versions), ledger_upgrades(engine)
    if upgrades:
        text = "The ledger is out of date. The next run upgrades it, if its role owns it."
        yield Finding("warning", f"{text} Otherwise run `rowcast migrate` as the owner.")
    missing = [
        name for name in (*always_created, *mappings.tables) if name not in {*present, *existing}
    ]
    yield from (
        Finding("error", text, 1)
        for text in (*uncreatable(engine, missing), *unwritable(target, versions))
    )
    yield from map(_as_finding, notices(target, versions))
    for name in (name for name, info in existing.items() if not (info.keys or info.is_view)):
        if not mappings.tables[name].upserted:
            text = f"{name} has no primary key, which replication and managed servers ask for."
            yield Finding("warning", f"{text} To add one, run: {engine.dialect.add_row_id(name)};")
    try:
        with engine.transaction():
            refuse_tables_of_others(target, versions, OfferedMappings(job.applier))
            binding = target.ledger.binding() if target.ledger.exists() else None
            if binding and (state := _state(job)) and not (state.halted or state.adopt):
                target.ledger.binding_to(state.outbox)
    except (UsageError, Halt) as error:
        yield Finding("error", str(error), error.exit_status)


def _state(job: Job) -> JobState | None:
    with suppress(Outage), Database(job.outbox) as database:
        rows = [] if pending(database) else database.rows("job", job=job.name)
        return JobState(*rows[0]) if rows else None
    return None
