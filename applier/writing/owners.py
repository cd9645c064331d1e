"""Decides which document a row belongs to, where the table's key is not the document id.

If two documents have the same key, the row shows the one written last: its owner. Delete that one,
and the row shows the other again. To allow this, each such document's rows are also kept in the
table `rowcast_contenders`.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import msgspec

from applier.engines.engine import Engine
from applier.ledger.schema import (
    CONTENDERS,
    LEDGER,
    OWNERS,
    LedgerEntry,
    Owner,
    hashed,
    lock_or_insert,
)
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.trees import Tree
from applier.mapping.values.convert import from_stored_json
from applier.mapping.values.json_values import EXACT, BadValue
from applier.schema.tables import Row, TreeRows, as_lines
from applier.writing.edits import EVERY_TABLE, TreeEdit, Write


class ReleasedKey(msgspec.Struct, gc=False):
    """A parent row's key that a document no longer has."""

    entry: LedgerEntry
    key: Row


class TakenKey(msgspec.Struct, gc=False):
    """A document's rows, under the key that it has now."""

    entry: LedgerEntry
    write: Write


@dataclass
class _Contest:
    """What one transaction does to one key."""

    key: Row
    # Inserting this locks a key that has no owner yet.
    proposed: Owner
    # The hashes of the documents that give it up.
    leavers: set[bytes] = field(default_factory=set)
    takers: dict[Owner, Write] = field(default_factory=dict)
    # Its owner until now.
    owner: Owner | None = None

    @property
    def owner_leaves(self) -> bool:
        return self.owner is not None and self.owner.doc_hash in self.leavers


def key_hash(branch: Branch, key: Row) -> bytes:
    plain = [value.normalize(EXACT) if isinstance(value, Decimal) else value for value in key]
    return hashed(branch.spec.ledger_name, msgspec.json.encode(plain).decode())


def settle_owners(
    engine: Engine,
    tree: Tree,
    released: Sequence[ReleasedKey],
    taken: Sequence[TakenKey],
    *,
    restore: bool = True,
) -> TreeEdit:
    """Update the owners of the keys that documents have given up or taken, and return the edit.

    With `restore` false, a row whose owner has left is deleted even if another document has its key.
    """
    contests = _contests(tree, released, taken)
    for owner in _lock_owners(engine, [contest.proposed for contest in contests.values()]):
        contests[owner.key_hash].owner = owner
    if _hands_over(tree):
        _update_contenders(engine, tree, contests)

    edit = TreeEdit()
    new_owners = []
    vacated = []
    for hashed_key, contest in sorted(contests.items()):
        winner, write = _winner(engine, tree, contest, restore=restore)
        if winner is None:
            edit.removals.append(contest.key)
            vacated.append((hashed_key,))
        elif write is None:
            # The owner keeps the key, even if deleted: the mapping says what becomes of its row.
            if contest.owner_leaves:
                edit.removals.append(contest.key)
        else:
            if contest.owner is None or contest.owner.doc_hash != winner.doc_hash:
                write.dirty = EVERY_TABLE
            if winner not in contest.takers:
                edit.restores = True
            edit.writes.append(write)
            new_owners.append(winner)
    engine.upsert(OWNERS, new_owners)
    engine.delete(OWNERS, OWNERS.key, vacated)
    return edit


def _hands_over(tree: Tree) -> bool:
    """If a deleted document's row is kept, the document also keeps the key."""
    return tree.root.spec.on_delete == "delete"


def _contests(
    tree: Tree, released: Sequence[ReleasedKey], taken: Sequence[TakenKey]
) -> dict[bytes, _Contest]:
    """By the hash of their key."""
    contests: dict[bytes, _Contest] = {}

    def enter(entry: LedgerEntry, key: Row) -> _Contest:
        proposed = entry.as_owner_of(key_hash(tree.root, key))
        contest = contests.setdefault(proposed.key_hash, _Contest(key, proposed))
        contest.proposed = proposed
        return contest

    for leaver in released:
        enter(leaver.entry, leaver.key).leavers.add(leaver.entry.doc_hash)
    for taker in taken:
        contest = enter(taker.entry, taker.write.key)
        contest.takers[contest.proposed] = taker.write
    return contests


def _lock_owners(engine: Engine, proposed: Sequence[Owner]) -> list[Owner]:
    """Returns the owners that were there. The keys that had none now have the proposed one."""
    return [Owner._make(row) for row in lock_or_insert(engine, OWNERS, proposed)]


def _winner(
    engine: Engine, tree: Tree, contest: _Contest, *, restore: bool
) -> tuple[Owner | None, Write | None]:
    """The key's next owner if it has one, and its rows unless the table has those already."""
    for candidate in sorted(_candidates(engine, tree, contest), key=_rank, reverse=True):
        if candidate in contest.takers:
            return candidate, contest.takers[candidate]
        if candidate == contest.owner:
            return candidate, None
        # A contender that other mappings wrote cannot be restored, so the next one is tried.
        write = _restored(engine, tree, candidate) if restore else None
        if write:
            return candidate, write
    return None, None


def _candidates(engine: Engine, tree: Tree, contest: _Contest) -> list[Owner]:
    if contest.owner_leaves and _hands_over(tree):
        rows = engine.select(CONTENDERS, OWNERS.columns, OWNERS.key, [(contest.proposed.key_hash,)])
        return [Owner._make(row) for row in rows]
    candidates = list(contest.takers)
    owner = contest.owner
    if owner and all(taker.doc_hash != owner.doc_hash for taker in candidates):
        candidates.append(owner)
    return candidates


def _rank(owner: Owner) -> tuple[int, int]:
    return owner.epoch, owner.sequence_id


# The contenders' rows, kept as JSON


def _update_contenders(engine: Engine, tree: Tree, contests: Mapping[bytes, _Contest]) -> None:
    left: list[Row] = []
    joined: list[Row] = []
    for hashed_key, contest in contests.items():
        left += [(hashed_key, doc_hash) for doc_hash in contest.leavers]
        joined += [(*taker, _packed(tree, write.rows)) for taker, write in contest.takers.items()]
    engine.delete(CONTENDERS, CONTENDERS.key, left)
    engine.upsert(CONTENDERS, joined)


def _layout(tree: Tree) -> str:
    return b"".join(branch.layout_hash for branch in tree.branches).hex()


def _packed(tree: Tree, rows: TreeRows) -> str:
    return msgspec.json.encode([_layout(tree), rows.tables]).decode()


def _restored(engine: Engine, tree: Tree, contender: Owner) -> Write | None:
    """A contender's rows, unless the mapping or the tables have changed so that they do not fit."""
    key = (contender.key_hash, contender.doc_hash)
    ((packed,),) = engine.select(CONTENDERS, ("tree",), CONTENDERS.key, [key])
    layout, packed_tables = msgspec.json.decode(packed)
    if layout != _layout(tree):
        return None
    try:
        tables = [
            _unpacked(branch, rows)
            for branch, rows in zip(tree.branches, packed_tables, strict=True)
        ]
    except BadValue:
        return None
    return Write(tree.root.key_of(tables[0][0]), _tree_rows(tables))


def _unpacked(branch: Branch, rows: list[list[Any]]) -> list[Row]:
    types = [branch.table.type(column) for column in branch.table.columns]
    # A generated link holds the number of the parent's row, which is no value of its column.
    kept = len(branch.spec.link) if branch.generated_link else 0
    return [(*row[:kept], *map(from_stored_json, types[kept:], row[kept:])) for row in rows]


def _tree_rows(tables: list[list[Row]], digests: bytes = b"") -> TreeRows:
    return TreeRows(tables, [as_lines(rows) for rows in tables], digests)


# Merged child tables, whose keys can be shared too


def fence_merged_rows(engine: Engine, branch: Branch, taken: Sequence[TakenKey]) -> None:
    """Remove from the writes each merged row whose key a newer document has written."""
    newest: dict[bytes, Owner] = {}
    for taker in sorted(taken, key=lambda taker: taker.entry.sequence_id):
        for row in taker.write.rows.tables[branch.index]:
            hashed_key = key_hash(branch, branch.key_of(row))
            newest[hashed_key] = taker.entry.as_owner_of(hashed_key)
    new_owners = []
    for owner in _lock_owners(engine, list(newest.values())):
        challenger = newest[owner.key_hash]
        if _rank(challenger) > _rank(owner):
            new_owners.append(challenger)
        else:
            newest[owner.key_hash] = owner
    engine.upsert(OWNERS, new_owners)
    holders = {hashed_key: owner.doc_hash for hashed_key, owner in newest.items()}
    for taker in taken:
        taker.write.rows = own_rows(branch, taker.write.rows, taker.entry.doc_hash, holders)
        taker.write.dirty |= 1 << branch.index


def own_rows(
    branch: Branch, rows: TreeRows, doc_hash: bytes, holders: Mapping[bytes, bytes]
) -> TreeRows:
    """The document's rows, without those in `branch` whose key another document owns."""
    tables = list(rows.tables)
    tables[branch.index] = [
        row
        for row in tables[branch.index]
        if holders.get(key_hash(branch, branch.key_of(row)), doc_hash) == doc_hash
    ]
    return _tree_rows(tables, rows.digests)


# Keys that an earlier version of the mappings gave


def release_former_keys(
    engine: Engine, former: Tree, current: Tree | None, released: Sequence[ReleasedKey]
) -> TreeEdit:
    """The edit that deletes the rows which documents had under a former key.

    `current` is the same table as it is keyed now, if a mapping still fills it. A row there that
    another document has written since is spared.
    """
    if former.key_is_id:
        edit = TreeEdit([each.key for each in released])
    else:
        edit = settle_owners(engine, former, released, [], restore=False)
    if current is None or not edit.removals:
        return edit
    leavers = {(each.entry.doc_hash, each.key) for each in released}
    current_keys = _current_keys(engine, former, current, edit.removals)
    holders = _holders(engine, current, released[0].entry.job, list(current_keys.values()))
    spared = set()
    for former_key, holder in zip(current_keys, holders, strict=True):
        if holder and (holder, former_key) not in leavers:
            spared.add(former_key)
    edit.removals = [key for key in edit.removals if key not in spared]
    return edit


def _current_keys(
    engine: Engine, former: Tree, current: Tree, keys: Sequence[Row]
) -> dict[Row, Row]:
    """For each former key, the key that its row has now, if it has one."""
    old, new = former.root.table.key, current.root.table.key
    rows = engine.select(current.root.table, old + new, old, keys)
    return {row[: len(old)]: row[len(old) :] for row in rows if None not in row}


def _holders(engine: Engine, tree: Tree, job: str, keys: Sequence[Row]) -> list[bytes | None]:
    """For each key, the hash of the document whose row it is by the current mappings."""
    if not tree.key_is_id:
        key_hashes = [key_hash(tree.root, key) for key in keys]
        wanted = [(each,) for each in key_hashes]
        rows = engine.select(OWNERS, ("key_hash", "doc_hash"), OWNERS.key, wanted)
        owners = {hashed_key: doc_hash for hashed_key, doc_hash in rows}  # noqa: C416
        return [owners.get(each) for each in key_hashes]
    doc_hashes = [hashed(job, tree.id_from_key(key)) for key in keys]
    wanted = sorted((each,) for each in doc_hashes)
    keyed_by_id = set()
    for doc_hash, parent_keys in engine.select(
        LEDGER, ("doc_hash", "parent_keys"), LEDGER.key, wanted, lock=True
    ):
        recorded = json.loads(parent_keys or "{}")
        if tree.ledger_name in recorded and recorded[tree.ledger_name] is None:
            keyed_by_id.add(doc_hash)
    return [each if each in keyed_by_id else None for each in doc_hashes]
