"""Tries a mapping on pasted documents. It reads and writes no file and no table."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, NamedTuple, get_args

from msgspec.structs import replace

from applier.engines import dialect_for
from applier.engines.settings import EngineName, TargetSettings
from applier.mapping.files.read_mapping import parse_mapping
from applier.mapping.infer.from_documents import infer_mappings
from applier.mapping.rows.mapper import UNMATCHED, read_document
from applier.mapping.spec import Inference, MappingError, MappingSpec, Problem
from applier.mapping.values.json_values import to_json
from applier.mapping.values.scope import Document, named_document
from applier.settings import ApplierSettings
from applier.versions.mapping_versions import MappingVersions
from applier.writing.preview import Preview, as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError, UsageError
from outbox.common.json_files import parse_json
from rowcast.mapping_tools.try_document import Trial, try_document
from rowcast.terminal.tables import cell_text

_SHOWN_ROWS = 100
_SHOWN_STATEMENT_CHARACTERS = 20_000


class _EngineTrial(NamedTuple):
    """How a mapping fares on one engine."""

    engine: EngineName
    problems: list[Problem]
    # None if there is no document, or the mapping cannot be used.
    trial: Trial | None


def validate(settings: ApplierSettings, mapping_text: str, document_text: str) -> dict[str, Any]:
    """Try a mapping on a document.

    The rows and problems returned are for the job's own engine. The SQL is for every engine.
    """
    problems: list[Problem] = []
    mapping = parse_mapping(parse_json(mapping_text, "The mapping"), "mapping", "", problems)
    if mapping is None:
        raise UsageError("The mapping is switched off by meta.active.")
    changes = _changes(document_text) if document_text.strip() else []
    trials = {
        engine: _try_on(engine, settings, mapping, problems, changes)
        for engine in get_args(EngineName)
    }
    own = trials[settings.target.engine]
    return {
        "engines": [_describe_engine(each) for each in trials.values()],
        "trial": _describe_rows(own.trial) if own.trial else None,
        "problems": [asdict(problem) for problem in own.problems],
    }


def _try_on(
    engine: EngineName,
    job_settings: ApplierSettings,
    mapping: MappingSpec,
    parsing_problems: Sequence[Problem],
    changes: Sequence[Change],
) -> _EngineTrial:
    """Try the mapping on the first of the changes, if there is one."""
    # Strict mode turns a document that the mapping does not match into a visible error.
    settings = replace(job_settings, target=TargetSettings(engine), unmatched="strict")
    problems = list(parsing_problems)
    trial = None
    with suppress(MappingError):
        preview = Preview(settings, settings.complete([mapping], problems), live=False)
        if changes:
            trial = try_document(preview, changes[0], settings.limits)
    return _EngineTrial(engine, problems, trial)


def infer(settings: ApplierSettings, document_text: str) -> str:
    """Infer mappings from pasted documents, and return the text of the one that covers most."""
    documents = [
        read_document(as_claimed(change), settings.limits) for change in _changes(document_text)
    ]
    inferred = infer_mappings(documents, {}, {}, [settings.json_table.name], Inference())
    return max(inferred.values(), key=lambda result: result.documents).text


def matching_documents(documents: Sequence[Document], mapping_text: str) -> list[Document]:
    """Return the documents that the mapping matches, or none if it cannot be parsed."""
    with suppress(UsageError):
        mapping = parse_mapping(parse_json(mapping_text, ""), "", "", [])
        if mapping:
            return [document for document in documents if mapping.matches(document)]
    return []


def mapping_for(
    versions: MappingVersions, doc_id: str, document_text: str
) -> dict[str, str] | None:
    """The name and text of the job's current mapping for a document. None if it has none."""
    if not versions.stored:
        return None
    with suppress(UsageError, DocumentError):
        body = parse_json(document_text, "")
        if type(body) is not dict:
            return None
        mappings = versions.current.mappings
        document = named_document(doc_id, None, body, mappings.naming)
        for mapping in mappings.own:
            if mapping.matches(document):
                files = versions.stored[-1].files
                return {"name": mapping.file_name, "text": files[mapping.file_name]}
    return None


def _changes(text: str) -> list[Change]:
    """Parse pasted text, which is one document or an array of them."""
    given = parse_json(text, "The document")
    bodies = given if isinstance(given, list) else [given]
    if not bodies or not all(isinstance(body, dict) for body in bodies):
        raise UsageError("The document must be a JSON object, or an array of objects.")
    return [_as_change(body) for body in bodies]


def _as_change(body: dict[str, Any]) -> Change:
    doc_id = str(body.get("_id", "sample"))
    deleted = body.get("_deleted") is True
    return Change(doc_id, rev=None, deleted=deleted, body=to_json(body).encode())


def _describe_rows(trial: Trial) -> dict[str, Any]:
    tables = []
    for table in trial.tables:
        shown = [[cell_text(cell) for cell in row] for row in table.rows[:_SHOWN_ROWS]]
        tables.append({**asdict(table), "count": len(table.rows), "rows": shown})
    error = trial.error.replace(UNMATCHED, "source.match does not take it")
    return {"error": error, "tables": tables, "unmapped": trial.unmapped, "hints": trial.hints}


def _describe_engine(tried: _EngineTrial) -> dict[str, Any]:
    if tried.trial:
        error = tried.trial.error
        statements = tried.trial.statements
        unbatched = tried.trial.unbatched
    else:
        error = "; ".join(problem.message for problem in tried.problems if problem.fatal)
        statements = []
        unbatched = 0
    return {
        "name": tried.engine,
        "title": dialect_for(TargetSettings(tried.engine)).title,
        "error": error,
        "statements": [
            {"sql": each.script[:_SHOWN_STATEMENT_CHARACTERS], "rows": each.rows}
            for each in statements
        ],
        "unbatched": unbatched,
    }
