"""Checks that the tables hold the documents which the ledger says are up to date.

This decides which rows are a document's own. `rows.py` compares those column by column, and
`values.py` looks for values that got into no row at all.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

import msgspec

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import OWNERS, LedgerEntry
from applier.mapping.rows.mapper import Mapped, read_document
from applier.mapping.rows.trees import Tree
from applier.mapping.values.json_values import BadValue
from applier.proof.against_ledger import LedgerCheck
from applier.schema.tables import Row, TreeRows
from applier.target import Target
from applier.writing.owners import key_hash, own_rows
from applier.writing.planner import recorded_keys
from applier.writing.preview import as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError
from rowcast.verify.findings import Finding
from rowcast.verify.rows import row_differences
from rowcast.verify.values import ValueCheck


class _RemappedDocument(msgspec.Struct, gc=False):
    """A document, with the key and the rows that the mappings give it in one tree now."""

    entry: LedgerEntry
    key: Row
    rows: TreeRows


class ContentCheck:
    """Its methods run in the caller's transaction on the target."""

    def __init__(
        self, target: Target, bound: BoundMappings, allow_missing: Collection[str]
    ) -> None:
        self._engine = target.engine
        self._limits = target.settings.limits
        self._mapper = bound.mapper
        self._trees = bound.mapper.trees
        self._allow_missing = allow_missing
        self.values = ValueCheck()

    def changed_rows(
        self, entries: Sequence[LedgerEntry], changes: Mapping[str, Change], ledger: LedgerCheck
    ) -> list[Finding]:
        """Map each document again, and compare the rows that it gives with those in the tables."""
        differences = []
        by_tree: dict[Tree, list[_RemappedDocument]] = defaultdict(list)
        for entry in entries:
            try:
                mapped = self._mapper.map(as_claimed(changes[entry.doc_id]))
            except DocumentError as error:
                detail = f"its mapping now fails: {error}"
                differences.append(Finding("stale", entry.doc_id, detail))
                continue

            in_trees = self._in_each_tree(entry, mapped)
            if not self._has_recorded_keys(entry, mapped, in_trees):
                detail = "its mapping now gives other tables or keys"
                differences.append(Finding("stale", entry.doc_id, detail))
                continue

            lost = self._lost_value(mapped)
            if lost:
                differences.append(Finding("stale", entry.doc_id, f"no column holds {lost}"))
            for tree, document in in_trees.items():
                by_tree[tree].append(document)

        for tree, documents in by_tree.items():
            differences += self._compare_rows(tree, documents, ledger)
        return differences

    def _in_each_tree(self, entry: LedgerEntry, mapped: Mapped) -> dict[Tree, _RemappedDocument]:
        if not mapped.mapping:
            return {}
        in_trees = {}
        for mappings_tree, rows in zip(mapped.mapping.trees, mapped.rows, strict=True):
            # Several mappings may fill one table. Their documents are compared together.
            tree = self._trees[mappings_tree.name]
            parent_rows = rows.tables[tree.root.index]
            in_trees[tree] = _RemappedDocument(entry, tree.root.key_of(parent_rows[0]), rows)
        return in_trees

    def _has_recorded_keys(
        self, entry: LedgerEntry, mapped: Mapped, in_trees: Mapping[Tree, _RemappedDocument]
    ) -> bool:
        """Whether the document goes to the tables and keys that its ledger entry names."""
        # Where every key is the id, the text alone shows it, which spares decoding that.
        keys_if_ids = mapped.mapping.keys_if_ids if mapped.mapping else None
        if entry.parent_keys == (keys_if_ids or ""):
            return True
        keys = {tree: document.key for tree, document in in_trees.items()}
        return keys == recorded_keys(entry, self._trees)

    def _lost_value(self, mapped: Mapped) -> str | None:
        """The path of a value that should be in the document's rows and is not, if there is one."""
        mapping = mapped.mapping
        if not (mapping and mapping.search):
            return None
        rows_by_table = {}
        for tree, tree_rows in zip(mapping.trees, mapped.rows, strict=True):
            for branch, rows in zip(tree.branches, tree_rows.tables, strict=True):
                rows_by_table[branch.spec] = rows
        body = read_document(mapped.change, self._limits).body
        try:
            return self.values.lost_value(mapping.spec, body, rows_by_table)
        except BadValue:
            return None

    def _compare_rows(
        self, tree: Tree, documents: list[_RemappedDocument], ledger: LedgerCheck
    ) -> Iterator[Finding]:
        owners = ledger.owned(tree, documents)
        expected = {owner.key: self._rows_of_its_own(tree, owner) for owner in owners}
        details = row_differences(self._engine, tree, expected, self._allow_missing)
        differing = [owner for owner in owners if owner.key in details]
        # Asked again, as another document may have taken the key while we read.
        for owner in ledger.owned(tree, differing):
            yield Finding("stale", owner.entry.doc_id, details[owner.key])

    def _rows_of_its_own(self, tree: Tree, document: _RemappedDocument) -> TreeRows:
        """The document's rows, without the merged child rows whose key another document owns."""
        rows = document.rows
        for branch in tree.shared_key_branches:
            keys = [branch.key_of(row) for row in rows.tables[branch.index]]
            key_hashes = [(key_hash(branch, key),) for key in keys]
            found = self._engine.select(OWNERS, ("key_hash", "doc_hash"), OWNERS.key, key_hashes)
            owners: dict[bytes, bytes] = dict(found)
            rows = own_rows(branch, rows, document.entry.doc_hash, owners)
        return rows
