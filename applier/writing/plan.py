"""Compares each document with its ledger entry, to find what must change in the tables."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress

import msgspec

from applier.engines.engine import Engine
from applier.ledger.schema import LedgerEntry, hashed
from applier.mapping.rows.mapper import Mapped
from applier.mapping.rows.trees import Tree
from applier.mapping.values.convert import from_stored_json
from applier.mapping.values.json_values import BadValue
from applier.schema.tables import Row, TreeRows
from applier.target import Target
from applier.writing.digests import dirty_tables, in_order_of
from applier.writing.edits import EVERY_TABLE, TreeEdit, Write
from applier.writing.former_rows import former_edit
from applier.writing.owners import fence_merged_rows, settle_owners
from outbox.ids import unescape_key


def entry_for(
    mapped: Mapped, job: str, epoch: int, *, ignore_delete: bool, stamp: str | None = None
) -> LedgerEntry:
    """The ledger entry that writing this change would leave."""
    change, mapping = mapped.change, mapped.mapping
    state, name, keys, digests = "skipped", None, None, None
    if mapping:
        state, name, digests = "written", mapping.spec.name, b""
        keys = mapping.keys_if_ids or _keys_text(mapping.trees, mapped.rows)
        for rows in mapped.rows:
            digests += rows.digests
    elif change.deleted:
        state = "kept" if ignore_delete or change.backfill else "deleted"
    doc_id = change.doc_id
    return LedgerEntry(
        hashed(job, doc_id),
        epoch,
        change.sequence_id,
        change.created_at,
        job,
        doc_id,
        change.rev,
        state,
        name,
        keys,
        digests,
        stamp,
        mapped.unmapped,
    )


def _keys_text(trees: Sequence[Tree], rows: Sequence[TreeRows]) -> str:
    keys = {
        t.name: None if t.key_is_id else t.root.key_of(r.tables[0][0]) for t, r in zip(trees, rows)
    }
    return msgspec.json.encode(keys).decode()


def recorded_keys(entry: LedgerEntry, trees: Mapping[str, Tree]) -> dict[Tree, Row]:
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

    def __init__(self, target: Target, *, skip_unchanged: bool) -> None:
        self._trees = target.mapper.trees
        self._history, self._former = target.history, target.former
        self._stamp = target.history.stamp
        self._skip_unchanged = skip_unchanged
        self._released: dict[Tree, list[tuple[LedgerEntry, Row]]] = defaultdict(list)
        self._taken: dict[Tree, list[tuple[LedgerEntry, Write]]] = defaultdict(list)

    def add(self, mapped: Mapped, entry: LedgerEntry, previous: LedgerEntry | None) -> None:
        same_keys = previous is not None and previous.parent_keys == entry.parent_keys
        known = previous.digests if previous else None
        by_another_version = previous and previous.mappings_version != self._stamp
        if previous and by_another_version:
            same_keys, former = False, self._former_keys(previous)
        else:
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
            write.repairs = mapped.change.rewrite
            if same_keys or (former and former.get(tree) == write.key):
                former.pop(tree, None)
                if skips and previous and known:
                    old = known[start:]
                    if by_another_version:
                        rewritten = self._history.rewritten_since(previous.mappings_version)
                        old = in_order_of(tree, known, rewritten)
                    write.dirty = dirty_tables(tree, old, rows.digests)
            self._taken[tree].append((entry, write))
            start += len(rows.digests)
        for tree, key in former.items():
            self._released[tree].append((entry, key))

    def _former_keys(self, previous: LedgerEntry) -> dict[Tree, Row]:
        """The rows that another version gave a document: in today's trees where those find them."""
        trees = self._former.trees(previous.mappings_version)
        keys = {}
        for former, key in recorded_keys(previous, self._trees | trees).items():
            now = self._trees.get(former.name)
            finds_it = (
                now
                and now.root.table.key == former.root.table.key
                and (former.key_is_id or not now.key_is_id)
            )
            keys[now if now and finds_it else former] = key
        return keys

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
        for tree, released in self._released.items():
            if engine and released and tree not in edits:
                edits[tree] = former_edit(engine, tree, self._trees.get(tree.name), released)
        return edits
