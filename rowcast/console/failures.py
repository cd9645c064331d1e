"""Groups failed documents by the cause of their failure."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec

from applier.mapping.infer.file_edits import render
from applier.mapping.values.json_values import from_json
from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.ids import replace_unstorable
from outbox.migrate import schema_version
from rowcast.status.failed_changes import FailureSummary, all_failures, first_failed_changes

_SHOWN_PER_CAUSE = 20
_SHOWN_CHARACTERS = 200_000
# The outbox keeps only the text of an error, so that is what these take apart.
_COLUMN = re.compile(r"column (.+?): (.*)", re.DOTALL)
# The value that a column's error quotes, after the name of a transform if there is one.
_VALUE = re.compile(
    r"^((?:\w+: )?).*(?= (?:is|has|does|cannot) "
    r"(?:not|too|out|a|an|be|missing|ambiguous|characters|binary)\b)",
    re.DOTALL,
)
# Positions, lengths and values, which differ between documents that fail for one cause.
_DOCUMENT_DETAILS = re.compile(
    r"^.+, line \d+: | \(.*|: \d+ characters|(?<=not valid JSON).*| at row \d+|(?<=Duplicate "
    r"entry )'.*'(?= for)",
    re.DOTALL,
)


class FailureCause(NamedTuple):
    # The column at fault, if any.
    column: str | None
    # The error without one document's own details.
    text: str


class FailureExample(msgspec.Struct):
    doc_id: str
    error: str
    attempts: int
    at: str


class FailureGroup(msgspec.Struct):
    """A job's failures that have one cause. The fields are the keys of the route's JSON."""

    job: str
    column: str | None
    cause: str
    count: int = 0
    documents: list[FailureExample] = []


def cause_of(error: str) -> FailureCause:
    column = None
    text = error
    of_a_column = _COLUMN.fullmatch(error)
    if of_a_column:
        column, text = of_a_column.groups()
        text = _VALUE.sub(r"\1the value", text)
    text = _DOCUMENT_DETAILS.sub("", text)
    starts_with_a_name = ": " in text[:20]
    if not starts_with_a_name:
        text = text[:1].upper() + text[1:]
    return FailureCause(column, text)


def group_by_cause(databases: Sequence[Database], job: str | None) -> list[FailureGroup]:
    """Group failures by job, column and cause, largest group first, each with a few examples."""
    groups: dict[tuple[str, FailureCause], FailureGroup] = {}
    for failure in _failures(databases, job):
        cause = cause_of(failure.error)
        key = (failure.job, cause)
        if key not in groups:
            groups[key] = FailureGroup(failure.job, cause.column, cause.text)
        group = groups[key]
        group.count += 1
        if group.count <= _SHOWN_PER_CAUSE:
            at = failure.failed_at.isoformat()
            group.documents.append(
                FailureExample(failure.doc_id, failure.error, failure.attempts, at)
            )
    return sorted(groups.values(), key=lambda group: -group.count)


def doc_ids_with_cause(database: Database, job: str, column: str | None, cause: str) -> list[str]:
    wanted = FailureCause(column, cause)
    return [each.doc_id for each in _failures([database], job) if cause_of(each.error) == wanted]


def describe_body(database: Database, job: str | None, doc_id: str | None) -> dict[str, Any]:
    """`change` names the outbox row, if the body is shown whole and so can be edited."""
    changes = first_failed_changes(database, job, doc_id, limit=1, bodies=True)
    if not changes:
        return {"body": None}
    (change,) = changes
    if not change.body:
        return {"body": None}
    is_whole = len(change.body) <= _SHOWN_CHARACTERS
    return {"body": format_body(change.body), "change": change.sequence_id if is_whole else None}


def replace_body(database: Database, job: str, change: int | None, text: str) -> None:
    try:
        body = from_json(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"This is not valid JSON: {error}.") from None
    _, unstorable = replace_unstorable(text)
    if type(body) is not dict or unstorable:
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


def _failures(databases: Sequence[Database], job: str | None) -> Iterator[FailureSummary]:
    for database in databases:
        if schema_version(database):
            yield from all_failures(database, job)
