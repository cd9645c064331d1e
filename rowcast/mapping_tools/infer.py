"""`rowcast infer`: writes mapping files from a source's documents."""

import logging
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import msgspec

from applier.engines import dialect_for, open_engine
from applier.ledger.job_record import JobRecord
from applier.ledger.schema import OWN_TABLES
from applier.mapping.files.choice import KindChoice, comparable_name, is_wanted, kind_names
from applier.mapping.files.inferred_fields import read_inferred_fields
from applier.mapping.files.loading import mapping_files, parse_file, read_files
from applier.mapping.infer.from_documents import Inferred, infer_mappings
from applier.mapping.infer.names import snake
from applier.mapping.spec import Inference, MappingSpec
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
from rowcast.mapping_tools.files import record_inferred_fields, write_file
from rowcast.mapping_tools.samples import sample_documents
from rowcast.mapping_tools.versions import pull
from rowcast.outboxes import embedded_server

log = logging.getLogger(__name__)


def inference_for(job: Job, kind_by: str | None, max_depth: int | None) -> Inference:
    """From the flags `--kind-by` and `--max-depth`."""
    fields: tuple[str, ...] = ()
    if kind_by is not None:
        fields = tuple(field.strip() for field in kind_by.split(","))
    if not all(field and field.isprintable() for field in fields):
        raise UsageError("--kind-by takes the names of fields, such as type or type,form.")
    return Inference(snake(_source_name(job)) or Inference().name, fields, max_depth)


def _source_name(job: Job) -> str:
    """The name of the database, or of the file without endings such as `.json.gz`."""
    if job.relay is None:
        return job.name
    name, _, _ = Path(unquote(str(job.relay.source))).stem.partition(".json")
    return name


def with_inferred_mappings(
    jobs: Sequence[Job], kind_by: str | None, max_depth: int | None
) -> list[Job]:
    """For `run --infer`: write the jobs' mappings, and return the jobs set to use and grow them."""
    if any(job.dry_run for job in jobs):
        raise UsageError("A dry run writes no files. Run `rowcast infer` first.")
    if not any(job.applier.mappings and not job.applier.mappings_only_to_start for job in jobs):
        jobs = [_with_folder_to_write(job) for job in jobs]
    ready = []
    for job in jobs:
        path = job.applier.mappings
        if path:
            ready.append(_infer_before_run(job, path, inference_for(job, kind_by, max_depth)))
        else:
            ready.append(job)
    return ready


def _with_folder_to_write(job: Job) -> Job:
    """The job as if `--mappings` had named the folder that inference writes to."""
    return job.with_applier(
        mappings=folder_to_write(job.applier), mappings_only_to_start=False, wants_no_mappings=False
    )


def _infer_before_run(job: Job, path: Path, inference: Inference) -> Job:
    before = read_files(path, job.applier.limits) if path.exists() else {}
    for line in from_source(job, path, SAMPLE_SIZE, inference, running=True):
        log.info("%s", line)
    has_changed = path.exists() and read_files(path, job.applier.limits) != before
    return replace(job.with_applier(infers=True, inference=inference), just_inferred=has_changed)


def from_source(
    job: Job, path: Path, limit: int, inference: Inference, *, running: bool = False
) -> Iterator[str]:
    """Write or extend mapping files from a sample of documents. Yield lines for the user.

    If the job is about to be `running` and already grows by itself, it needs no sample.
    """
    if job.relay is None:
        raise UsageError("Say what to infer from: --source URL or FILE, --ddl FILE or --tables.")
    versions = yield from start_from_stored(job, path)
    current = versions[-1] if versions else None
    files = _file_texts(path)
    if current and current.rules.get("inference"):
        if running and _grows_by_itself(job, files, current):
            return
        inference = _continuing(msgspec.convert(current.rules["inference"], Inference), inference)

    inferred_earlier = after_renames(read_inferred_fields(path), files, versions)
    documents = sample(job, limit)
    grown = with_growth(files, inferred_earlier, versions)
    documents = _of_wanted_kinds(documents, _kind_choice(job, current, inference))
    if running:
        documents = _not_matching(documents, removed_mappings(grown, versions))
    row_limit = dialect_for(job.applier.target).row_limit
    inferred = infer_mappings(
        documents, grown, inferred_earlier, list(_taken_names(job)), inference, row_limit
    )

    texts = grown | {name: result.text for name, result in inferred.items()}
    places = _places(path, texts)
    written = {}
    for name, text in texts.items():
        if text != files.get(name):
            write_file(places[name], text)
            written[places[name].name] = text
    new = [places[name].name for name, result in inferred.items() if result.additions.mapping]
    record_inferred_fields(path, job.name, written, new)

    for name in new:
        if name in inferred_earlier:
            yield f'{name} was deleted, and is back. To keep a kind out, give it "meta": {{"active": false}}.'
    for name, result in inferred.items():
        yield f"{places[name]}: {_describe(name, result)}"
    left = len(documents) - sum(result.documents for result in inferred.values())
    if not documents:
        yield "The source has no documents to infer from yet."
    elif left:
        yield f"Documents of no kind, or of one that is switched off: {left:,}. They are unmatched."


def _file_texts(path: Path) -> dict[str, str]:
    if not path.exists():
        return {}
    return {file.name: read_text(file) for file in mapping_files(path)}


def _places(path: Path, names: Collection[str]) -> dict[str, Path]:
    """Where the mapping of each name is written. `path` is a folder, or the one file."""
    if path.suffix != ".json" or path.is_dir():
        return {name: path / name for name in names}
    if len(names) > 1:
        raise UsageError(
            f"The documents are of several kinds, and {path} holds one. Give --mappings a folder."
        )
    return dict.fromkeys(names, path)


def _continuing(earlier: Inference, stated: Inference) -> Inference:
    """The job's stored inference, but for what the flags state."""
    return Inference(
        earlier.name, stated.kind_by or earlier.kind_by, stated.max_depth or earlier.max_depth
    )


def _kind_choice(job: Job, current: StoredVersion | None, inference: Inference) -> KindChoice:
    stored = current.rules.get("kinds", {}) if current else {}
    choice = stored | job.applier.stated_kinds | {"fields": inference.kind_by}
    return msgspec.convert(choice, KindChoice)


def _of_wanted_kinds(documents: list[Document], choice: KindChoice) -> list[Document]:
    if not choice or not documents:
        return documents
    _warn_of_unseen_kinds(documents, choice)
    return [document for document in documents if is_wanted(document, choice)]


def _warn_of_unseen_kinds(documents: Sequence[Document], choice: KindChoice) -> None:
    """A misspelt --skip would copy what was meant to stay out."""
    seen: set[str] = set()
    for document in documents:
        seen |= kind_names(document, choice)
    for name in (*choice.only, *choice.skip):
        if comparable_name(name) not in seen:
            advice = suggestion(comparable_name(name), seen)
            log.warning('No document in the sample is of the kind "%s".%s', name, advice)


def _not_matching(documents: list[Document], mappings: Sequence[MappingSpec]) -> list[Document]:
    if not mappings:
        return documents
    return [
        document
        for document in documents
        if not any(mapping.matches(document) for mapping in mappings)
    ]


def start_from_stored(job: Job, path: Path) -> Generator[str, None, list[StoredVersion]]:
    """In a folder with no mappings, inference extends the job's own. Returns the job's versions."""
    has_files = path.exists() and bool(mapping_files(path))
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
                names = engine.inspector.names_in_use(None)
                schema = engine.dialect.schema
                recorded = JobRecord(engine, job.name).facts_if_any().created_tables
            created = recorded.union(created_tables(job))
    except Outage as outage:
        log.warning("The names of the target's tables cannot be read, and may clash. %s", outage)
        return
    yield from (name for name in names if str(TableName(schema, name)) not in created)


def _grows_by_itself(job: Job, files: Mapping[str, str], current: StoredVersion) -> bool:
    """Whether a job that infers as it runs would get nothing more from a sample."""
    if any(_ignores_new_fields(name, text) for name, text in files.items()):
        return False
    stored = current.rules.get("kinds", {})
    return all(names == stored.get(key, []) for key, names in job.applier.stated_kinds.items())


def _ignores_new_fields(name: str, text: str) -> bool:
    mapping = parse_file(name, text).mapping
    return mapping is not None and mapping.active and mapping.new_fields == "ignore"


def _describe(name: str, result: Inferred) -> str:
    additions = result.additions
    if additions.mapping:
        tables = ", ".join(additions.table_names)
        return f"new, for {tables} (documents seen: {result.documents:,})."
    if additions:
        added = []
        for table, columns in additions.columns.items():
            added += [f"{table}.{column}" for column in columns]
        outcome = f"added {', '.join(added + additions.table_names)}."
    else:
        outcome = "nothing to add."
    if _ignores_new_fields(name, result.text):
        outcome += ' With "new_fields": "add" in it, later fields get their columns too.'
    return outcome
