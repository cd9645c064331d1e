"""Compares each document with its ledger entry, to find what must change in the tables.

The entry says under which keys the document has rows, and has a digest of its rows in each table.
Rows under a key that it no longer has are removed. A table whose digest is the same is left alone.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache

import msgspec

from applier.bound_mappings import BoundMappings
from applier.engines.engine import Engine
from applier.ledger.schema import EntryState, LedgerEntry, hashed
from applier.mapping.rows.branches import DIGEST_BYTES, LAYOUT_HASH_BYTES
from applier.mapping.rows.mapper import Mapped
from applier.mapping.rows.trees import Tree
from applier.mapping.values.convert import from_stored_json
from applier.mapping.values.json_values import BadValue
from applier.schema.tables import Row, TreeRows
from applier.writing.edits import EVERY_TABLE, TreeEdit, Write
from applier.writing.owners import (
    ReleasedKey,
    TakenKey,
    fence_merged_rows,
    release_former_keys,
    settle_owners,
)
from applier.writing.presence import RecordedRows, keys_with_rows, may_lack_rows
from outbox.ids import unescape_key

_NO_DIGEST = bytes(DIGEST_BYTES)


def entry_for(
    document: Mapped, job: str, epoch: int, *, ignore_delete: bool, stamp: str | None = None
) -> LedgerEntry:
    """The ledger entry that writing this change would leave."""
    change, mapping = document.change, document.mapping
    state: EntryState = "skipped"
    mapping_name = parent_keys = digests = None
    if mapping:
        state = "written"
        mapping_name = mapping.spec.name
        parent_keys = mapping.keys_if_ids or _keys_text(mapping.trees, document.rows)
        digests = b""
        for rows in document.rows:
            digests += rows.digests
    elif change.deleted and (ignore_delete or change.backfill):
        state = "kept"
    elif change.deleted:
        state = "deleted"
    return LedgerEntry(
        hashed(job, change.doc_id),
        epoch,
        change.sequence_id,
        change.created_at,
        job,
        change.doc_id,
        change.rev,
        state,
        mapping_name,
        parent_keys,
        digests,
        stamp,
        document.unmapped,
        "corrected" if change.edited else None,
    )


def _keys_text(trees: Sequence[Tree], rows_by_tree: Sequence[TreeRows]) -> str:
    keys: dict[str, Row | None] = {}
    for tree, rows in zip(trees, rows_by_tree):
        keys[tree.ledger_name] = None if tree.key_is_id else tree.root.key_of(rows.tables[0][0])
    return msgspec.json.encode(keys).decode()


def recorded_keys(entry: LedgerEntry, trees: Mapping[str, Tree]) -> dict[Tree, Row]:
    """The keys of the document's parent rows, leaving out any that the mappings no longer fit."""
    keys = {}
    for name, values in msgspec.json.decode(entry.parent_keys or "{}").items():
        tree = _tree_in_ledger(name, trees)
        if tree is None:
            continue
        table = tree.root.table
        if values is None:
            key = tree.key_from_id(unescape_key(entry.doc_id)) if tree.keyed_on_id else None
            if key:
                keys[tree] = key
        elif len(values) == len(table.key):
            with suppress(BadValue):
                keys[tree] = tuple(
                    from_stored_json(table.type(column), value)
                    for column, value in zip(table.key, values)
                )
    return keys


def _tree_in_ledger(name: str, trees: Mapping[str, Tree]) -> Tree | None:
    tree = trees.get(name)
    if tree and tree.ledger_name == name:
        return tree
    return next((tree for tree in trees.values() if tree.ledger_name == name), None)


class EditPlanner:
    """Collects the documents of one transaction, and works out the rows to delete and write."""

    def __init__(
        self, bound: BoundMappings, *, skip_unchanged: bool, allow_missing: Collection[str] = ()
    ) -> None:
        self._bound = bound
        self._trees = bound.mapper.trees
        self._stamp = bound.versions.stamp
        self._skip_unchanged = skip_unchanged
        self._allow_missing = allow_missing
        # Those that are written for the same revision again, with the entry that they had.
        self._repeated: dict[Tree, list[TakenKey]] = defaultdict(list)
        self._released: dict[Tree, list[ReleasedKey]] = defaultdict(list)
        self._taken: dict[Tree, list[TakenKey]] = defaultdict(list)

    def add(
        self,
        document: Mapped,
        entry: LedgerEntry,
        previous: LedgerEntry | None,
        *,
        in_doubt: bool = False,
    ) -> None:
        """If its rows are `in_doubt`, the document is written whole."""
        # The usual update, for which the old keys need not even be read.
        same_keys = (
            previous is not None
            and previous.parent_keys == entry.parent_keys
            and previous.mappings_version == self._stamp
        )
        old_keys = {}
        if previous and not same_keys:
            old_keys = self._old_keys(previous)
        unknown_tombstone = entry.state == "deleted" and not (previous and previous.parent_keys)
        if unknown_tombstone or in_doubt:
            # Another tool or a person may have added rows that the ledger does not know.
            old_keys = self._keys_by_id(entry) | old_keys

        # After a loss, a document with no entry may have rows, however late it is written.
        repairs = in_doubt or (previous is None and document.change.watermark is not None)
        trees = document.mapping.trees if document.mapping else []
        # Where the tree's digests start among the entry's.
        offset = 0
        for own_tree, rows in zip(trees, document.rows):
            tree = self._trees[own_tree.name]
            key = tree.root.key_of(rows.tables[0][0])
            write = Write(key, rows, EVERY_TABLE, previous is None, repairs)
            if same_keys or (old_keys and old_keys.get(tree) == key):
                old_keys.pop(tree, None)
                if previous and self._skip_unchanged and not in_doubt:
                    write.dirty = self._dirty_tables(tree, previous, offset, rows)
                if self._allow_missing and previous and previous.has_revision_of(entry):
                    self._repeated[tree].append(TakenKey(previous, write))
            self._taken[tree].append(TakenKey(entry, write))
            offset += len(rows.digests)
        for tree, key in old_keys.items():
            self._released[tree].append(ReleasedKey(entry, key))

    def _old_keys(self, previous: LedgerEntry) -> dict[Tree, Row]:
        """Where the document has its parent rows: in today's trees, wherever those find them."""
        if previous.mappings_version == self._stamp:
            return recorded_keys(previous, self._trees)
        former_trees = self._bound.former.trees(previous.mappings_version)
        keys = {}
        for former, key in recorded_keys(previous, self._trees | former_trees).items():
            current = self._trees.get(former.name)
            if current and _finds_same_rows(current, former):
                keys[current] = key
            else:
                keys[former] = key
        return keys

    def _keys_by_id(self, entry: LedgerEntry) -> dict[Tree, Row]:
        doc_id = unescape_key(entry.doc_id)
        keys = {}
        for tree in self._trees.values():
            key = tree.key_from_id(doc_id) if tree.keyed_on_id else None
            if key:
                keys[tree] = key
        return keys

    def _dirty_tables(self, tree: Tree, previous: LedgerEntry, offset: int, rows: TreeRows) -> int:
        if not previous.digests:
            return EVERY_TABLE
        if previous.mappings_version == self._stamp:
            old_digests = previous.digests[offset:]
        else:
            altered = self._bound.versions.rewritten_since(previous.mappings_version)
            old_digests = _rearranged(tree, previous.digests, altered)
        return _with_dependents(tree, _changed_tables(tree, old_digests, rows.digests))

    def edits(self, engine: Engine, *, restore: bool) -> dict[Tree, TreeEdit]:
        """The edit for each tree. It takes and gives up shared keys as it goes."""
        edits = {}
        for tree in self._trees.values():
            released, taken = self._released[tree], self._taken[tree]
            if not released and not taken:
                continue
            if tree.key_is_id:
                edit = _plain_edit(released, taken)
            else:
                edit = settle_owners(engine, tree, released, taken, restore=restore)
            _look_for_parent_rows(engine, tree, edit.writes)
            for branch in tree.shared_key_branches:
                fence_merged_rows(engine, branch, taken)
            if self._repeated[tree]:
                self._leave_deleted_rows_out(engine, tree, edit)
            edits[tree] = edit
        for former, released in self._released.items():
            if released and former not in edits:
                current = self._trees.get(former.name)
                edits[former] = release_former_keys(engine, former, current, released)
        return edits

    def _leave_deleted_rows_out(self, engine: Engine, tree: Tree, edit: TreeEdit) -> None:
        """What the owner has deleted from a table in `allow_missing`, only a new revision restores."""
        thinned = [each for each in tree.branches if may_lack_rows(each, self._allow_missing)]
        if not thinned:
            return
        repeated = self._repeated[tree]
        present = keys_with_rows(engine, tree, [each.write.key for each in repeated])
        recorded = RecordedRows(self._bound.versions)
        for each in repeated:
            write = each.write
            if write.key not in present[tree.root]:
                # If the parent's table is not listed, the parent is restored with all its children.
                if tree.root in thinned:
                    write.dirty = 0
                continue
            for branch in thinned:
                if write.key not in present[branch] and recorded.has(each.entry, branch):
                    for table in branch.spec.with_descendants():
                        write.dirty &= ~(1 << tree.by_table[table.name].index)

    def edits_for_preview(self) -> dict[Tree, TreeEdit]:
        """With no target to ask, it assumes that no key is shared and that all parent rows exist."""
        edits = {}
        for tree in self._trees.values():
            released, taken = self._released[tree], self._taken[tree]
            for each in taken:
                each.write.new = False
            if released or taken:
                edits[tree] = _plain_edit(released, taken)
        return edits


def _finds_same_rows(current: Tree, former: Tree) -> bool:
    same_columns = current.root.table.key == former.root.table.key
    return same_columns and (former.key_is_id or not current.key_is_id)


def _plain_edit(released: Sequence[ReleasedKey], taken: Sequence[TakenKey]) -> TreeEdit:
    return TreeEdit([each.key for each in released], [each.write for each in taken])


def _look_for_parent_rows(engine: Engine, tree: Tree, writes: Sequence[Write]) -> None:
    """A partial write needs its parent row to be there, and a plain insert needs it not to be."""
    unsure = [write for write in writes if write.new or write.dirty != EVERY_TABLE]
    found = engine.lookup(tree.root.table, [write.key for write in unsure])
    may_insert = not tree.root.table.has_loose_key
    for write, row in zip(unsure, found):
        if row is None:
            write.dirty = EVERY_TABLE
        write.new = write.new and row is None and may_insert


# Digests. A set of tables is a number, with a bit for each of the tree's branches.


def _rearranged(tree: Tree, digests: bytes, altered: Collection[str]) -> bytes:
    """Digests that other mappings made, arranged for this tree, with zeros where none is valid."""
    by_layout = {
        digests[at : at + LAYOUT_HASH_BYTES]: digests[at : at + DIGEST_BYTES]
        for at in range(0, len(digests), DIGEST_BYTES)
    }
    arranged = b""
    for branch in tree.branches:
        if altered and str(branch.spec.name) in altered:
            arranged += _NO_DIGEST
        else:
            arranged += by_layout.get(branch.layout_hash, _NO_DIGEST)
    return arranged


def _changed_tables(tree: Tree, old_digests: bytes, new_digests: bytes) -> int:
    changed = 0
    bit = 1
    for at in range(0, DIGEST_BYTES * len(tree.branches), DIGEST_BYTES):
        if old_digests[at : at + DIGEST_BYTES] != new_digests[at : at + DIGEST_BYTES]:
            changed |= bit
        bit <<= 1
    return changed


@lru_cache(maxsize=256)
def _with_dependents(tree: Tree, changed: int) -> int:
    """The tables that must be written when those have changed."""
    dirty = {branch for branch in tree.branches if changed & (1 << branch.index)}
    for branch in reversed(tree.branches):
        # Only writing a parent tells us its generated key.
        if branch in dirty and branch.parent and branch.generated_link:
            dirty.add(branch.parent)
    for branch in tree.branches:
        parent = branch.parent
        if parent is None or parent is tree.root or parent not in dirty:
            continue
        # Rewriting a child table deletes its own children, or may give them new parent keys.
        if not parent.spec.merge or branch.generated_link:
            dirty.add(branch)
    if len(dirty) == len(tree.branches):
        return EVERY_TABLE
    return sum(1 << branch.index for branch in dirty)
