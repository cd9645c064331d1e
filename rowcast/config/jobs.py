"""Resolves each job's settings. Flags and variables override the file, which overrides defaults."""

import dataclasses
import logging
import os
from itertools import combinations
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import asdict, replace

from applier.engines.settings import TargetSettings
from applier.mapping.files.mapping_set import JsonTable, Unmatched
from applier.publisher.settings import HttpSettings
from applier.settings import ApplierSettings, Processing
from outbox.common.errors import UsageError
from outbox.common.intervals import Intervals
from outbox.common.json_files import suggestion
from outbox.common.pools import PoolSize
from outbox.common.postgres import Address
from outbox.naming import BY_ID
from outbox.settings import OutboxSettings
from relay.pages import Page
from relay.settings import Credentials, RelaySettings
from rowcast.config.files import MISSPELT, parse_sections, read_jobs, resolve_path
from rowcast.config.http import http_settings
from rowcast.config.mapping_paths import (
    a_job_names_the_default_folder,
    locate_mappings,
    stated_rules,
)
from rowcast.config.options import DEFAULT_JOB, Options
from rowcast.config.sections import ConnectionKeys, Metrics, Output, SchemaMappings, Sections
from rowcast.config.sources import refuse_unusable_options, source_settings
from rowcast.config.target import connection_keys, target_settings
from rowcast.config.urls import postgres_address
from rowcast.embedded.folder import EmbeddedPostgres

log = logging.getLogger(__name__)

DEFAULT_FILE = Path("rowcast.json")
_MAX_DEFAULT_WORKERS = 4


@dataclasses.dataclass(frozen=True)
class Job:
    """The resolved settings of one job: a source, its mappings and a target."""

    name: str
    outbox: OutboxSettings
    applier: ApplierSettings
    # None if the job has no source, because applications write to its outbox themselves.
    relay: RelaySettings | None
    workers: int
    pool: PoolSize
    dry_run: bool
    metrics: Metrics
    embedded_outbox: bool
    embedded_target: bool
    # `--force`: a plan goes ahead even with a mistake or a loss.
    force: bool = False
    # `--infer` has just written its mappings, so a column with no type is known to be text.
    just_inferred: bool = False
    # What `--infer` has read of the feed for its sample, which the relay need not read again.
    first_pages: list[Page] = dataclasses.field(default_factory=list, repr=False)

    def named(self, name: str) -> "Job":
        """Another job in the same outbox and target, whose source is not known."""
        if name == self.name:
            return self
        return dataclasses.replace(self.with_applier(job=name), name=name, relay=None)

    def with_applier(self, **changes: Any) -> "Job":
        """Return a copy of the job with these applier settings changed."""
        return dataclasses.replace(self, applier=replace(self.applier, **changes))

    def with_intervals(self, intervals: Intervals) -> "Job":
        """Return a copy of the job whose applier and relay both use these intervals."""
        job = self.with_applier(intervals=intervals)
        if self.relay is None:
            return job
        return dataclasses.replace(job, relay=replace(self.relay, intervals=intervals))


def load_jobs(options: Options) -> list[Job]:
    """Return the enabled jobs, or only the one that `--job` names."""
    file = options.config
    if file is None and DEFAULT_FILE.is_file():
        file = DEFAULT_FILE
    if file is None:
        return [job_from_flags(options)]

    raw_jobs = read_jobs(file)
    lists_jobs = None not in raw_jobs
    if options.job and lists_jobs and options.job not in raw_jobs:
        known = [str(name) for name in raw_jobs]
        raise UsageError(f'{file} has no job "{options.job}".{suggestion(options.job, known)}')
    jobs = []
    for name, data in raw_jobs.items():
        if name and options.job not in (None, name):
            continue
        origin = f"{file}, job {name}" if name else str(file)
        sections = parse_sections(data, origin)
        if sections.output.enabled:
            job_name = name or options.job or DEFAULT_JOB
            jobs.append(_build_job(job_name, data, sections, options, origin, file.parent))
    if not jobs:
        raise UsageError(f"{file}: nothing to do, as output.enabled is false. Set it to true.")
    if len(raw_jobs) > 1 and a_job_names_the_default_folder(file, raw_jobs):
        return [_without_unnamed_mappings(job) for job in jobs]
    return jobs


def _without_unnamed_mappings(job: Job) -> Job:
    if not job.applier.mappings_only_to_start:
        return job
    return job.with_applier(mappings=None, mappings_only_to_start=False)


def job_from_flags(options: Options) -> Job:
    """The job as it would be with no configuration file."""
    return _build_job(options.job or DEFAULT_JOB, {}, Sections(), options, "", Path())


def job_even_if_unlisted(options: Options) -> Job:
    """The job that `--job` names. One that has left the configuration gets the first job's settings."""
    assert options.job
    jobs = load_jobs(dataclasses.replace(options, job=None))
    for job in jobs:
        if job.name == options.job:
            return job
    return jobs[0].named(options.job)


def refuse_unusable_name(name: str) -> None:
    if not 0 < len(name) <= 100 or not name.isprintable():
        raise UsageError("A job's name is at most 100 printable characters.")


def refuse_overlaps(tables: dict[str, tuple[TargetSettings, list[str]]]) -> None:
    """Raise if two jobs write to the same table. `tables` has each job's target and tables.

    Jobs from different configuration files are not compared here. The `rowcast_jobs` table in the
    target catches those, but only after one of them has run.
    """
    for one, other in combinations(tables, 2):
        ones_target, ones_tables = tables[one]
        others_target, others_tables = tables[other]
        shared = set(ones_tables) & set(others_tables)
        if shared and _is_same_database(ones_target, others_target):
            raise UsageError(
                f'The jobs "{one}" and "{other}" would overwrite each other\'s rows in '
                f"{', '.join(sorted(shared))}. Give each its own tables, schema or database."
            )


def _is_same_database(one: TargetSettings, other: TargetSettings) -> bool:
    # The repr is the host, the port and the database, with defaults filled in.
    return one.engine == other.engine and repr(one) == repr(other)


def _build_job(
    name: str, data: dict[str, Any], sections: Sections, options: Options, origin: str, folder: Path
) -> Job:
    """`data` is what `sections` was parsed from, and shows which keys were given at all.

    `origin` names the file and the job in errors, and paths are relative to `folder`.
    """
    refuse_unusable_name(name)
    connection, names_a_database = connection_keys(data.get("output", {}), origin)
    options = _with_top_level_keys(options, sections, folder)
    processing = sections.processing

    embedded_target = not (options.target or names_a_database)
    if embedded_target and sections.output.mode != "http":
        _refuse_misspelt_target(data)
    target = target_settings(connection, sections, options.target, origin, folder)
    if embedded_target:
        target = replace(target, **EmbeddedPostgres().connection_fields())

    outbox_url = options.outbox or sections.outbox.url
    outbox_address = _outbox_address(outbox_url, target, connection)
    outbox = _outbox_settings(outbox_address, sections, origin)

    relay = _relay_settings(name, data, sections, options, folder)
    http = _http(sections.output, folder, origin)
    mappings = locate_mappings(name, options.mappings, sections, connection, folder)
    applier = ApplierSettings(
        job=name,
        target=target,
        http=http,
        shares_outbox=target.engine == "postgres" and outbox_address == target.postgres_address(),
        mappings=mappings.path,
        mappings_only_to_start=mappings.only_to_start,
        wants_no_mappings=mappings.wants_none,
        stated_rules=stated_rules(data, connection),
        json_table=_json_table(name, connection),
        unmatched=_unmatched(connection.schema_mappings or SchemaMappings()),
        naming=relay.naming if relay else BY_ID,
        create_tables=options.create_tables,
        halt_on_failure=sections.output.halt_on_failure,
        processing=msgspec.convert(processing, Processing, from_attributes=True),
        stated_verify_rules=_stated_verify_rules(data, sections),
        retry=sections.retry,
        limits=sections.limits,
    )
    if relay:
        refuse_unusable_options(relay)
    return Job(
        name=name,
        outbox=outbox,
        applier=applier,
        relay=relay,
        workers=_worker_count(name, options.workers or processing.workers, connection),
        pool=PoolSize(connection.pool_min, connection.pool_max),
        dry_run=options.dry_run or processing.dry_run,
        metrics=_metrics(sections.metrics, options),
        embedded_outbox=not outbox_url and (embedded_target or target.engine != "postgres"),
        embedded_target=embedded_target and applier.has_tables,
        force=options.force,
    )


def _stated_verify_rules(data: dict[str, Any], sections: Sections) -> dict[str, Any]:
    rules = msgspec.to_builtins(sections.verify)
    return {key: value for key, value in rules.items() if key in data.get("verify", {})}


def _refuse_misspelt_target(data: dict[str, Any]) -> None:
    """A typing error must not send the documents to the embedded database."""
    misspelt = data.get(MISSPELT) or data.get("output", {}).get(MISSPELT)
    if misspelt:
        raise UsageError(f"{misspelt} As it stands, the file names no target.")


def _outbox_address(url: str, target: TargetSettings, connection: ConnectionKeys) -> Address:
    """The outbox is at its URL, or else in a Postgres target, or else in the embedded Postgres."""
    if url:
        return postgres_address(
            url, "the outbox", prepared_statements=connection.prepared_statements
        )
    if target.engine == "postgres":
        return target.postgres_address()
    return TargetSettings(**EmbeddedPostgres().connection_fields()).postgres_address()


def _outbox_settings(address: Address, sections: Sections, origin: str) -> OutboxSettings:
    if not 0 < len(sections.outbox.schema.encode()) <= 63:
        raise UsageError(f"{origin}: outbox.schema must be a name of at most 63 bytes.")
    keys = asdict(sections.outbox)
    del keys["url"]
    return OutboxSettings(address, **keys)


def _relay_settings(
    name: str, data: dict[str, Any], sections: Sections, options: Options, folder: Path
) -> RelaySettings | None:
    gateway = sections.gateway
    ca_file = _ca_file(folder, gateway.ca_file)
    source = source_settings(options.source, gateway, _credentials(data, sections), ca_file)
    if source is None:
        return None
    return RelaySettings(
        job=name,
        source=source,
        feed=sections.changes_feed,
        ignore_remove=sections.processing.ignore_remove,
        retry=sections.retry,
        limits=sections.limits,
        id_field=options.id_field or gateway.id_field or None,
    )


def _json_table(job: str, connection: ConnectionKeys) -> JsonTable:
    if connection.table:
        name = connection.table
    elif job == DEFAULT_JOB:
        name = "documents"
    else:
        name = f"{job.replace('.', '_')}_documents"
    columns = connection.mapping
    return JsonTable(name, columns.doc_id_column, columns.rev_column, columns.body_column)


def _ca_file(folder: Path, configured: str) -> str | None:
    return str(resolve_path(folder, configured)) if configured else None


def _with_top_level_keys(options: Options, sections: Sections, folder: Path) -> Options:
    """The file's `source`, `target` and `mappings` count as flags, where none was given."""
    source = sections.source
    if source and "://" not in source and source != "-":
        source = str(resolve_path(folder, source))
    mappings = resolve_path(folder, sections.mappings) if sections.mappings else None
    return dataclasses.replace(
        options,
        source=options.source or source or None,
        target=options.target or sections.target or None,
        mappings=options.mappings or mappings,
    )


def _credentials(data: dict[str, Any], sections: Sections) -> Credentials:
    """Return the source's credentials. With no `auth.method`, a token or cookie implies one."""
    auth = sections.auth
    if "method" in data.get("auth", {}) or not (auth.bearer_token or auth.session_cookie):
        return auth
    return replace(auth, method="bearer" if auth.bearer_token else "session")


def _unmatched(rules: SchemaMappings) -> Unmatched:
    if not rules.enabled:
        return "jsonb"
    if rules.strict:
        return "strict"
    return rules.default_mode


def _http(output: Output, folder: Path, origin: str) -> HttpSettings | None:
    if output.mode != "http":
        return None
    return http_settings(output, _ca_file(folder, output.ca_file), origin)


def _metrics(configured: Metrics, options: Options) -> Metrics:
    if options.metrics_port is not None:
        return replace(configured, enabled=True, port=options.metrics_port)
    # Other commands may share the running service's configuration, and must not take its port.
    return replace(configured, enabled=configured.enabled and options.serves_metrics)


def _worker_count(job: str, wanted: int, connection: ConnectionKeys) -> int:
    """Choose the number of workers. Each needs a target connection, so `pool_max` caps it too."""
    if wanted > connection.pool_max:
        log.info("Job %s: pool_max allows only %d workers.", job, connection.pool_max)
    default = max(connection.pool_min, min(os.cpu_count() or 1, _MAX_DEFAULT_WORKERS))
    return min(wanted or default, connection.pool_max)
