"""Finds documents that are missing, stale or extra, by comparing the source with the ledger.

Where the ledger says that a document is up to date, `contents.py` looks at the tables themselves.
`stray_rows.py` goes the other way, from the tables to the documents.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import LedgerEntry
from applier.mapping.rows.trees import Tree
from applier.proof.against_ledger import LedgerCheck
from applier.target import Target
from applier.writing.planner import recorded_keys
from outbox.changes import Change
from outbox.ids import escape_key
from rowcast.verify.contents import ContentCheck
from rowcast.verify.findings import Finding, Findings


class ComparisonRules(NamedTuple):
    """What counts as a difference."""

    # Whether every value is compared.
    deep: bool
    allow_missing: Collection[str] = ()
    ignore_remove: bool = False
    backfilling: bool = False
    # False for a job that was told to begin in the middle of the feed.
    expects_every_document: bool = True
    # Given at the end of a resync, which must have written every document again.
    watermark: int | None = None


class DocumentComparison:
    """Compares documents with the target, and adds each difference to the findings.

    With `lock`, a method holds the documents' ledger entries, so that no write comes in between.
    """

    def __init__(
        self, target: Target, bound: BoundMappings, findings: Findings, rules: ComparisonRules
    ) -> None:
        self._target = target
        self._bound = bound
        self._trees = bound.mapper.trees
        self._findings = findings
        self._rules = rules
        self._keeps_deleted = target.settings.processing.ignore_delete
        self.contents = ContentCheck(target, bound, rules.allow_missing)
        # For each parent table, how many documents found their row showing another.
        self.displaced: Counter[Tree] = Counter()

    # Documents that the source has listed

    def compare(self, listed: Sequence[Change], *, lock: bool = False) -> None:
        """Compare some documents, as the source has them now, with the ledger and the tables."""
        changes = {escape_key(change.doc_id): change for change in listed}
        with self._target.engine.transaction():
            entries = self._target.ledger.read(changes, lock=lock)
            self._findings.note_listed(changes, entries)
            up_to_date = self._compare_with_ledger(changes, entries)
            if self._rules.deep:
                self._compare_values(up_to_date, changes, lock=lock)
            else:
                self._look_for_rows(up_to_date, lock=lock)

    def _compare_with_ledger(
        self, changes: Mapping[str, Change], entries: Mapping[str, LedgerEntry]
    ) -> list[LedgerEntry]:
        """Returns the entries that have the source's revision, written by mappings that still hold."""
        up_to_date = []
        is_unwritten = self._unwritten_test()
        for doc_id, change in changes.items():
            entry = entries.get(doc_id)
            if change.deleted:
                if entry:
                    self._note_deleted(entry, change)
            elif entry is None or not entry.is_live:
                if entry or self._rules.expects_every_document:
                    detail = "it was never applied, or was deleted"
                    self._findings.add(Finding("missing", doc_id, detail))
            elif is_unwritten and is_unwritten(entry):
                self._findings.add(Finding("unwritten", doc_id, "it was not written again"))
            elif entry.rev != change.rev:
                detail = f"the target has revision {entry.rev}, and the source {change.rev}"
                self._findings.add(Finding("stale", doc_id, detail))
            elif self._has_outdated_mappings(entry):
                # A backfill that is under way will write it again.
                if not self._rules.backfilling:
                    detail = "other mappings wrote it, which may have given other rows"
                    self._findings.add(Finding("stale", doc_id, detail))
            else:
                up_to_date.append(entry)
        return up_to_date

    def _unwritten_test(self) -> Callable[[LedgerEntry], bool] | None:
        watermark = self._rules.watermark
        binding = self._target.ledger.binding() if watermark is not None else None
        if binding is None:
            return None
        return lambda entry: entry.is_out_of_date(watermark, binding.epoch)

    def _compare_values(
        self, entries: Sequence[LedgerEntry], changes: Mapping[str, Change], *, lock: bool
    ) -> None:
        # The rows of a corrected body differ from the source on purpose.
        corrected = [entry for entry in entries if entry.caveat == "corrected"]
        faithful = [entry for entry in entries if entry.caveat != "corrected"]
        changed = self.contents.changed_rows(faithful, changes, self._ledger_check(lock=lock))
        self._look_for_rows(corrected, lock=lock)
        # Comparing its rows has shown a parent to be there, unless another document has its key.
        may_share_keys = not all(tree.key_is_id for tree in self._trees.values())
        if changed or may_share_keys:
            # These go first, as only a document's first difference is kept.
            self._look_for_rows(faithful, lock=lock, only_parents=True)
        self._findings.add_all(each._replace(certain=lock) for each in changed)

    def _look_for_rows(
        self, entries: Sequence[LedgerEntry], *, lock: bool, only_parents: bool = False
    ) -> None:
        check = self._ledger_check(lock=lock)
        for seen in check.observe(entries):
            is_lost_parent = seen.kind == "missing" and seen.table in self._trees
            if is_lost_parent:
                self._findings.add(Finding("missing", seen.entry.doc_id, seen.detail, certain=lock))
            elif seen.kind and not only_parents:
                self._findings.add(Finding("stale", seen.entry.doc_id, seen.detail, certain=lock))
        self.displaced += check.displaced

    def _ledger_check(self, *, lock: bool) -> LedgerCheck:
        return LedgerCheck(self._target.engine, self._bound, self._rules.allow_missing, lock=lock)

    def _has_outdated_mappings(self, entry: LedgerEntry) -> bool:
        versions = self._bound.versions
        if not versions.stored:
            return False
        return versions.is_outdated(entry.mappings_version, entry.mapping, entry.unmapped)

    # With no source

    def compare_with_ledger_only(self, doc_ids: Sequence[str], *, lock: bool = False) -> None:
        with self._target.engine.transaction():
            entries = self._target.ledger.read(doc_ids, lock=lock).values()
            written = [entry for entry in entries if entry.state == "written"]
            current = [entry for entry in written if not self._has_outdated_mappings(entry)]
            self._look_for_rows(current, lock=lock)

    # Documents that the source no longer has

    def compare_unknown(self, doc_ids: Sequence[str]) -> None:
        """For ids that the source was asked for, and has no trace of."""
        self._findings.note_unknown(doc_ids)
        with self._target.engine.transaction():
            self._note_not_at_source(self._target.ledger.read(doc_ids).values())

    def find_unlisted(self, entries: Sequence[LedgerEntry]) -> None:
        """Find those that have rows, and that the source did not list."""
        with_rows = [entry for entry in entries if entry.parent_keys]
        listed = self._findings.listed_parent_keys([entry.doc_id for entry in with_rows])
        with self._target.engine.transaction():
            self._note_not_at_source(entry for entry in with_rows if entry.doc_id not in listed)

    def _note_not_at_source(self, entries: Iterable[LedgerEntry]) -> None:
        for entry in entries:
            self._note_if_extra(entry, "the source does not have it")

    def _note_deleted(self, entry: LedgerEntry, change: Change) -> None:
        if not change.removed:
            self._note_if_extra(entry, "it is deleted at the source")
        elif not self._rules.ignore_remove:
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
        self._findings.add(Finding("extra", entry.doc_id, detail, "\n".join(deleted_from)))

    def _trees_written(self, entry: LedgerEntry) -> list[Tree]:
        """Where the entry's own version of the mappings put its rows."""
        trees = self._trees
        if self._has_outdated_mappings(entry):
            trees = trees | self._bound.former.trees(entry.mappings_version)
        return list(recorded_keys(entry, trees))


def _ignores_deletes(tree: Tree) -> bool:
    return all(branch.spec.on_delete == "ignore" for branch in tree.branches)
