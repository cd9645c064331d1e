"""`rowcast infer`: writes mapping files from a source's documents."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from applier.engines import dialect_for, open_engine
from applier.ledger.job_record import JobRecord
from applier.ledger.schema import OWN_TABLES
from applier.mapping.files.choice import KindChoice, is_wanted
from applier.mapping.files.draft import Draft
from applier.mapping.files.loading import parse_file
from applier.mapping.infer.from_documents import Inferred, infer_mappings
from applier.mapping.infer.names import snake
from applier.mapping.spec import Inference, MappingSpec
from applier.mapping.values.scope import Document
from applier.schema.tables import TableName
from applier.versions.grown import after_renames, removed_mappings, with_growth
from applier.versions.offered import chosen_kinds, deleted_files
from applier.versions.rules import Rules
from outbox.common.errors import Outage, RowcastError, UsageError
from outbox.mappings import StoredVersion
from rowcast.config.jobs import Job
from rowcast.config.mapping_paths import folder_to_write
from rowcast.config.options import SAMPLE_SIZE
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.lookup import created_tables, versions_of
from rowcast.mapping_tools.versions import take_version
from rowcast.outboxes import embedded_server
from rowcast.samples import sample_documents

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
    """For `run --infer`: draft the jobs' mappings, and return the jobs set to use and grow them."""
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
    draft = from_source(job, path, SAMPLE_SIZE, inference, running=True)
    has_changed = draft.files != draft.files_on_disk
    job = job.with_applier(infers=True, inference=inference, draft=draft)
    return replace(job, just_inferred=has_changed)


def from_source(
    job: Job, path: Path, limit: int, inference: Inference, *, running: bool = False
) -> Draft:
    """Design or extend mapping files from a sample of documents. Nothing is written yet.

    If the job is about to be `running` and already grows by itself, it needs no sample.
    """
    if job.relay is None:
        raise UsageError("Say what to infer from: --source URL or FILE, --ddl FILE or --tables.")
    draft = Draft.read(path, job.applier.limits)
    versions = start_from_stored(job, draft)
    rules = Rules.of(versions[-1]) if versions else None
    if rules and rules.inference:
        if running and _grows_by_itself(job, draft.files, rules):
            return draft
        inference = inference.continuing(rules.inference)

    inferred_earlier = after_renames(draft.inferred_fields, draft.files, versions)
    grown = with_growth(draft.files, inferred_earlier, versions)
    choice = chosen_kinds(rules.kinds if rules else KindChoice(), job.applier, inference)
    sampled = sample(job, limit)
    documents = [document for document in sampled if not choice or is_wanted(document, choice)]
    if running:
        documents = _not_matching(documents, removed_mappings(grown, versions))
    row_limit = dialect_for(job.applier.target).row_limit
    inferred = infer_mappings(
        documents, grown, inferred_earlier, list(_taken_names(job)), inference, row_limit
    )
    deleted = deleted_files(grown, inferred_earlier, (), rules.deleted_files if rules else ())
    for name in sorted(inferred.keys() & deleted):
        if running:
            del inferred[name]
            draft.remarks.append(
                f"{name} was deleted, so it stays out. `rowcast infer` brings it back."
            )
        else:
            draft.remarks.append(
                f'{name} was deleted, and is back. To keep a kind out, give it "meta": {{"active": false}}.'
            )
    _add_to_draft(job, draft, grown, inferred)

    left = len(documents) - sum(result.documents for result in inferred.values())
    if not sampled:
        draft.remarks.append("The source has no documents to infer from yet.")
    elif left:
        draft.remarks.append(
            f"Documents of no kind, or of one that is switched off: {left:,}. They are unmatched."
        )
    return draft


def _add_to_draft(
    job: Job, draft: Draft, grown: Mapping[str, str], inferred: Mapping[str, Inferred]
) -> None:
    texts = {**grown, **{name: result.text for name, result in inferred.items()}}
    places = _places(draft, texts)
    written = [places[name] for name in texts if texts[name] != draft.files.get(name)]
    draft.files |= {places[name]: text for name, text in texts.items()}
    new = [places[name] for name, result in inferred.items() if result.additions.mapping]
    draft.record_as_inferred(job.name, written, new, types=True)
    for name, result in inferred.items():
        draft.remarks.append(f"{draft.folder / places[name]}: {_describe(name, result)}")


def _places(draft: Draft, names: Collection[str]) -> dict[str, str]:
    """The name of the file that the mapping of each name is written to."""
    if not draft.is_one_file:
        return {name: name for name in names}
    if len(names) > 1:
        raise UsageError(
            f"The documents are of several kinds, and {draft.path} holds one. Give --mappings a "
            "folder."
        )
    return dict.fromkeys(names, draft.path.name)


def _not_matching(documents: list[Document], mappings: Sequence[MappingSpec]) -> list[Document]:
    if not mappings:
        return documents
    return [
        document
        for document in documents
        if not any(mapping.matches(document) for mapping in mappings)
    ]


def start_from_stored(job: Job, draft: Draft) -> list[StoredVersion]:
    """In a folder with no mappings, inference extends the job's own. Returns the job's versions."""
    has_files = bool(draft.files)
    try:
        versions = versions_of(job)
    except Outage as outage:
        if has_files:
            return []
        raise RowcastError(
            f"Whether the job has stored mappings to start from cannot be told. {outage}"
        ) from None
    if versions and versions[-1].files and not has_files:
        take_version(job, versions, draft, force=False)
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


def _grows_by_itself(job: Job, files: Mapping[str, str], rules: Rules) -> bool:
    """Whether a job that infers as it runs would get nothing more from a sample."""
    if any(_ignores_new_fields(name, text) for name, text in files.items()):
        return False
    return chosen_kinds(rules.kinds, job.applier, rules.inference) == rules.kinds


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
