"""Mends differences, by having their documents written again through the outbox."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import LedgerEntry
from applier.mapping.rows.mapper import BoundMapping
from applier.target import Target
from applier.writing.edits import apply_edits
from applier.writing.owners import ReleasedKey, settle_owners
from applier.writing.preview import as_claimed
from outbox.changes import Change, goes_back
from outbox.common.errors import DocumentError
from outbox.database import Database
from outbox.differences import Subject
from outbox.guard import Permit
from outbox.ids import escape_key, unescape_key
from outbox.jobs import job_state
from outbox.naming import BY_DATABASE_AND_ID
from outbox.plans import Effect
from outbox.requests import FetchRequest, FetchRequests, RequestReason, Wanted
from outbox.rereading import RereadReason, restart_feed
from relay.interface import Listing
from rowcast.plans.departures import Departures
from rowcast.verify.chunks import IDS_PER_LOOK_UP, chunked, chunked_by_bytes
from rowcast.verify.findings import Finding
from rowcast.verify.stray_rows import key_from_text

# What a command says of each reason for which its repair has the feed read again.
REWOUND: dict[RereadReason, str] = {
    "replica": (
        "The source has several replicas, and the one that answered may be behind. The relay will "
        "read the feed again from the start, so that no later revision is missed."
    ),
    "keys": (
        "Some of these documents may share a key with others. The relay will read the feed again "
        "from the start, so that each such row shows the document that changed last."
    ),
}


# The plan


def effects_of_deleting(
    target: Target, bound: BoundMappings, extras: Iterable[Subject]
) -> list[Effect]:
    """For documents, and rows of no document, that the target should not have."""
    departures = Departures(target, bound)
    for some in chunked(extras):
        departures.add_documents([each.doc_id for each in some if each.doc_id is not None])
        for each in some:
            tree = bound.mapper.trees.get(str(each.table_name))
            if tree and each.row_key:
                departures.add_row(tree, key_from_text(tree, each.row_key))
    # No release has let a script delete a tenth of a parent table without --force.
    own = departures.in_the_jobs_tables(parents_need_force=True)
    return [*own, *departures.in_the_owners_tables()]


# Writing documents again


class Rewrite(NamedTuple):
    """One request, and the changes that answer it."""

    request: FetchRequest
    changes: list[Change]

    @property
    def ranks_anew(self) -> bool:
        """Whether its documents then count as written last, whenever they really changed."""
        return self.request.reason == "repair" and self.request.sequence_ids is not None


def mapping_of(bound: BoundMappings, change: Change) -> BoundMapping | None:
    with suppress(DocumentError):
        return bound.mapper.map(as_claimed(change)).mapping
    return None


def may_share_key(mapping: BoundMapping | None) -> bool:
    """Of such documents the row shows the one that changed last, which only the feed can tell."""
    return mapping is not None and not all(tree.key_is_id for tree in mapping.trees)


class Rewrites:
    """Makes some documents out of date, and reserves a place among its changes for each.

    Create it before the source is asked for the bodies. A change that the answer misses then
    outranks it, and writes every table instead.
    """

    def __init__(
        self, target: Target, database: Database, permit: Permit, findings: Sequence[Finding]
    ) -> None:
        doc_ids = [each.doc_id for each in findings if each.doc_id is not None]
        # These need a later place than the ledger has for them.
        self._must_advance = {
            each.doc_id for each in findings if each.category in ("failed", "unwritten")
        }
        self._entries: dict[str, LedgerEntry] = {}
        for chunk in chunked(doc_ids):
            with target.engine.transaction():
                self._entries |= target.ledger.make_out_of_date(chunk)
        drawn = FetchRequests(database, permit.job).draw_sequence_ids(len(doc_ids))
        self._drawn_at = drawn.drawn_at
        self._places = dict(zip(doc_ids, drawn.sequence_ids, strict=True))

    def written_rev(self, change: Change) -> str | None:
        entry = self._entries.get(escape_key(change.doc_id))
        return entry.rev if entry else None

    def goes_back(self, change: Change) -> bool:
        return goes_back(self.written_rev(change), change.rev)

    def requests_for(self, changes: Sequence[Change]) -> list[Rewrite]:
        """A revision that is written already keeps its place, and with that any key that it owns."""
        same = [change for change in changes if self._is_written(change)]
        others = [change for change in changes if not self._is_written(change)]
        rewrites = [
            self._request("repair", same, drawn_at=None),
            self._request("repair", [each for each in others if not each.deleted], self._drawn_at),
            self._request("removal", [each for each in others if each.deleted], self._drawn_at),
        ]
        return [each for each in rewrites if each.changes]

    def _is_written(self, change: Change) -> bool:
        doc_id = escape_key(change.doc_id)
        entry = self._entries.get(doc_id)
        if entry is None or change.deleted or doc_id in self._must_advance:
            return False
        return entry.is_live and entry.rev == change.rev

    def _request(
        self, reason: RequestReason, changes: list[Change], drawn_at: datetime | None
    ) -> Rewrite:
        wanted = []
        for change in changes:
            doc_id = escape_key(change.doc_id)
            wanted.append(Wanted(doc_id, change.rev, self._places[doc_id]))
        return Rewrite(FetchRequest.of(reason, wanted, drawn_at), changes)


def remove_row(target: Target, bound: BoundMappings, permit: Permit, finding: Finding) -> None:
    """Delete a row that no document owns. It has no id, so this cannot go through the outbox."""
    tree = bound.mapper.trees[finding.tables]
    key = key_from_text(tree, str(finding.row_key))
    # A made-up document gives up the key. If a real one has taken it meanwhile, the row stays.
    nobody = LedgerEntry(
        doc_hash=bytes(16),
        epoch=0,
        sequence_id=0,
        created_at=datetime.now(UTC),
        job=permit.job,
        doc_id="",
        rev=None,
        state="deleted",
        mapping=None,
        parent_keys=None,
        digests=None,
    )
    with target.engine.transaction():
        edit = settle_owners(target.engine, tree, [ReleasedKey(nobody, key)], [])
        apply_edits(target.engine, {tree: edit}, bound.former.dependents)


class Repair:
    """A repair that someone asked for. It answers its own requests, so it needs no relay.

    A source with several replicas may answer from one that is behind. So a document that would go
    back is left alone unless `may_go_back`, and whenever a revision changes the feed is read again
    from the start, which brings the latest one as soon as a replica has it.
    """

    def __init__(
        self,
        target: Target,
        bound: BoundMappings,
        database: Database,
        listing: Listing,
        permit: Permit,
        *,
        ignore_remove: bool = False,
        may_go_back: bool = False,
    ) -> None:
        self._target = target
        self._bound = bound
        self._database = database
        self._requests = FetchRequests(database, target.job)
        self._listing = listing
        self._permit = permit
        self._has_feed = bool(job_state(database, target.job).source)
        self._keeps_removed = ignore_remove
        self._may_go_back = may_go_back or not listing.replicated
        self.left_alone = 0
        self.rewound_feed: RereadReason | None = None

    def mend(self, findings: Iterable[Finding]) -> None:
        not_at_source = set(self._database.column("not_at_source", job=self._target.job))
        for chunk in chunked(findings, IDS_PER_LOOK_UP):
            # For each document, whether the target should not have it.
            is_extra: dict[str, bool] = {}
            for each in chunk:
                if each.doc_id is None:
                    remove_row(self._target, self._bound, self._permit, each)
                    continue
                could_not_be_fetched = each.category == "failed" and each.doc_id in not_at_source
                is_extra[each.doc_id] = each.category == "extra" or could_not_be_fetched
            if is_extra:
                rewrites = Rewrites(self._target, self._database, self._permit, chunk)
                for changes in chunked_by_bytes(self._current_state(is_extra)):
                    self._answer(rewrites, changes)

    def _current_state(self, is_extra: Mapping[str, bool]) -> Iterator[Change]:
        """An extra document that the source does not know at all gets a tombstone."""
        unknown = {doc_id for doc_id in is_extra if is_extra[doc_id]}
        for change in self._listing.look_up([unescape_key(doc_id) for doc_id in is_extra]):
            if not (change.removed and self._keeps_removed):
                unknown.discard(escape_key(change.doc_id))
                yield change
        unreadable = tuple(BY_DATABASE_AND_ID.name("", name) for name in self._listing.unreadable)
        for doc_id in sorted(unknown):
            if not doc_id.startswith(unreadable):
                yield Change(unescape_key(doc_id), rev=None, deleted=True, body=None)

    def _answer(self, rewrites: Rewrites, found: Sequence[Change]) -> None:
        changes = [each for each in found if self._may_go_back or not rewrites.goes_back(each)]
        self.left_alone += len(found) - len(changes)
        requests = rewrites.requests_for(changes)
        reason: RereadReason | None = None
        if any(self._upsets_owners(each) for each in requests):
            reason = "keys"
        has_new_revisions = any(each.rev != rewrites.written_rev(each) for each in changes)
        if self._listing.replicated and has_new_revisions:
            reason = "replica"
        with self._database.transaction():
            for request, its_changes in requests:
                self._requests.answer(request, its_changes, is_all=True)
            if reason and self._has_feed:
                restart_feed(self._database, self._permit, reason)
                self.rewound_feed = reason

    def _upsets_owners(self, rewrite: Rewrite) -> bool:
        has_such_tables = not all(tree.key_is_id for tree in self._bound.mapper.trees.values())
        if not (has_such_tables and rewrite.ranks_anew):
            return False
        return any(may_share_key(mapping_of(self._bound, each)) for each in rewrite.changes)
