"""Checks that the tables hold the documents which the ledger says are up to date.

This decides which rows are a document's own. `rows.py` compares those column by column, and
`values.py` looks for values that got into no row at all.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import msgspec

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import OWNERS, LedgerEntry
from applier.mapping.rows.mapper import Mapped, read_document
from applier.mapping.rows.trees import Tree
from applier.mapping.values.json_values import BadValue
from applier.schema.tables import Row, TreeRows
from applier.target import Target
from applier.writing.owners import key_hash, own_rows
from applier.writing.planner import recorded_keys
from applier.writing.preview import as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError
from rowcast.verify.findings import Difference
from rowcast.verify.rows import row_differences
from rowcast.verify.values import ValueCheck


class _KeyedDocument(msgspec.Struct, gc=False):
    """A document, and the key of its parent row in one tree."""

    entry: LedgerEntry
    key: Row


class _RemappedDocument(_KeyedDocument, gc=False):
    """With the rows that the mappings give it in that tree now."""

    rows: TreeRows


_Document = TypeVar("_Document", bound=_KeyedDocument)


class ContentCheck:
    """Its methods run in the caller's transaction on the target."""

    def __init__(self, target: Target, bound: BoundMappings) -> None:
        self._engine = target.engine
        self._limits = target.settings.limits
        self._mapper = bound.mapper
        self._trees = bound.mapper.trees
        self.values = ValueCheck()
        self._displaced: Counter[Tree] = Counter()

    @property
    def displaced(self) -> dict[Tree, int]:
        """For each parent table, how many documents found their row showing another, if any did."""
        return {tree: count for tree, count in self._displaced.items() if count}

    def missing_parent_rows(self, entries: Sequence[LedgerEntry]) -> Iterator[Difference]:
        """Look up each parent row that the ledger records. This also counts the `displaced`."""
        by_tree: dict[Tree, list[_KeyedDocument]] = defaultdict(list)
        for entry in entries:
            for tree, key in recorded_keys(entry, self._trees).items():
                by_tree[tree].append(_KeyedDocument(entry, key))

        for tree, documents in by_tree.items():
            self._displaced[tree] += len(documents) - len(self._key_owners(tree, documents))
            rows = self._engine.lookup(tree.root.table, [document.key for document in documents])
            for document, row in zip(documents, rows, strict=True):
                if row is None:
                    detail = f"its row in {tree.name} is gone"
                    yield Difference("missing", document.entry.doc_id, detail)

    def changed_rows(
        self, entries: Sequence[LedgerEntry], changes: Mapping[str, Change]
    ) -> list[Difference]:
        """Map each document again, and compare the rows that it gives with those in the tables."""
        differences = []
        by_tree: dict[Tree, list[_RemappedDocument]] = defaultdict(list)
        for entry in entries:
            try:
                mapped = self._mapper.map(as_claimed(changes[entry.doc_id]))
            except DocumentError as error:
                detail = f"its mapping now fails: {error}"
                differences.append(Difference("stale", entry.doc_id, detail))
                continue

            in_trees = self._in_each_tree(entry, mapped)
            if not self._has_recorded_keys(entry, mapped, in_trees):
                detail = "its mapping now gives other tables or keys"
                differences.append(Difference("stale", entry.doc_id, detail))
                continue

            lost = self._lost_value(mapped)
            if lost:
                differences.append(Difference("stale", entry.doc_id, f"no column holds {lost}"))
            for tree, document in in_trees.items():
                by_tree[tree].append(document)

        for tree, documents in by_tree.items():
            differences += self._compare_rows(tree, documents)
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
        self, tree: Tree, documents: Sequence[_RemappedDocument]
    ) -> Iterator[Difference]:
        owners = self._key_owners(tree, documents)
        expected = {owner.key: self._rows_of_its_own(tree, owner) for owner in owners}
        details = row_differences(self._engine, tree, expected)
        differing = [owner for owner in owners if owner.key in details]
        # Asked again, as another document may have taken the key while we read.
        for owner in self._key_owners(tree, differing):
            yield Difference("stale", owner.entry.doc_id, details[owner.key])

    # Where a key is not the id, several documents may have it. Its row shows only one: the owner.

    def _key_owners(self, tree: Tree, documents: Sequence[_Document]) -> Sequence[_Document]:
        """Those of the documents that own the key of their parent row."""
        if tree.key_is_id:
            return documents
        key_hashes = [(key_hash(tree.root, document.key),) for document in documents]
        owners = self._engine.lookup(OWNERS, key_hashes, ("doc_hash",))
        return [
            document
            for document, owner in zip(documents, owners, strict=True)
            if owner == (document.entry.doc_hash,)
        ]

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
