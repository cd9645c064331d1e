"""Mends what a verification found, through the outbox."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime

import msgspec

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import LedgerEntry
from applier.mapping.values.convert import from_stored_json
from applier.target import Target
from applier.writing.edits import apply_edits
from applier.writing.owners import ReleasedKey, settle_owners
from outbox.changes import Change
from outbox.common.errors import RowcastError
from outbox.database import Database
from outbox.ids import escape_key, unescape_key
from rowcast.verify.chunks import chunked, chunked_by_bytes
from rowcast.verify.findings import Difference

LookUp = Callable[[Sequence[str]], Iterable[Change]]

# A file, or a server with no `_all_docs`, is read through once for each look-up.
IDS_PER_LOOK_UP = 10_000
REWOUND = (
    "The source has several replicas, and the one that answered may be behind. The relay will read "
    "the feed again from the start, so that no later revision is missed."
)


class _DrawnSequenceId(msgspec.Struct, gc=False):
    """A row of the query `draw_sequence_ids`."""

    sequence_id: int
    created_at: datetime


def refuse_large_deletions(
    differences: Iterable[Difference], table_sizes: Mapping[str, int]
) -> None:
    deletions: Counter[str] = Counter()
    for difference in differences:
        for table in difference.tables.splitlines():
            deletions[table] += 1
    large = [
        f"{count:,} of the {table_sizes[table]:,} rows of {table}"
        for table, count in deletions.items()
        if 10 * count > table_sizes[table]
    ]
    if large:
        raise RowcastError(
            f"This would delete {' and '.join(large)}, which is more than a tenth. "
            "Check that the source is the right one, then run it again with --force."
        )


class Repair:
    """Puts the source's current state of each differing document into the outbox.

    A source with several replicas may answer from one that is behind. So a document that would go
    back is left alone unless `may_go_back`, and whenever a revision changes the feed is read again
    from the start, which brings the latest one as soon as a replica has it.
    """

    def __init__(
        self,
        target: Target,
        bound: BoundMappings,
        database: Database,
        look_up: LookUp,
        *,
        replicated: bool = False,
        may_go_back: bool = False,
    ) -> None:
        self._target = target
        self._bound = bound
        self._database = database
        self._look_up = look_up
        self._replicated = replicated
        self._may_go_back = may_go_back or not replicated
        # The highest that it has drawn, or 0.
        self.highest_sequence_id = 0
        self.left_alone = 0
        self.rewound_feed = False

    def mend(self, differences: Iterable[Difference]) -> None:
        not_at_source = set(self._database.column("not_at_source", job=self._target.settings.job))
        for chunk in chunked(differences, IDS_PER_LOOK_UP):
            # For each document, whether the target should not have it.
            is_extra: dict[str, bool] = {}
            for each in chunk:
                if each.row_key:
                    _remove_row(self._target, self._bound, each.tables, each.row_key)
                if each.doc_id is not None:
                    could_not_be_fetched = (
                        each.category == "failed" and each.doc_id in not_at_source
                    )
                    is_extra[each.doc_id] = each.category == "extra" or could_not_be_fetched
            if is_extra:
                self._mend_documents(is_extra)

    def _mend_documents(self, is_extra: Mapping[str, bool]) -> None:
        doc_ids = list(is_extra)
        # If a newer change overtakes ours, that one must write every table instead.
        written_revs = self._clear_digests(doc_ids)
        # These are drawn before the look-up, so that any change which it misses outranks them.
        drawn = self._draw_sequence_ids(doc_ids)
        for changes in chunked_by_bytes(self._current_state(is_extra)):
            with self._database.transaction():
                self._enqueue_all(changes, written_revs, drawn)

    def _clear_digests(self, doc_ids: Sequence[str]) -> dict[str, str | None]:
        """Returns the revision that the ledger has of each, leaving out those that it does not know."""
        ledger = self._target.ledger
        revs = {}
        for chunk in chunked(doc_ids):
            with self._target.engine.transaction():
                entries = ledger.read(chunk, lock=True)
                ledger.write([entry._replace(digests=None) for entry in entries.values()])
            revs.update({doc_id: entry.rev for doc_id, entry in entries.items()})
        return revs

    def _draw_sequence_ids(self, doc_ids: Sequence[str]) -> dict[str, _DrawnSequenceId]:
        schema = self._database.settings.schema
        drawn = self._database.fetch_all(
            _DrawnSequenceId, "draw_sequence_ids", count=len(doc_ids), schema=schema
        )
        self.highest_sequence_id = drawn[-1].sequence_id
        return dict(zip(doc_ids, drawn, strict=True))

    def _current_state(self, is_extra: Mapping[str, bool]) -> Iterator[Change]:
        """An extra document that the source does not know at all gets a tombstone."""
        unknown = {doc_id for doc_id in is_extra if is_extra[doc_id]}
        for change in self._look_up([unescape_key(doc_id) for doc_id in is_extra]):
            unknown.discard(escape_key(change.doc_id))
            yield change
        for doc_id in sorted(unknown):
            yield Change(unescape_key(doc_id), rev=None, deleted=True, body=None)

    def _enqueue_all(
        self,
        changes: Sequence[Change],
        written_revs: Mapping[str, str | None],
        drawn: Mapping[str, _DrawnSequenceId],
    ) -> None:
        has_new_revisions = False
        for change in changes:
            doc_id = escape_key(change.doc_id)
            written_rev = written_revs.get(doc_id)
            if not self._may_go_back and _goes_back(written_rev, change.rev):
                self.left_alone += 1
                continue
            self._enqueue(change, drawn[doc_id])
            if change.rev != written_rev:
                has_new_revisions = True
        if self._replicated and has_new_revisions:
            self._database.run("rewind", job=self._target.settings.job)
            self.rewound_feed = True

    def _enqueue(self, change: Change, drawn: _DrawnSequenceId) -> None:
        defect = change.defect
        self._database.run(
            "insert_repair",
            sequence_id=drawn.sequence_id,
            created_at=drawn.created_at,
            job=self._target.settings.job,
            doc_id=escape_key(change.doc_id),
            rev=change.rev,
            deleted=change.deleted,
            body=change.body.decode() if change.body else change.body,
            defect=defect.message if defect else None,
            defect_code=defect.code if defect else None,
        )


def _goes_back(written_rev: str | None, source_rev: str | None) -> bool:
    if written_rev is None or written_rev == source_rev:
        return False
    return _generation(source_rev) <= _generation(written_rev)


def _generation(rev: str | None) -> int:
    """The number that a revision starts with, or 0."""
    number, _, _ = (rev or "").partition("-")
    if number.isascii() and number.isdecimal():
        return int(number[:18])
    return 0


def _remove_row(target: Target, bound: BoundMappings, table: str, key_text: str) -> None:
    """Delete a row that no document owns. It has no id, so this cannot go through the outbox."""
    tree = bound.mapper.trees[table]
    root = tree.root.table
    key = tuple(
        from_stored_json(root.type(column), value)
        for column, value in zip(root.key, msgspec.json.decode(key_text), strict=False)
    )
    # A made-up document gives up the key. If a real one has taken it meanwhile, the row stays.
    nobody = LedgerEntry(
        doc_hash=bytes(16),
        epoch=0,
        sequence_id=0,
        created_at=datetime.now(UTC),
        job="",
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
