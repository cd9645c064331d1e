"""Mends what a full pass has found, as far as that is safe with nobody watching.

It only asks: the relay fetches each document again with its own login, and confirms each deletion.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import LedgerEntry
from applier.mapping.rows.mapper import BoundMapping
from applier.proof.mending import ask_for_rewrite, tables_of, why_not_mended
from applier.schema.tables import TableName
from applier.target import Target
from outbox.changes import Change, goes_back
from outbox.database import Database
from outbox.databases import read_positions
from outbox.differences import Differences
from outbox.guard import Permit
from outbox.ids import escape_key, unescape_key
from outbox.jobs import JobState
from outbox.requests import FetchRequests
from outbox.rereading import restart_feed
from relay.interface import Listing
from rowcast.verify.findings import Finding
from rowcast.verify.repair import (
    Rewrite,
    Rewrites,
    mapping_of,
    may_share_key,
    remove_row,
)

BY_HAND = "`rowcast verify --deep --repair` mends it"


class _Answer(NamedTuple):
    """What the source had of a document at the second look. The change has no body."""

    change: Change
    mapping: BoundMapping | None


class UnaskedRepair:
    """For the findings of one second look, whose answers it `hears`."""

    def __init__(
        self, target: Target, bound: BoundMappings, database: Database, listing: Listing | None
    ) -> None:
        self._target = target
        self._bound = bound
        self._database = database
        self._listing = listing
        self._differences = Differences(database, target.job)
        self._answers: dict[str, _Answer] = {}
        self._lost_prefixes: tuple[str, ...] = ()

    def hear(self, change: Change) -> None:
        bare = Change(change.doc_id, change.rev, change.deleted, None, removed=change.removed)
        self._answers[escape_key(change.doc_id)] = _Answer(bare, mapping_of(self._bound, change))

    def mend(self, findings: Mapping[int, Finding], state: JobState, permit: Permit) -> int:
        """The findings are by the ids of their differences. Returns how many it has asked for."""
        with self._target.engine.transaction():
            doc_ids = [each.doc_id for each in findings.values() if each.doc_id is not None]
            entries = self._target.ledger.read(doc_ids)
        self._note_lost_databases(state)
        chosen = {}
        left_alone = defaultdict(list)
        for difference, finding in findings.items():
            entry = entries.get(finding.doc_id) if finding.doc_id is not None else None
            why_not = why_not_mended(self._target, state, self._tables_touched(finding, entry))
            why_not = why_not or self._why_unsafe(finding, entry)
            if why_not:
                left_alone[why_not].append(difference)
            else:
                chosen[difference] = finding
        for why_not, differences in left_alone.items():
            self._differences.leave_alone(differences, why_not)
        # Noted first, so that no repair goes unrecorded.
        self._differences.note_repair(list(chosen))
        self._ask_for(list(chosen.values()), permit)
        return len(chosen)

    def _note_lost_databases(self, state: JobState) -> None:
        if self._listing and state.many_databases:
            positions = read_positions(self._database, state.job, state.checkpoint)
            lost = [name for name, position in positions.items() if position.lost]
            names = {*lost, *self._listing.vanished}
            self._lost_prefixes = tuple(state.naming.name("", name) for name in names)

    def _tables_touched(self, finding: Finding, entry: LedgerEntry | None) -> list[TableName]:
        tables = []
        if entry:
            tables += tables_of(self._bound, entry.mapping)
        answer = self._answers.get(finding.doc_id) if finding.doc_id is not None else None
        if answer and answer.mapping:
            tables += tables_of(self._bound, answer.mapping.spec.name)
        for name in finding.tables.splitlines():
            tables += [branch.spec.name for branch in self._bound.mapper.trees[name].branches]
        return tables

    def _why_unsafe(self, finding: Finding, entry: LedgerEntry | None) -> str | None:
        if finding.doc_id is None:
            return None
        if self._listing is None:
            if finding.category == "extra":
                return f"the source was not read; {BY_HAND}"
            return None
        change = self._change_of(finding.doc_id)
        if change.deleted:
            return self._why_not_deleted(self._listing, change, entry)
        if entry and goes_back(entry.rev, change.rev):
            return f"the source has an older revision than the target; {BY_HAND}"
        return None

    def _why_not_deleted(
        self, listing: Listing, change: Change, entry: LedgerEntry | None
    ) -> str | None:
        if change.removed:
            return f"this login may just not see it; if it is meant to go, {BY_HAND}"
        if change.doc_id.startswith(self._lost_prefixes):
            return f"its database is gone, replaced or not followed; if that is right, {BY_HAND}"
        if entry and entry.parent_keys and entry.rev is None:
            return f"it did not come from the feed; if it is meant to go, {BY_HAND}"
        if entry and listing.replicated and goes_back(entry.rev, change.rev):
            return f"the replica that answered may be behind; {BY_HAND} with --force"
        return None

    def _change_of(self, doc_id: str) -> Change:
        answer = self._answers.get(doc_id)
        if answer is None:
            return Change(unescape_key(doc_id), rev=None, deleted=True, body=None)
        return answer.change

    def _ask_for(self, findings: list[Finding], permit: Permit) -> None:
        for finding in findings:
            if finding.doc_id is None:
                remove_row(self._target, self._bound, permit, finding)
        doc_ids = [each.doc_id for each in findings if each.doc_id is not None]
        if not doc_ids:
            return
        if self._listing is None:
            ask_for_rewrite(self._target, self._database, permit, doc_ids)
            return
        rewrites = Rewrites(self._target, self._database, permit, findings)
        # A change that has come since the second look knows better, and now writes every table.
        queued = set(self._database.column("queued_among", job=self._target.job, doc_ids=doc_ids))
        changes = []
        overtaken = []
        for doc_id in doc_ids:
            change = self._change_of(doc_id)
            if not change.deleted and rewrites.goes_back(change):
                overtaken.append(doc_id)
            elif doc_id not in queued:
                changes.append(change)
        requests = FetchRequests(self._database, self._target.job)
        for rewrite in rewrites.requests_for(changes):
            with self._database.transaction():
                requests.add(rewrite.request)
                if self._upsets_owners(rewrite):
                    restart_feed(self._database, permit, "keys")
        ask_for_rewrite(self._target, self._database, permit, overtaken)

    def _upsets_owners(self, rewrite: Rewrite) -> bool:
        if not rewrite.ranks_anew:
            return False
        answers = [self._answers[doc_id] for doc_id in rewrite.request.doc_ids]
        return any(may_share_key(answer.mapping) for answer in answers)
