"""Compares each document with its ledger entry, to find what must change in the tables."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache

import msgspec

from applier.engines.engine import Engine
from applier.ledger.schema import Entry, hashed
from applier.mapping.rows.branches import DIGEST_BYTES
from applier.mapping.rows.mapper import Mapped, Mapper
from applier.mapping.rows.trees import Tree
from applier.mapping.values.convert import from_stored_json
from applier.mapping.values.json_values import BadValue
from applier.schema.tables import Row, TreeRows
from applier.writing.edits import EVERY_TABLE, TreeEdit, Write
from applier.writing.owners import fence_merged_rows, settle_owners
from outbox.ids import unescape_key


def entry_for(mapped: Mapped, job: str, epoch: int, *, ignore_delete: bool) -> Entry:
    """The ledger entry that writing this change would leave."""
    change, mapping = mapped.change, mapped.mapping
    state, name, keys, digests = "skipped", None, None, None
    if mapping:
        state, name, digests = "written", mapping.spec.name, b""
        keys = mapping.keys_if_ids or _keys_text(mapping.trees, mapped.rows)
        for rows in mapped.rows:
            digests += rows.digests
    elif change.deleted:
        state = "kept" if ignore_delete else "deleted"
    doc_id = change.doc_id
    return Entry(
        hashed(job, doc_id),
        epoch,
        change.version,
        change.created_at,
        job,
        doc_id,
        change.rev,
        state,
        name,
        keys,
        digests,
    )


def _keys_text(trees: Sequence[Tree], rows: Sequence[TreeRows]) -> str:
    keys = {
        t.name: None if t.key_is_id else t.root.key_of(r.tables[0][0]) for t, r in zip(trees, rows)
    }
    return msgspec.json.encode(keys).decode()


def recorded_keys(entry: Entry, trees: Mapping[str, Tree]) -> dict[Tree, Row]:
    """The keys of the document's parent rows, leaving out any that the mappings no longer fit."""
    keys = {}
    for name, values in msgspec.json.decode(entry.parent_keys or "{}").items():
        if not (tree := trees.get(name)):
            continue
        table = tree.root.table
        if values is None:
            if tree.keyed_on_id and (key := tree.key_from_id(unescape_key(entry.doc_id))):
                keys[tree] = key
        elif len(values) == len(table.key):
            with suppress(BadValue):
                keys[tree] = tuple(map(from_stored_json, map(table.type, table.key), values))
    return keys


class Plan:
    """Collects the documents of one transaction, and works out the rows to delete and write."""

    def __init__(self, mapper: Mapper, *, skip_unchanged: bool) -> None:
        self._trees = mapper.trees
        self._skip_unchanged = skip_unchanged
        self._released: dict[Tree, list[tuple[Entry, Row]]] = defaultdict(list)
        self._taken: dict[Tree, list[tuple[Entry, Write]]] = defaultdict(list)

    def add(self, mapped: Mapped, entry: Entry, previous: Entry | None) -> None:
        same_keys = previous is not None and previous.parent_keys == entry.parent_keys
        former = recorded_keys(previous, self._trees) if previous and not same_keys else {}
        unknown_tombstone = entry.state == "deleted" and not (previous and previous.parent_keys)
        # Another tool or a person may have added rows that the ledger does not know, so delete by id.
        if unknown_tombstone or mapped.change.rewrite:
            doc_id = unescape_key(entry.doc_id)
            by_id = ((t, t.key_from_id(doc_id)) for t in self._trees.values() if t.keyed_on_id)
            former = {tree: key for tree, key in by_id if key} | former
        skips = self._skip_unchanged and not mapped.change.rewrite
        start = 0
        for own_tree, rows in zip(mapped.mapping.trees, mapped.rows) if mapped.mapping else ():
            tree = self._trees[own_tree.name]
            write = Write(tree.root.key_of(rows.tables[0][0]), rows, EVERY_TABLE, previous is None)
            if same_keys or (former and former.get(tree) == write.key):
                former.pop(tree, None)
                if skips and previous and previous.digests:
                    write.dirty = _dirty_tables(tree, previous.digests[start:], rows.digests)
            self._taken[tree].append((entry, write))
            start += len(rows.digests)
        for tree, key in former.items():
            self._released[tree].append((entry, key))

    def edits(self, engine: Engine | None, *, restore: bool = True) -> dict[Tree, TreeEdit]:
        """The edit for each tree. A preview has no engine, and assumes that all parent rows exist."""
        edits = {}
        for tree in self._trees.values():
            released, taken = self._released[tree], self._taken[tree]
            if not released and not taken:
                continue
            if engine and not tree.key_is_id:
                edit = settle_owners(engine, tree, released, taken, restore=restore)
            else:
                edit = TreeEdit([key for _, key in released], [write for _, write in taken])
            # Look up the parent rows: a partial write needs its row, and a plain insert needs none.
            unsure = [write for write in edit.writes if write.new or write.dirty != EVERY_TABLE]
            found = (
                engine.lookup(tree.root.table, [write.key for write in unsure])
                if engine
                else [()] * len(unsure)
            )
            may_insert = not tree.root.table.has_loose_key
            for write, row in zip(unsure, found):
                if row is None:
                    write.dirty = EVERY_TABLE
                write.new = write.new and row is None and may_insert
            if engine:
                for branch in tree.shared_key_branches:
                    fence_merged_rows(engine, branch, taken)
            edits[tree] = edit
        return edits


def _dirty_tables(tree: Tree, old: bytes, new: bytes) -> int:
    """A bit for each table that must be written, given the old and the new digests."""
    changed, bit = 0, 1
    for at in range(0, DIGEST_BYTES * len(tree.branches), DIGEST_BYTES):
        if old[at : at + DIGEST_BYTES] != new[at : at + DIGEST_BYTES]:
            changed |= bit
        bit <<= 1
    return _with_dependents(tree, changed)


@lru_cache(maxsize=256)
def _with_dependents(tree: Tree, dirty: int) -> int:
    for branch in reversed(tree.branches):
        # Only writing a parent tells us its generated key.
        if branch.parent and branch.generated_link and dirty >> branch.index & 1:
            dirty |= 1 << branch.parent.index
    for branch in tree.branches:
        parent = branch.parent
        # Rewriting a table deletes its children, or may give them new parent keys.
        if parent and parent.parent and (not parent.spec.merge or branch.generated_link):
            dirty |= (dirty >> parent.index & 1) << branch.index
    return EVERY_TABLE if dirty == (1 << len(tree.branches)) - 1 else dirty
