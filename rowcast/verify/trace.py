"""`rowcast show`: traces one document from the source, through the outbox, to its rows.

The fields of the records, in their order, are the keys of `show --json` and of the console's API.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from datetime import datetime
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from applier.bound_mappings import BoundMappings, bind_to_target
from applier.ledger.schema import LedgerEntry
from applier.schema.tables import Names
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from applier.writing.edits import Selection, children_of
from applier.writing.planner import recorded_keys
from outbox.changes import Change
from outbox.common.errors import Denied, DocumentError, RowcastError, UsageError
from outbox.common.retry import RetryPolicy
from outbox.database import Database
from outbox.ids import escape_key, unescape_key
from outbox.jobs import find_job, job_state
from relay.sources import source_for
from rowcast.config.jobs import Job
from rowcast.terminal.tables import cell_text
from rowcast.verify.documents import ComparisonRules, DocumentComparison
from rowcast.verify.findings import Findings

_SHOWN_ROWS = 50
_IDLE_SECONDS = 60


class DocumentState(msgspec.Struct):
    """What the source or the ledger says of the document."""

    state: str
    rev: str | None


class AppliedState(DocumentState):
    """What the ledger says if it has an entry."""

    mapping: str | None
    read_at: str


class UnknownState(msgspec.Struct):
    """Why the source or the ledger could not be asked."""

    error: str


class ChangeInOutbox(msgspec.Struct):
    """A row of the query `changes_to`."""

    sequence_id: int
    rev: str | None
    deleted: bool
    error: str | None
    attempts: int
    state: str


class RecordedDifference(msgspec.Struct):
    """The document's row in the table `differences`, while that is open or accepted."""

    state: str
    kind: str
    detail: str
    found_by: str
    found_at: datetime
    not_repaired: str | None


class TracedTable(msgspec.Struct):
    """The document's rows in one table. All are counted, and the first are given as text."""

    name: str
    columns: Names
    count: int
    rows: list[list[str | None]]


class TraceLine(NamedTuple):
    """What one place says, as a row for the terminal and the console."""

    place: str
    state: str | None = None
    rev: str | None = None
    note: str | None = None


class DocumentTrace(msgspec.Struct):
    job: str
    doc_id: str
    source: DocumentState | UnknownState
    outbox: list[ChangeInOutbox]
    ledger: DocumentState | UnknownState
    tables: list[TracedTable]
    # Whether the tables match the source. None if either could not say.
    matches: bool | None
    places: list[TraceLine]
    summary: str
    # Why the relay is asked to fetch it again.
    requested: list[str]
    difference: RecordedDifference | None


class _InTarget(NamedTuple):
    ledger: DocumentState | UnknownState
    tables: list[TracedTable]


def trace_document(job: Job, database: Database, doc_id: str) -> DocumentTrace:
    """Ask each place in turn. If one cannot be asked, the others still answer."""
    return _Tracer(job, database, doc_id).trace()


class _Tracer:
    def __init__(self, job: Job, database: Database, doc_id: str) -> None:
        state = find_job(database, job.name)
        if state is None:
            raise UsageError(
                f'The job "{job.name}" has never run here. Check --job, or run it first.'
            )
        try:
            state.naming.parts(doc_id)
        except DocumentError:
            raise UsageError(
                f'The job "{job.name}" reads many databases. Give DATABASE/ID.'
            ) from None
        self._job = job
        self._database = database
        self._job_state = state
        self._id = escape_key(unescape_key(doc_id))
        # The document as the source gave it, and then how the tables differ from that.
        self._change: Change | None = None
        self._differences: list[str] = []

    def trace(self) -> DocumentTrace:
        source = self._ask_source()
        changes = self._database.fetch_all(
            ChangeInOutbox, "changes_to", job=self._job.name, doc_id=self._id
        )
        requested: list[str] = []
        difference = None
        # A role that may not read these still gets the comparison.
        with suppress(Denied):
            requested = self._database.column("requests_for", job=self._job.name, doc_id=self._id)
            difference = self._database.fetch_one(
                RecordedDifference, "difference_of", job=self._job.name, doc_id=self._id
            )
        ledger, tables = self._ask_target()
        matches = None
        if isinstance(source, DocumentState) and isinstance(ledger, DocumentState):
            matches = not self._differences
        places = [_line("source", source), *_outbox_lines(changes, requested), _ledger_line(ledger)]
        summary = self._summary(source, changes, requested, ledger)
        if difference:
            places.append(_difference_line(difference))
            summary += f" {_describe_difference(difference)}"
        return DocumentTrace(
            job=self._job.name,
            doc_id=self._id,
            source=source,
            outbox=changes,
            ledger=ledger,
            tables=tables,
            matches=matches,
            places=places,
            summary=summary,
            requested=requested,
            difference=difference,
        )

    def _ask_source(self) -> DocumentState | UnknownState:
        if not self._job.relay:
            return UnknownState("Not asked, as no --source was given.")
        without_retries = replace(self._job.relay, retry=RetryPolicy(max_retries=0))
        try:
            with source_for(without_retries).open_listing() as listing:
                self._change = next(iter(listing.look_up([unescape_key(self._id)])), None)
        except RowcastError as error:
            return UnknownState(str(error))
        if listing.unreadable:
            return UnknownState(" ".join(listing.unreadable.values()))
        change = self._change
        if not change:
            return DocumentState("unknown", None)
        if not change.deleted:
            return DocumentState("present", change.rev)
        if change.removed:
            return DocumentState("not followed", change.rev)
        return DocumentState("deleted", change.rev)

    def _ask_target(self) -> _InTarget:
        if not self._job.applier.has_tables:
            return _InTarget(UnknownState("The job sends requests, and has no tables."), [])
        try:
            with closing(Target(self._job.applier)) as target:
                return self._read_target(target)
        except RowcastError as error:
            return _InTarget(UnknownState(str(error)), [])

    def _read_target(self, target: Target) -> _InTarget:
        versions = MappingVersions.load(self._database, target.settings)
        if not versions.stored:
            raise RowcastError("No applier has run yet.")
        target.engine.connect("rowcast show", _IDLE_SECONDS)
        bound = bind_to_target(target, versions)
        self._compare(target, bound)
        with target.engine.transaction():
            entry = target.ledger.read([self._id]).get(self._id)
            if entry is None:
                return _InTarget(DocumentState("unknown", None), [])
            tables = list(_traced_tables(target, bound, entry))
        read_at = entry.created_at.isoformat(" ", "seconds")
        return _InTarget(AppliedState(entry.state, entry.rev, entry.mapping, read_at), tables)

    def _compare(self, target: Target, bound: BoundMappings) -> None:
        """As `verify --deep` would."""
        ignore_remove = bool(self._job.relay and self._job.relay.ignore_remove)
        allow_missing = job_state(self._database, self._job.name).verify_rules.allow_missing
        rules = ComparisonRules(deep=True, allow_missing=allow_missing, ignore_remove=ignore_remove)
        with closing(Findings()) as findings:
            comparison = DocumentComparison(target, bound, findings, rules)
            if self._change:
                comparison.compare([self._change])
            else:
                comparison.compare_unknown([self._id])
            self._differences = [difference.detail for difference in findings]
        if comparison.displaced:
            self._differences.append("a later document has taken its key")

    def _summary(
        self,
        source: DocumentState | UnknownState,
        changes: Sequence[ChangeInOutbox],
        requested: Sequence[str],
        ledger: DocumentState | UnknownState,
    ) -> str:
        if changes:
            latest = changes[-1]
            if latest.state == "failed":
                return f"Its latest change has failed: {(latest.error or '').rstrip('.')}."
            return "A change to it is in the outbox, and has not been applied yet."
        if requested:
            return f"It waits for a relay to fetch it again, for a {requested[0]}."
        if isinstance(source, UnknownState) or isinstance(ledger, UnknownState):
            return "Whether the tables match the source cannot be told."
        if self._differences and self._job_state.halted:
            return f"The tables do not match the source. The job {self._job_state.why_it_rests}"
        if self._differences:
            return (
                f"The tables do not match the source: {self._differences[0]}. Unless the job is "
                "behind, `rowcast verify --deep --repair` mends that."
            )
        if source.state == "unknown" and ledger.state == "unknown":
            return "Neither the source nor the target knows this id."
        if ledger.state == "skipped":
            return "No mapping takes it, or its kind is left out, so it has no rows."
        return "The tables match the source."


def _line(place: str, answer: DocumentState | UnknownState, note: str | None = None) -> TraceLine:
    if isinstance(answer, UnknownState):
        return TraceLine(place, note=answer.error)
    return TraceLine(place, answer.state, answer.rev, note)


def _outbox_lines(changes: Sequence[ChangeInOutbox], requested: Sequence[str]) -> list[TraceLine]:
    lines = [TraceLine("outbox", change.state, change.rev, change.error) for change in changes]
    lines += [TraceLine("outbox", "requested", note=f"for a {reason}") for reason in requested]
    return lines or [TraceLine("outbox", "nothing")]


def _difference_line(difference: RecordedDifference) -> TraceLine:
    found_at = difference.found_at.isoformat(" ", "seconds")
    note = f"{difference.detail}; found by a {difference.found_by} at {found_at}"
    return TraceLine("differences", difference.state, note=note)


def _describe_difference(difference: RecordedDifference) -> str:
    if difference.state == "accepted":
        return "Its difference was accepted, so the job leaves it alone."
    if difference.not_repaired:
        return f"It has an open difference, which the job does not mend: {difference.not_repaired}."
    return "It has an open difference, until the running job sees that it is right."


def _ledger_line(ledger: DocumentState | UnknownState) -> TraceLine:
    notes = []
    if isinstance(ledger, AppliedState):
        if ledger.mapping:
            notes.append(f"by the mapping {ledger.mapping}")
        notes.append(f"read at {ledger.read_at}")
    return _line("ledger", ledger, ", ".join(notes))


def _traced_tables(
    target: Target, bound: BoundMappings, entry: LedgerEntry
) -> Iterator[TracedTable]:
    engine = target.engine
    for tree, key in recorded_keys(entry, bound.mapper.trees).items():
        selections = {tree.root.index: Selection(tree.root.table.key, [key])}
        for branch in tree.branches:
            if branch.parent:
                parents = selections[branch.parent.index]
                selections[branch.index] = children_of(engine, branch, parents)
            own = selections[branch.index]
            rows = engine.select(branch.table, branch.table.columns, own.by, own.keys)
            shown = [[cell_text(cell) for cell in row] for row in rows[:_SHOWN_ROWS]]
            yield TracedTable(str(branch.spec.name), branch.table.columns, len(rows), shown)
