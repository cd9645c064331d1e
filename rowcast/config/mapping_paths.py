"""Finds a job's mapping files: by the flag, by the configuration, or in `./mappings`."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from applier.mapping.files.inferred_fields import INFERRED_FILE, INFERRED_FOR
from applier.mapping.files.loading import mapping_files
from applier.settings import ApplierSettings
from outbox.common.errors import UsageError
from outbox.common.json_files import read_json
from rowcast.config.files import RawJobs, parse_sections, resolve_path
from rowcast.config.options import DEFAULT_JOB, DEFAULT_MAPPINGS
from rowcast.config.sections import ConnectionKeys, JsonColumns, Sections
from rowcast.config.target import connection_keys


class MappingsLocation(NamedTuple):
    """Where a job's mappings are. `ApplierSettings` says what each field means."""

    path: Path | None = None
    only_to_start: bool = False
    wants_none: bool = False


def locate_mappings(
    job: str, flag: Path | None, sections: Sections, connection: ConnectionKeys, folder: Path
) -> MappingsLocation:
    path = flag or _configured_path(sections, connection, folder)
    if path:
        return MappingsLocation(path)
    rules = connection.schema_mappings
    if connection.mapping.mode == "jsonb" or (rules and not rules.enabled):
        return MappingsLocation(wants_none=True)
    if sections.output.mode != "http" and _may_take_default_folder(job):
        return MappingsLocation(DEFAULT_MAPPINGS, only_to_start=job != DEFAULT_JOB)
    return MappingsLocation()


def stated_rules(data: dict[str, Any], connection: ConnectionKeys) -> frozenset[str]:
    """The rules that the configuration states. For the others, a job keeps what it has stored."""
    stated = set()
    if connection.table or connection.mapping != JsonColumns():
        stated.add("json_table")
    if connection.schema_mappings is not None or connection.mapping.mode == "jsonb":
        stated.add("unmatched")
    if "backfill" in (data.get("processing") or {}):
        stated.add("backfill")
    return frozenset(stated)


def folder_to_write(settings: ApplierSettings) -> Path:
    """Where `infer` and `mappings pull` put a job's files."""
    if settings.mappings:
        return settings.mappings
    owners = _inferred_for()
    if owners and settings.job not in owners:
        raise UsageError(
            f'./{DEFAULT_MAPPINGS} was inferred for the job "{owners[0]}". Give the job '
            f'"{settings.job}" a folder of its own with --mappings.'
        )
    return DEFAULT_MAPPINGS


def a_job_names_the_default_folder(file: Path, raw_jobs: RawJobs) -> bool:
    """If so, the files there are that job's, and no other takes them unasked."""
    for data in raw_jobs.values():
        with suppress(UsageError):
            connection = connection_keys(data.get("output", {}), "").keys
            sections = parse_sections(data, "")
            if sections.mappings:
                path: Path | None = resolve_path(file.parent, sections.mappings)
            else:
                path = _configured_path(sections, connection, file.parent)
            if path and DEFAULT_MAPPINGS.resolve() in (path.resolve(), path.resolve().parent):
                return True
    return False


def _configured_path(sections: Sections, connection: ConnectionKeys, folder: Path) -> Path | None:
    rules = connection.schema_mappings
    file = sections.output.mapping_file
    if rules and rules.enabled and (rules.path or not file):
        return resolve_path(folder, rules.path or "mappings")
    if file and connection.mapping.mode != "jsonb":
        return resolve_path(folder, file)
    return None


def _may_take_default_folder(job: str) -> bool:
    if not DEFAULT_MAPPINGS.is_dir() or not mapping_files(DEFAULT_MAPPINGS):
        return False
    owners = _inferred_for()
    if owners is None:
        return True
    return job in (owners or [DEFAULT_JOB])


def _inferred_for() -> list[str] | None:
    """The jobs that `./mappings` was inferred for.

    None if it was written by hand, and empty if it was inferred but names no job.
    """
    file = DEFAULT_MAPPINGS / INFERRED_FILE
    if not file.exists():
        return None
    recorded = read_json(file)
    if not isinstance(recorded, dict):
        return []
    return recorded.get(INFERRED_FOR) or []
