"""Finds a job's mapping files: by the flag, by the configuration, or in `./mappings`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from applier.mapping.files.inferred_fields import INFERRED_FILE, INFERRED_FOR
from applier.mapping.files.loading import mapping_files
from applier.settings import ApplierSettings
from outbox.common.errors import UsageError
from outbox.common.json_files import read_json
from rowcast.config.files import parse_sections, resolve_path
from rowcast.config.options import DEFAULT_JOB, DEFAULT_MAPPINGS
from rowcast.config.sections import Connection, JsonColumns, Sections
from rowcast.config.target import connection_keys


def mapping_settings(
    job: str, flag: Path | None, sections: Sections, connection: Connection, folder: Path
) -> dict[str, Any]:
    """The fields of `ApplierSettings` that say where the mappings are."""
    if path := flag or _configured_path(sections, connection, folder):
        return {"mappings": path}
    rules = connection.schema_mappings
    if connection.mapping.mode == "jsonb" or (rules and not rules.enabled):
        return {"wants_no_mappings": True}
    if (
        sections.output.mode != "http"
        and DEFAULT_MAPPINGS.is_dir()
        and mapping_files(DEFAULT_MAPPINGS)
        and job in _inferred_for(unmarked=[DEFAULT_JOB], handwritten=[job])
    ):
        return {"mappings": DEFAULT_MAPPINGS, "mappings_only_to_start": job != DEFAULT_JOB}
    return {}


def stated_rules(data: dict[str, Any], connection: Connection) -> frozenset[str]:
    stated = {
        "json_table": bool(connection.table) or connection.mapping != JsonColumns(),
        "unmatched": connection.schema_mappings is not None or connection.mapping.mode == "jsonb",
        "backfill": "backfill" in (data.get("processing") or {}),
    }
    return frozenset(name for name in stated if stated[name])


def folder_to_write(settings: ApplierSettings) -> Path:
    """Where `infer` and `mappings pull` put a job's files."""
    job = settings.job
    if settings.mappings:
        return settings.mappings
    if job not in (owners := _inferred_for(unmarked=[job], handwritten=[job])):
        raise UsageError(
            f'./{DEFAULT_MAPPINGS} was inferred for the job "{owners[0]}". Give the job "{job}" a '
            "folder of its own with --mappings."
        )
    return DEFAULT_MAPPINGS


def a_job_names_the_default_folder(file: Path, entries: dict[str | None, Any]) -> bool:
    """If so, the files there are that job's, and no other takes them unasked."""
    for data in entries.values():
        with suppress(UsageError):
            connection, _ = connection_keys(data.get("output", {}), "")
            sections = parse_sections(data, "")
            path = _configured_path(sections, connection, file.parent)
            path = resolve_path(file.parent, sections.mappings) if sections.mappings else path
            if path and DEFAULT_MAPPINGS.resolve() in (path.resolve(), path.resolve().parent):
                return True
    return False


def _configured_path(sections: Sections, connection: Connection, folder: Path) -> Path | None:
    rules, file = connection.schema_mappings, sections.output.mapping_file
    if rules and rules.enabled and (rules.path or not file):
        return resolve_path(folder, rules.path or "mappings")
    return resolve_path(folder, file) if file and connection.mapping.mode != "jsonb" else None


def _inferred_for(*, unmarked: list[str], handwritten: list[str]) -> list[str]:
    """The jobs that `./mappings` was inferred for, or the given ones if it does not say."""
    if not (file := DEFAULT_MAPPINGS / INFERRED_FILE).exists():
        return handwritten
    seen = read_json(file)
    return (seen.get(INFERRED_FOR) if isinstance(seen, dict) else None) or unmarked
