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
from rowcast.verify.documents import bounded, chunked
from rowcast.verify.findings import Finding

LookUp = Callable[[Sequence[str]], Iterable[Change]]

# A file, or a server with no `_all_docs`, is read through once for each look-up.
IDS_PER_LOOK_UP = 10_000
REWOUND = (
    "The source has several replicas, and the one that answered may be behind. The relay will read "
    "the feed again from the start, so that no later revision is missed."
)


def refuse_large_deletions(findings: Iterable[Finding], table_sizes: Mapping[str, int]) -> None:
    doomed = Counter(table for finding in findings for table in finding.tables.splitlines())
    if large := [
        f"{n:,} of the {table_sizes[t]:,} rows of {t}"
        for t, n in doomed.items()
        if 10 * n > table_sizes[t]
    ]:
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
        # The highest version that it has drawn, or 0.
        self.highest = 0
        self.left_alone = 0
        self.rewound_feed = False

    def mend(self, findings: Iterable[Finding]) -> None:
        not_at_source = set(self._database.column("not_at_source", job=self._target.settings.job))
        for chunk in chunked(findings, IDS_PER_LOOK_UP):
            for finding in chunk:
                if finding.row_key:
                    _remove_row(self._target, self._bound, finding.tables, finding.row_key)
            if extra := {
                f.doc_id: f.kind == "extra" or (f.kind == "failed" and f.doc_id in not_at_source)
                for f in chunk
                if f.doc_id is not None
            }:
                self._mend_documents(extra)

    def _mend_documents(self, extra: Mapping[str, bool]) -> None:
        target, database = self._target, self._database
        entries: dict[str, LedgerEntry] = {}
        # If a newer change overtakes ours, that one must write every table instead.
        for doc_ids in chunked(extra):
            with target.engine.transaction():
                locked = target.ledger.read(doc_ids, lock=True)
                target.ledger.write([entry._replace(digests=None) for entry in locked.values()])
            entries |= locked
        # Versions are drawn before the look-up, so that any change which it misses outranks them.
        drawn = database.rows("draw_versions", count=len(extra), schema=database.settings.schema)
        versions = dict(zip(extra, drawn, strict=True))
        self.highest = int(drawn[-1][0])
        for changes in bounded(self._current(extra)):
            with database.transaction():
                new_revisions = False
                for change in changes:
                    doc_id = escape_key(change.doc_id)
                    written = entries[doc_id].rev if doc_id in entries else None
                    if self._may_go_back or not _goes_back(written, change.rev):
                        self._enqueue(change, *versions[doc_id])
                        new_revisions |= written != change.rev
                    else:
                        self.left_alone += 1
                if self._replicated and new_revisions:
                    database.run("rewind", job=target.settings.job)
                    self.rewound_feed = True

    def _current(self, extra: Mapping[str, bool]) -> Iterator[Change]:
        """An extra document that the source does not know at all gets a tombstone."""
        unknown = {doc_id for doc_id, is_extra in extra.items() if is_extra}
        for change in self._look_up([*map(unescape_key, extra)]):
            unknown.discard(escape_key(change.doc_id))
            yield change
        yield from (Change(unescape_key(doc_id), None, True, None) for doc_id in sorted(unknown))

    def _enqueue(self, change: Change, version: int, created_at: datetime) -> None:
        self._database.run(
            "insert_repair",
            version=version,
            created_at=created_at,
            job=self._target.settings.job,
            doc_id=escape_key(change.doc_id),
            rev=change.rev,
            deleted=change.deleted,
            body=change.body and change.body.decode(),
            defect=change.defect and change.defect.message,
            defect_code=change.defect and change.defect.code,
        )


def _goes_back(written: str | None, current: str | None) -> bool:
    return written not in (None, current) and _generation(current) <= _generation(written)


def _generation(rev: str | None) -> int:
    number = (rev or "").partition("-")[0]
    return int(number[:18]) if number.isascii() and number.isdecimal() else 0


def _remove_row(target: Target, bound: BoundMappings, table: str, key_text: str) -> None:
    """Delete a row that no document owns. It has no id, so this cannot go through the outbox."""
    tree, engine = bound.mapper.trees[table], target.engine
    root = tree.root.table
    key = tuple(map(from_stored_json, map(root.type, root.key), msgspec.json.decode(key_text)))
    nobody = LedgerEntry(
        bytes(16), 0, 0, datetime.now(UTC), "", "", None, "deleted", None, None, None
    )
    with engine.transaction():
        apply_edits(
            engine,
            {tree: settle_owners(engine, tree, [ReleasedKey(nobody, key)], [])},
            bound.former.dependents,
        )
