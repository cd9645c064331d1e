"""Finds documents that are missing, stale or extra, by comparing the source with the ledger.

Where the ledger says that a document is up to date, `contents.py` looks at the tables themselves.
`stray_rows.py` goes the other way, from the tables to the documents.
"""

from collections.abc import Iterable, Mapping, Sequence

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import LEDGER, LIVE_STATES, LedgerEntry
from applier.mapping.rows.trees import Tree
from applier.target import Target
from applier.writing.planner import recorded_keys
from outbox.changes import Change
from outbox.ids import escape_key
from rowcast.verify.chunks import chunked
from rowcast.verify.contents import ContentCheck
from rowcast.verify.findings import Difference, Findings


class DocumentComparison:
    """Compares documents with the target, and adds each difference to the findings."""

    def __init__(
        self,
        target: Target,
        bound: BoundMappings,
        findings: Findings,
        *,
        deep: bool,
        ignore_remove: bool,
        backfilling: bool,
    ) -> None:
        self._target = target
        self._bound = bound
        self._trees = bound.mapper.trees
        self._findings = findings
        self._deep = deep
        self._keeps_deleted = target.settings.processing.ignore_delete
        self._keeps_removed = ignore_remove
        self._backfilling = backfilling
        self.contents = ContentCheck(target, bound)

    # Documents that the source has listed

    def compare(self, listed: Sequence[Change]) -> None:
        """Compare some documents, as the source has them now, with the ledger and the tables."""
        changes = {escape_key(change.doc_id): change for change in listed}
        with self._target.engine.transaction():
            entries = self._target.ledger.read(changes)
            self._findings.note_listed(changes, entries)
            up_to_date = self._compare_with_ledger(changes, entries)
            self._compare_with_tables(changes, up_to_date)

    def _compare_with_ledger(
        self, changes: Mapping[str, Change], entries: Mapping[str, LedgerEntry]
    ) -> list[LedgerEntry]:
        """Returns the entries that have the source's revision, written by mappings that still hold."""
        up_to_date = []
        for doc_id, change in changes.items():
            entry = entries.get(doc_id)
            if change.deleted:
                if entry:
                    self._note_deleted(entry, change)
            elif entry is None or entry.state not in LIVE_STATES:
                detail = "it was never applied, or was deleted"
                self._findings.add(Difference("missing", doc_id, detail))
            elif entry.rev != change.rev:
                detail = f"the target has revision {entry.rev}, and the source {change.rev}"
                self._findings.add(Difference("stale", doc_id, detail))
            elif self._has_outdated_mappings(entry):
                # A backfill that is under way will write it again.
                if not self._backfilling:
                    detail = "other mappings wrote it, which may have given other rows"
                    self._findings.add(Difference("stale", doc_id, detail))
            else:
                up_to_date.append(entry)
        return up_to_date

    def _compare_with_tables(
        self, changes: Mapping[str, Change], entries: Sequence[LedgerEntry]
    ) -> None:
        if not self._deep:
            self._findings.add_all(self.contents.missing_parent_rows(entries))
            return
        changed = self.contents.changed_rows(entries, changes)
        # Comparing its rows has shown a parent to be there, unless another document has its key.
        may_share_keys = not all(tree.key_is_id for tree in self._trees.values())
        if changed or may_share_keys:
            # These go first, as only a document's first difference is kept.
            self._findings.add_all(self.contents.missing_parent_rows(entries))
        self._findings.add_all(changed)

    def _has_outdated_mappings(self, entry: LedgerEntry) -> bool:
        versions = self._bound.versions
        if not versions.stored:
            return False
        return versions.is_outdated(entry.mappings_version, entry.mapping, entry.unmapped)

    # Documents that the source no longer has

    def compare_unknown(self, doc_ids: Sequence[str]) -> None:
        """For ids that the source was asked for, and has no trace of."""
        self._findings.note_unknown(doc_ids)
        self._note_not_at_source(doc_ids)

    def find_unlisted(self, scanner: Target) -> None:
        """Find documents that have rows, and that the source did not list.

        `scanner` is a second connection, which streams the ledger while the first looks things up.
        """
        of_this_job = {"job": self._target.settings.job}
        columns = ("doc_id", "parent_keys")
        with scanner.engine.transaction():
            for rows in chunked(scanner.engine.scan(LEDGER, columns, of_this_job)):
                with_rows = [doc_id for doc_id, parent_keys in rows if parent_keys]
                listed = self._findings.listed_parent_keys(with_rows)
                unlisted = set(with_rows).difference(listed)
                if unlisted:
                    self._note_not_at_source(unlisted)

    def _note_not_at_source(self, doc_ids: Iterable[str]) -> None:
        with self._target.engine.transaction():
            for entry in self._target.ledger.read(doc_ids).values():
                self._note_if_extra(entry, "the source does not have it")

    def _note_deleted(self, entry: LedgerEntry, change: Change) -> None:
        if not change.removed:
            self._note_if_extra(entry, "it is deleted at the source")
        elif not self._keeps_removed:
            detail = "it is deleted, or outside the channels that the job can read"
            self._note_if_extra(entry, detail)

    def _note_if_extra(self, entry: LedgerEntry, detail: str) -> None:
        """A document that is gone from the source is extra if deleting it would change a table."""
        trees = self._trees_written(entry)
        if self._keeps_deleted or all(_ignores_deletes(tree) for tree in trees):
            return
        deleted_from = [
            tree.name
            for tree in trees
            if tree.root.spec.on_delete == "delete" and tree.name in self._trees
        ]
        self._findings.add(Difference("extra", entry.doc_id, detail, "\n".join(deleted_from)))

    def _trees_written(self, entry: LedgerEntry) -> list[Tree]:
        """Where the entry's own version of the mappings put its rows."""
        trees = self._trees
        if self._has_outdated_mappings(entry):
            trees = trees | self._bound.former.trees(entry.mappings_version)
        return list(recorded_keys(entry, trees))


def _ignores_deletes(tree: Tree) -> bool:
    return all(branch.spec.on_delete == "ignore" for branch in tree.branches)
