"""Compares each document with its ledger entry, to find what must change in the tables."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

import msgspec

from applier.edits import EVERY_TABLE, TreeEdit, Write
from applier.engines.engine import Engine
from applier.ledger.owners import settle_owners
from applier.ledger.tables import Entry, hashed
from applier.mapping.convert import revive
from applier.mapping.mapper import Mapped, Mapper
from applier.mapping.tables import Row
from applier.mapping.trees import DIGEST_BYTES, Tree
from applier.mapping.values import BadValue
from outbox.ids import unescape_key


def entry_for(mapped: Mapped, job: str, epoch: int, *, ignore_delete: bool) -> Entry:
    change, mapping = mapped.change, mapped.mapping
    head = (
        hashed(job, change.doc_id),
        epoch,
        change.version,
        change.created_at,
        job,
        change.doc_id,
        change.rev,
    )
    if mapping is None:
        state = "skipped" if not change.deleted else "kept" if ignore_delete else "deleted"
        return Entry(*head, state, None, None, None)
    keys, digests = {}, []
    for tree, rows in zip(mapping.trees, mapped.rows, strict=True):
        keys[tree.name] = None if tree.key_is_id else tree.root.key_of(rows[0][0])
        digests += [branch.digest(rows[branch.index]) for branch in tree.branches]
    return Entry(
        *head, "written", mapping.spec.name, msgspec.json.encode(keys).decode(), b"".join(digests)
    )


def recorded_keys(entry: Entry, trees: Mapping[str, Tree]) -> dict[Tree, Row]:
    """Where the document has rows, in tables that are still mapped, and by a key that still fits."""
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
                keys[tree] = tuple(map(revive, map(table.type, table.key), values))
    return keys


class Plan:
    def __init__(self, mapper: Mapper, *, skip_unchanged: bool) -> None:
        self._trees = mapper.trees
        self._skip_unchanged = skip_unchanged
        self._released: dict[Tree, list[tuple[Entry, Row]]] = defaultdict(list)
        self._taken: dict[Tree, list[tuple[Entry, Write]]] = defaultdict(list)

    def add(self, mapped: Mapped, entry: Entry, previous: Entry | None) -> None:
        former = recorded_keys(previous, self._trees) if previous else {}
        if entry.state == "deleted" and not (previous and previous.parent_keys):
            # Another tool may have filled the tables.
            doc_id = unescape_key(entry.doc_id)
            by_id = ((t, t.key_from_id(doc_id)) for t in self._trees.values() if t.keyed_on_id)
            former = {tree: key for tree, key in by_id if key}
        known = (
            previous.digests
            if previous and self._skip_unchanged and not mapped.change.rewrite
            else None
        )
        offset = 0
        for own_tree, rows in zip(
            mapped.mapping.trees if mapped.mapping else (), mapped.rows, strict=True
        ):
            tree = self._trees[own_tree.name]
            write = Write(tree.root.key_of(rows[0][0]), rows)
            end = offset + DIGEST_BYTES * len(rows)
            if former and former.get(tree) == write.key:
                del former[tree]
                if known and entry.digests:
                    write.dirty = _dirty_tables(tree, known[offset:end], entry.digests[offset:end])
            self._taken[tree].append((entry, write))
            offset = end
        for tree, key in former.items():
            self._released[tree].append((entry, key))

    def edits(self, engine: Engine | None) -> dict[Tree, TreeEdit]:
        """Without an engine, as if no other document had any of the keys."""
        edits = {}
        for tree in self._trees.values():
            released, taken = self._released[tree], self._taken[tree]
            if not released and not taken:
                continue
            if engine and tree.shared_keys:
                edit = settle_owners(engine, tree, released, taken)
            else:
                edit = TreeEdit([key for _, key in released], [write for _, write in taken])
            partial = [write for write in edit.writes if write.dirty != EVERY_TABLE]
            if engine and partial:
                found = engine.lookup(tree.root.table, [write.key for write in partial])
                for write, row in zip(partial, found, strict=True):
                    if row is None:
                        write.dirty = EVERY_TABLE
            edits[tree] = edit
        return edits


def _dirty_tables(tree: Tree, old: bytes, new: bytes) -> int:
    dirty = 0
    for branch in reversed(tree.branches):
        at = branch.index * DIGEST_BYTES
        if old[at : at + DIGEST_BYTES] != new[at : at + DIGEST_BYTES]:
            dirty |= 1 << branch.index
        # Only writing a parent tells us its generated key.
        if branch.parent and branch.generated_link and dirty >> branch.index & 1:
            dirty |= 1 << branch.parent.index
    for branch in tree.branches:
        parent = branch.parent
        # Rows go with a parent that is deleted, and must follow one whose key may be new.
        if parent and parent.parent and (not parent.spec.merge or branch.generated_link):
            dirty |= (dirty >> parent.index & 1) << branch.index
    return EVERY_TABLE if dirty == (1 << len(tree.branches)) - 1 else dirty
