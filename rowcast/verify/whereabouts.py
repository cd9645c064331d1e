"""`rowcast show`: where one document is, from the source to its rows."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

from msgspec.structs import replace

from applier.bound_mappings import BoundMappings, bind_to_target
from applier.ledger.schema import LedgerEntry
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from applier.writing.edits import Selection, children_of
from applier.writing.planner import recorded_keys
from outbox.changes import Change
from outbox.common.errors import DocumentError, RowcastError, UsageError
from outbox.common.retry import RetryPolicy
from outbox.database import Database
from outbox.ids import escape_key, unescape_key
from outbox.jobs import JobState
from relay.listing import open_listing
from rowcast.config.jobs import Job
from rowcast.terminal.tables import cell_text
from rowcast.verify.documents import Comparison
from rowcast.verify.findings import Findings

_SHOWN_ROWS = 50


class Whereabouts:
    """Asks each place in turn. One that cannot be asked gets an `error`, and the others still answer."""

    def __init__(self, job: Job, database: Database, doc_id: str) -> None:
        if not (rows := database.rows("job", job=job.name)):
            raise UsageError(
                f'The job "{job.name}" has never run here. Check --job, or run it first.'
            )
        self._job, self._database, self._state = job, database, JobState(*rows[0])
        self._id = escape_key(unescape_key(doc_id))
        try:
            self._state.naming.parts(doc_id)
        except DocumentError:
            raise UsageError(
                f'The job "{job.name}" reads many databases. Give DATABASE/ID.'
            ) from None
        self._change: Change | None = None
        self._differences: list[str] = []

    def report(self) -> dict[str, Any]:
        """`matches` is None where the source or the target could not say."""
        report: dict[str, Any] = {
            "job": self._job.name,
            "doc_id": self._id,
            "source": self._source(),
        }
        report["outbox"] = self._database.records("changes_to", job=self._job.name, doc_id=self._id)
        report |= self._target()
        known = not (report["source"].get("error") or report["ledger"].get("error"))
        report["matches"] = not self._differences if known else None
        return report | {"places": [*_places(report)], "summary": self._summary(report)}

    def _source(self) -> dict[str, Any]:
        if not self._job.relay:
            return {"error": "Not asked, as no --source was given."}
        try:
            with open_listing(
                replace(self._job.relay, retry=RetryPolicy(max_retries=0))
            ) as listing:
                self._change = next(iter(listing.look_up([unescape_key(self._id)])), None)
        except RowcastError as error:
            return {"error": str(error)}
        if not (change := self._change):
            return {"state": "unknown", "rev": None}
        gone = "not followed" if change.removed else "deleted"
        return {"state": gone if change.deleted else "present", "rev": change.rev}

    def _target(self) -> dict[str, Any]:
        if self._job.applier.http:
            return {"ledger": {"error": "The job sends requests, and has no tables."}, "tables": []}
        try:
            with closing(Target(self._job.applier)) as target:
                if not (history := MappingVersions.load(self._database, target.settings)).stored:
                    raise RowcastError("No applier has run yet.")
                target.engine.connect("rowcast show", 60)
                bound = bind_to_target(target, history)
                self._compare(target, bound)
                with target.engine.transaction():
                    entry = target.ledger.read([self._id]).get(self._id)
                    tables = [*_tables(target, bound, entry)] if entry else []
        except RowcastError as error:
            return {"ledger": {"error": str(error)}, "tables": []}
        if not entry:
            return {"ledger": {"state": "unknown", "rev": None}, "tables": []}
        read_at = entry.created_at.isoformat(" ", "seconds")
        ledger = {
            "state": entry.state,
            "rev": entry.rev,
            "mapping": entry.mapping,
            "read_at": read_at,
        }
        return {"ledger": ledger, "tables": tables}

    def _compare(self, target: Target, bound: BoundMappings) -> None:
        """As `verify --deep` would."""
        keeps_removed = bool(self._job.relay and self._job.relay.ignore_remove)
        with closing(Findings()) as findings:
            comparison = Comparison(
                target,
                target,
                bound,
                findings,
                deep=True,
                ignore_remove=keeps_removed,
                backfilling=False,
            )
            if self._change:
                comparison.source_documents([self._change])
            else:
                comparison.unknown_documents([self._id])
            self._differences = [finding.detail for finding in findings]
        if +comparison.displaced:
            self._differences.append("a later document has taken its key")

    def _summary(self, report: dict[str, Any]) -> str:
        if changes := report["outbox"]:
            if changes[-1]["state"] == "failed":
                return f"Its latest change has failed: {changes[-1]['error'].rstrip('.')}."
            return "A change to it is in the outbox, and has not been applied yet."
        if report["matches"] is None:
            return "Whether the tables match the source cannot be told."
        if self._differences and self._state.halted:
            return f"The tables do not match the source. The job {self._state.why_it_rests}"
        if self._differences:
            return (
                f"The tables do not match the source: {self._differences[0]}. Unless the job is "
                "behind, `rowcast verify --deep --repair` mends that."
            )
        if report["source"]["state"] == report["ledger"]["state"] == "unknown":
            return "Neither the source nor the target knows this id."
        if report["ledger"]["state"] == "skipped":
            return "No mapping takes it, or its kind is left out, so it has no rows."
        return "The tables match the source."


def _places(report: dict[str, Any]) -> Iterator[list[str | None]]:
    """The same in words, for the terminal and the console: place, state, revision and a note."""
    source, ledger = report["source"], report["ledger"]
    yield ["source", source.get("state"), source.get("rev"), source.get("error")]
    for change in report["outbox"] or [{"state": "nothing"}]:
        yield ["outbox", change["state"], change.get("rev"), change.get("error")]
    notes = [f"by the mapping {ledger['mapping']}"] if ledger.get("mapping") else []
    notes += [f"read at {ledger['read_at']}"] if "read_at" in ledger else []
    yield ["ledger", ledger.get("state"), ledger.get("rev"), ledger.get("error", ", ".join(notes))]


def _tables(target: Target, bound: BoundMappings, entry: LedgerEntry) -> Iterator[dict[str, Any]]:
    engine = target.engine
    for tree, key in recorded_keys(entry, bound.mapper.trees).items():
        selected: dict[int, Selection] = {0: Selection(tree.root.table.key, [key])}
        for branch in tree.branches:
            if branch.parent:
                selected[branch.index] = children_of(engine, branch, selected[branch.parent.index])
            rows = engine.select(branch.table, branch.table.columns, *selected[branch.index])
            yield {
                "name": str(branch.spec.name),
                "columns": branch.table.columns,
                "count": len(rows),
                "rows": [[*map(cell_text, row)] for row in rows[:_SHOWN_ROWS]],
            }
