"""`rowcast infer`: writes mapping files from a source's documents or from table definitions."""

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from applier.engines import open_engine
from applier.ledger.schema import OWN_TABLES
from applier.mapping.files.mapping_set import mapping_files, read_files, read_mappings
from applier.mapping.infer.file_edits import render
from applier.mapping.infer.from_documents import Inferred, infer_mappings
from applier.mapping.infer.from_tables import mappings_for
from applier.mapping.infer.names import choose_names, singular
from applier.mapping.values.scope import Document
from applier.schema.tables import Catalog, TableName
from outbox.common.errors import Outage, RowcastError, UsageError
from outbox.common.json_files import read_json, read_text, suggestion
from rowcast.config.jobs import Job
from rowcast.config.mapping_paths import folder_to_write
from rowcast.config.options import INFERRED_FILE, INFERRED_FOR, SAMPLE_SIZE
from rowcast.lookup import versions_of
from rowcast.mapping_tools.files import write_file
from rowcast.mapping_tools.samples import sample_documents
from rowcast.mapping_tools.versions import pull
from rowcast.outboxes import embedded_server

log = logging.getLogger(__name__)


def with_inferred_mappings(jobs: Sequence[Job]) -> list[Job]:
    """For `run --infer`: write the jobs' mappings, and return the jobs set to use them."""
    if any(job.dry_run for job in jobs):
        raise UsageError("A dry run writes no files. Run `rowcast infer` first.")
    if not any(job.applier.mappings and not job.applier.mappings_only_to_start for job in jobs):
        named = {"mappings_only_to_start": False, "wants_no_mappings": False}
        jobs = [job.with_applier(mappings=folder_to_write(job.applier), **named) for job in jobs]
    return [_inferred(job, job.applier.mappings) if job.applier.mappings else job for job in jobs]


def _inferred(job: Job, path: Path) -> Job:
    before = read_files(path, job.applier.limits) if path.exists() else {}
    for line in from_source(job, path, SAMPLE_SIZE):
        log.info("%s", line)
    return replace(job, just_inferred=read_files(path, job.applier.limits) != before)


def from_source(job: Job, path: Path, limit: int) -> Iterator[str]:
    """Write or extend mapping files from a sample of documents. Yield lines for the user."""
    if job.relay is None:
        raise UsageError("Say what to infer from: --source URL or FILE, --ddl FILE or --tables.")
    yield from _start_from_stored(job, path)
    single = path.suffix == ".json" and not path.is_dir()
    folder = path.parent if single else path
    files = {file.name: read_text(file) for file in (mapping_files(path) if path.exists() else ())}
    seen = read_json(folder / INFERRED_FILE) if (folder / INFERRED_FILE).exists() else {}
    documents = _sample(job, limit)
    source_name = Path(unquote(str(job.relay.source))).stem
    inferred = infer_mappings(documents, files, seen, _own_tables(job), source_name)
    if single and (len(inferred) > 1 or (files and inferred.keys() - files.keys())):
        raise UsageError(
            f"The documents are of several kinds, and {path} holds one. Give --mappings a folder."
        )
    for name, result in inferred.items():
        file = path if single else folder / name
        if result.text != files.get(name):
            write_file(file, result.text)
        seen[file.name] = sorted({*seen.get(file.name, ()), *result.growth.seen})
        yield f"{file}: {_describe(result)}"
    seen[INFERRED_FOR] = sorted({*seen.get(INFERRED_FOR, ()), job.name})
    write_file(folder / INFERRED_FILE, json.dumps(seen, indent=1) + "\n")
    if not documents:
        yield "The source has no documents to infer from."
    elif left := len(documents) - sum(result.documents for result in inferred.values()):
        yield f"Documents of no kind, or of one that is switched off: {left:,}. They are unmatched."


def from_tables(job: Job, path: Path, catalog: Catalog, limit: int) -> Iterator[str]:
    """Write a mapping file for the tables that have none yet. Yield lines for the user."""
    yield from _start_from_stored(job, path)
    existing = read_mappings(path, job.applier.limits, []) if path.exists() else []
    mapped = {*_own_tables(job), *(str(table.name) for m in existing for table in m.tables)}
    catalog = {name: info for name, info in catalog.items() if name.schema != job.outbox.schema}
    found = mappings_for(catalog, _sample(job, limit) if job.relay else [])
    found = {name: mapping for name, mapping in found.items() if name not in mapped}
    stems = choose_names(
        {name: singular(name) for name in found}, (file.stem for file in path.glob("*.json"))
    )
    for name, mapping in found.items():
        write_file(path / f"{stems[name]}.json", render(mapping) + "\n")
        tables = [table["name"] for table in mapping["tables"]]
        mapped.update(tables)
        yield f"{path / stems[name]}.json: new, for {', '.join(tables)}."
    if left := [str(name) for name in catalog if str(name) not in mapped]:
        yield f"Left out, for want of a key or of a parent that is mapped here: {', '.join(left)}."
    if not found:
        yield "There is no table to write a mapping for."
    elif not job.relay:
        yield "The paths and match rules are guesses. `rowcast validate --sample FILE` tries them."


def target_tables(job: Job, wanted: Sequence[str]) -> Catalog:
    """Describe the `wanted` tables of the target, or all its tables if none is named."""
    with (
        embedded_server(job.embedded_target, create=False),
        closing(open_engine(job.applier.target)) as engine,
    ):
        engine.connect("rowcast infer", 60)
        with engine.transaction():
            names = engine.table_names()
            catalog = {name: engine.describe(name) for name in map(TableName.parse, wanted)} or {
                TableName(None, name): engine.describe(TableName(None, name))
                for name in sorted(names)
            }
    for name, info in catalog.items():
        if info is None:
            raise UsageError(f'The target has no table "{name}".{suggestion(name.name, names)}')
    return {name: info for name, info in catalog.items() if info}


def _own_tables(job: Job) -> list[str]:
    return [job.applier.json_table.name, *(table.name.name for table in OWN_TABLES)]


def _sample(job: Job, limit: int) -> list[Document]:
    assert job.relay
    documents, complete = sample_documents(job.relay, limit)
    if not complete:
        log.info(
            "Looked at the first %s documents. `rowcast infer --limit N` looks at more.",
            f"{len(documents):,}",
        )
    return documents


def _describe(result: Inferred) -> str:
    tables = [table["name"] for table in result.growth.tables]
    if result.is_new:
        root = json.loads(result.text)["tables"][0]["name"]
        return f"new, for {', '.join([root, *tables])} (documents seen: {result.documents:,})."
    added = [
        f"{table}.{name}" for table, columns in result.growth.columns.items() for name in columns
    ]
    return f"added {', '.join(added + tables)}." if added or tables else "nothing to add."


def _start_from_stored(job: Job, path: Path) -> Iterator[str]:
    """In a folder with no mappings, inference extends the job's own. It does not replace them."""
    if not (path.exists() and mapping_files(path)):
        try:
            versions = versions_of(job)
        except Outage as outage:
            raise RowcastError(
                f"Whether the job has stored mappings to start from cannot be told. {outage}"
            ) from None
        if versions and versions[-1].files:
            yield from pull(job, versions, path, force=False)
