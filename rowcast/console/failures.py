"""Groups failed documents by the cause of their failure."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from applier.mapping.infer.file_edits import render
from applier.mapping.values.json_values import from_json
from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.ids import replace_unstorable
from outbox.migrate import schema_version

_SHOWN_PER_CAUSE = 20
_SHOWN_CHARACTERS = 200_000
_COLUMN = re.compile(r"column (.+?): (.*)", re.DOTALL)
_VALUE = re.compile(
    r"^((?:\w+: )?).*(?= (?:is|has|does|cannot) "
    r"(?:not|too|out|a|an|be|missing|ambiguous|characters|binary)\b)",
    re.DOTALL,
)
_DOCUMENT_DETAILS = re.compile(
    r"^.+, line \d+: | \(.*|: \d+ characters|(?<=not valid JSON).*| at row \d+|(?<=Duplicate "
    r"entry )'.*'(?= for)",
    re.DOTALL,
)


def cause_of(error: str) -> tuple[str | None, str]:
    """Return the column at fault, if any, and the error without one document's own details."""
    found = _COLUMN.fullmatch(error)
    text = _VALUE.sub(r"\1the value", found[2]) if found else error
    text = _DOCUMENT_DETAILS.sub("", text)
    if ": " not in text[:20]:
        text = text[:1].upper() + text[1:]
    return found[1] if found else None, text


def group_by_cause(databases: Sequence[Database], job: str | None) -> list[dict[str, Any]]:
    """Group failures by job, column and cause, largest group first, each with a few examples."""
    groups: dict[tuple[object, ...], dict[str, Any]] = {}
    for name, column, cause, failure in _failures(databases, job):
        empty: dict[str, Any] = {
            "job": name,
            "column": column,
            "cause": cause,
            "count": 0,
            "documents": [],
        }
        group = groups.setdefault((name, column, cause), empty)
        group["count"] += 1
        if group["count"] <= _SHOWN_PER_CAUSE:
            group["documents"].append(failure)
    return sorted(groups.values(), key=lambda group: -group["count"])


def doc_ids_with_cause(database: Database, job: str, column: str | None, cause: str) -> list[str]:
    return [
        failure["doc_id"]
        for *key, failure in _failures([database], job)
        if key == [job, column, cause]
    ]


def describe_body(database: Database, job: str | None, doc_id: str | None) -> dict[str, Any]:
    """`change` names the outbox row, if the body is shown whole and so can be edited."""
    rows = database.records("failed", job=job, doc_id=doc_id, bodies=True, limit=1)
    if not (rows and (body := rows[0]["body"])):
        return {"body": None}
    is_whole = len(body) <= _SHOWN_CHARACTERS
    return {"body": format_body(body), "change": rows[0]["sequence_id"] if is_whole else None}


def replace_body(database: Database, job: str, change: int | None, text: str) -> None:
    try:
        body = from_json(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"This is not valid JSON: {error}.") from None
    if type(body) is not dict or replace_unstorable(text)[1]:
        raise UsageError("A document is a JSON object.")
    if not database.run("edit_failed", job=job, id=change, body=text):
        raise UsageError("This change is an event, or is no longer among the failed ones.")


def format_body(body: str) -> str:
    """Pretty-print a document. One that is too long is cut, and invalid JSON is left as it is."""
    if len(body) > _SHOWN_CHARACTERS:
        return (
            f"{body[:_SHOWN_CHARACTERS]}\n(and {len(body) - _SHOWN_CHARACTERS:,} more characters)"
        )
    try:
        return render(from_json(body), spread=True)
    except (ValueError, RecursionError):
        return body


def _failures(
    databases: Sequence[Database], job: str | None
) -> Iterator[tuple[str, str | None, str, dict[str, Any]]]:
    for database in filter(schema_version, databases):
        for name, doc_id, error, attempts, at in database.stream("failures", job=job):
            failure = {"doc_id": doc_id, "error": error, "attempts": attempts, "at": at.isoformat()}
            yield name, *cause_of(error), failure
