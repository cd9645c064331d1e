"""`rowcast infer`: writes mapping files from a source's documents."""

import logging
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import msgspec

from applier.engines import dialect_for, open_engine
from applier.ledger.schema import OWN_TABLES
from applier.mapping.files.choice import KindChoice, comparable_name, is_wanted, kind_names
from applier.mapping.files.inferred_fields import read_inferred_fields
from applier.mapping.files.loading import mapping_files, parse_file, read_files
from applier.mapping.infer.from_documents import Inferred, infer_mappings
from applier.mapping.infer.names import snake
from applier.mapping.spec import Inference
from applier.mapping.values.scope import Document
from applier.schema.tables import TableName
from applier.versions.grown import after_renames, removed_mappings, with_growth
from outbox.common.errors import Outage, RowcastError, UsageError
from outbox.common.json_files import read_text, suggestion
from outbox.mappings import StoredVersion
from rowcast.config.jobs import Job
from rowcast.config.mapping_paths import folder_to_write
from rowcast.config.options import SAMPLE_SIZE
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.lookup import created_tables, versions_of
from rowcast.mapping_tools.files import note_offered, write_file
from rowcast.mapping_tools.samples import sample_documents
from rowcast.mapping_tools.versions import pull
from rowcast.outboxes import embedded_server

log = logging.getLogger(__name__)


def inference_for(job: Job, kind_by: str | None, max_depth: int | None) -> Inference:
    """From the flags `--kind-by` and `--max-depth`."""
    fields = tuple(field.strip() for field in kind_by.split(",")) if kind_by is not None else ()
    if not all(field and field.isprintable() for field in fields):
        raise UsageError("--kind-by takes the names of fields, such as type or type,form.")
    name = (
        Path(unquote(str(job.relay.source))).stem.partition(".json")[0] if job.relay else job.name
    )
    return Inference(snake(name) or Inference().name, fields, max_depth)


def with_inferred_mappings(
    jobs: Sequence[Job], kind_by: str | None, max_depth: int | None
) -> list[Job]:
    """For `run --infer`: write the jobs' mappings, and return the jobs set to use and grow them."""
    if any(job.dry_run for job in jobs):
        raise UsageError("A dry run writes no files. Run `rowcast infer` first.")
    if not any(job.applier.mappings and not job.applier.mappings_only_to_start for job in jobs):
        named = {"mappings_only_to_start": False, "wants_no_mappings": False}
        jobs = [job.with_applier(mappings=folder_to_write(job.applier), **named) for job in jobs]
    return [
        _inferred(job, job.applier.mappings, inference_for(job, kind_by, max_depth))
        if job.applier.mappings
        else job
        for job in jobs
    ]


def _inferred(job: Job, path: Path, inference: Inference) -> Job:
    before = read_files(path, job.applier.limits) if path.exists() else {}
    for line in from_source(job, path, SAMPLE_SIZE, inference, running=True):
        log.info("%s", line)
    job = job.with_applier(infers=True, inference=inference)
    return replace(
        job, just_inferred=path.exists() and read_files(path, job.applier.limits) != before
    )


def from_source(
    job: Job, path: Path, limit: int, inference: Inference, *, running: bool = False
) -> Iterator[str]:
    """Write or extend mapping files from a sample of documents. Yield lines for the user.

    If the job is about to be `running` and already grows by itself, it needs no sample.
    """
    if job.relay is None:
        raise UsageError("Say what to infer from: --source URL or FILE, --ddl FILE or --tables.")
    versions = yield from start_from_stored(job, path)
    single = path.suffix == ".json" and not path.is_dir()
    files = {file.name: read_text(file) for file in (mapping_files(path) if path.exists() else ())}
    if stored := versions and versions[-1].rules.get("inference"):
        if running and all(map(_grows, files.items())) and not _changes_kinds(job, versions[-1]):
            return
        earlier = msgspec.convert(stored, Inference)
        inference = Inference(
            earlier.name,
            inference.kind_by or earlier.kind_by,
            inference.max_depth or earlier.max_depth,
        )
    seen, documents = after_renames(read_inferred_fields(path), files, versions), sample(job, limit)
    grown = with_growth(files, seen, versions)
    kinds = (versions[-1].rules.get("kinds", {}) if versions else {}) | job.applier.stated_kinds
    if choice := msgspec.convert(kinds | {"fields": inference.kind_by}, KindChoice):
        _warn_of_unseen_kinds(documents, choice)
        documents = [document for document in documents if is_wanted(document, choice)]
    if running and (removed := removed_mappings(grown, versions)):
        documents = [d for d in documents if not any(m.matches(d) for m in removed)]
    row_limit = dialect_for(job.applier.target).row_limit
    inferred = infer_mappings(documents, grown, seen, list(_taken_names(job)), inference, row_limit)
    texts = grown | {name: result.text for name, result in inferred.items()}
    if single and len(texts) > 1:
        raise UsageError(
            f"The documents are of several kinds, and {path} holds one. Give --mappings a folder."
        )
    place = {name: path if single else path / name for name in texts}
    changed = {place[name]: text for name, text in texts.items() if text != files.get(name)}
    for file, text in changed.items():
        write_file(file, text)
    new = [place[name].name for name, result in inferred.items() if result.additions.mapping]
    note_offered(path, job.name, {file.name: text for file, text in changed.items()}, new)
    for name in (name for name in new if name in seen):
        yield f'{name} was deleted, and is back. To keep a kind out, give it "meta": {{"active": false}}.'
    yield from (f"{place[name]}: {_describe(name, result)}" for name, result in inferred.items())
    if not documents:
        yield "The source has no documents to infer from yet."
    elif left := len(documents) - sum(result.documents for result in inferred.values()):
        yield f"Documents of no kind, or of one that is switched off: {left:,}. They are unmatched."


def _warn_of_unseen_kinds(documents: Sequence[Document], choice: KindChoice) -> None:
    """A misspelt --skip would copy what was meant to stay out."""
    seen = {name for document in documents for name in kind_names(document, choice)}
    for name in (
        name
        for name in (*choice.only, *choice.skip)
        if documents and comparable_name(name) not in seen
    ):
        log.warning(
            'No document in the sample is of the kind "%s".%s',
            name,
            suggestion(comparable_name(name), seen),
        )


def start_from_stored(job: Job, path: Path) -> Generator[str, None, list[StoredVersion]]:
    """In a folder with no mappings, inference extends the job's own. Returns the job's versions."""
    has_files = path.exists() and mapping_files(path)
    try:
        versions = versions_of(job)
    except Outage as outage:
        if has_files:
            return []
        raise RowcastError(
            f"Whether the job has stored mappings to start from cannot be told. {outage}"
        ) from None
    if versions and versions[-1].files and not has_files:
        yield from pull(job, versions, path, force=False)
    return versions


def own_tables(job: Job) -> list[str]:
    return [job.applier.json_table.name, *(table.name.name for table in OWN_TABLES)]


def sample(job: Job, limit: int) -> list[Document]:
    assert job.relay
    documents, complete = sample_documents(job.relay, limit, keep=job.first_pages)
    if not complete:
        log.info("Looked at the first %s documents.", f"{len(documents):,}")
    return documents


def _taken_names(job: Job) -> Iterator[str]:
    """What the target has that is not the job's own. `run` checks this again before it writes."""
    yield from own_tables(job)
    if job.embedded_target and not EmbeddedPostgres().exists:
        return
    try:
        with (
            embedded_server(job.embedded_target, create=False),
            closing(open_engine(job.applier.target)) as engine,
        ):
            engine.connect("rowcast infer", 60)
            with engine.transaction():
                names, schema = engine.inspector.names_in_use(None), engine.dialect.schema
            created = created_tables(job)
    except Outage as outage:
        log.warning("The names of the target's tables cannot be read, and may clash. %s", outage)
        return
    yield from (name for name in names if str(TableName(schema, name)) not in created)


def _changes_kinds(job: Job, current: StoredVersion) -> bool:
    stored = current.rules.get("kinds", {})
    return any(names != stored.get(key, []) for key, names in job.applier.stated_kinds.items())


def _grows(file: tuple[str, str]) -> bool:
    mapping, _ = parse_file(*file)
    return not mapping or not mapping.active or mapping.new_fields != "ignore"


def _describe(name: str, result: Inferred) -> str:
    additions = result.additions
    if additions.mapping:
        return (
            f"new, for {', '.join(additions.table_names)} (documents seen: {result.documents:,})."
        )
    added = [f"{table}.{name}" for table, columns in additions.columns.items() for name in columns]
    outcome = (
        f"added {', '.join(added + additions.table_names)}." if additions else "nothing to add."
    )
    advice = ' With "new_fields": "add" in it, later fields get their columns too.'
    return outcome + ("" if _grows((name, result.text)) else advice)
