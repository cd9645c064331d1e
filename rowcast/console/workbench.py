"""Tries a mapping on pasted documents. It reads and writes no file and no table."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, get_args

from msgspec.structs import replace

from applier.engines import dialect_for
from applier.engines.settings import EngineName, TargetSettings
from applier.mapping.files.read_mapping import parse_mapping
from applier.mapping.infer.from_documents import infer_mappings
from applier.mapping.rows.mapper import UNMATCHED, read_document
from applier.mapping.spec import Inference, MappingError, Problem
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


def validate(settings: ApplierSettings, mapping_text: str, document_text: str) -> dict[str, Any]:
    """Try a mapping on a document.

    The rows and problems returned are for the job's own engine. The SQL is for every engine.
    """
    problems: list[Problem] = []
    mapping = parse_mapping(parse_json(mapping_text, "The mapping"), "mapping", "", problems)
    if mapping is None:
        raise UsageError("The mapping is switched off by meta.active.")
    changes = _changes(document_text) if document_text.strip() else []
    result: dict[str, Any] = {"engines": [], "trial": None}
    for engine in get_args(EngineName):
        # Strict mode turns a document that the mapping does not match into a visible error.
        own = replace(settings, target=TargetSettings(engine), unmatched="strict")
        found = list(problems)
        trial = None
        try:
            preview = Preview(own, own.complete([mapping], found), live=False)
            trial = try_document(preview, changes[0], own.limits) if changes else None
        except MappingError:
            pass
        if engine == settings.target.engine:
            result |= {
                "problems": [asdict(problem) for problem in found],
                "trial": trial and _rows(trial),
            }
        error = trial.error if trial else "; ".join(p.message for p in found if p.fatal)
        described = {"name": engine, "title": dialect_for(own.target).title, "error": error}
        result["engines"].append(described | _statements(trial))
    return result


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
        if mapping := parse_mapping(parse_json(mapping_text, ""), "", "", []):
            return [document for document in documents if mapping.matches(document)]
    return []


def mapping_for(history: MappingVersions, doc_id: str, document_text: str) -> dict[str, str] | None:
    """The name and text of the job's current mapping for a document. None if it has none."""
    with suppress(UsageError, DocumentError):
        if history.stored and type(body := parse_json(document_text, "")) is dict:
            mappings = history.current.mappings
            document = named_document(doc_id, None, body, mappings.naming)
            for mapping in (each for each in mappings.own if each.matches(document)):
                return {
                    "name": mapping.file_name,
                    "text": history.stored[-1].files[mapping.file_name],
                }
    return None


def _changes(text: str) -> list[Change]:
    """Parse pasted text, which is one document or an array of them."""
    given = parse_json(text, "The document")
    bodies = given if isinstance(given, list) else [given]
    if not bodies or not all(isinstance(body, dict) for body in bodies):
        raise UsageError("The document must be a JSON object, or an array of objects.")
    return [
        Change(str(b.get("_id", "sample")), None, b.get("_deleted") is True, to_json(b).encode())
        for b in bodies
    ]


def _rows(trial: Trial) -> dict[str, Any]:
    tables = [
        {
            **asdict(table),
            "count": len(table.rows),
            "rows": [[*map(cell_text, row)] for row in table.rows[:_SHOWN_ROWS]],
        }
        for table in trial.tables
    ]
    error = trial.error.replace(UNMATCHED, "source.match does not take it")
    return {"error": error, "tables": tables, "unmapped": trial.unmapped, "hints": trial.hints}


def _statements(trial: Trial | None) -> dict[str, Any]:
    statements = trial.statements if trial else []
    listed = [{"sql": s.script[:_SHOWN_STATEMENT_CHARACTERS], "rows": s.rows} for s in statements]
    return {"statements": listed, "unbatched": trial.unbatched if trial else 0}
