"""Keys other than the document id, which documents can share or hand over.

A key's row belongs to the newest live document that has the key. So that this holds in any order
of writes, each document's rows are kept as a contender, and return if the owner lets go.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal

import msgspec

from applier.engines.engine import Engine
from applier.ledger.schema import CONTENDERS, OWNERS, Entry, Owner, hashed, lock_or_insert
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.trees import Tree
from applier.mapping.values.convert import revive
from applier.mapping.values.json_values import EXACT, BadValue
from applier.schema.tables import Row, TreeRows, as_lines
from applier.writing.edits import EVERY_TABLE, TreeEdit, Write


def key_hash(branch: Branch, key: Row) -> bytes:
    plain = [value.normalize(EXACT) if isinstance(value, Decimal) else value for value in key]
    return hashed(str(branch.spec.name), msgspec.json.encode(plain).decode())


def settle_owners(
    engine: Engine,
    tree: Tree,
    released: Sequence[tuple[Entry, Row]],
    taken: Sequence[tuple[Entry, Write]],
    *,
    restore: bool = True,
) -> TreeEdit:
    """What to do to the tree, once these documents have let go of their keys or taken them."""
    leavers: dict[bytes, set[bytes]] = defaultdict(set)
    bids: dict[bytes, dict[Owner, Write]] = defaultdict(dict)
    keys: dict[bytes, Row] = {}
    proposed: dict[bytes, Owner] = {}
    for entry, key in released:
        slot = key_hash(tree.root, key)
        keys[slot], proposed[slot] = key, Owner(slot, *entry[:4])
        leavers[slot].add(entry.doc_hash)
    for entry, write in taken:
        slot = key_hash(tree.root, write.key)
        proposed[slot] = Owner(slot, *entry[:4])
        bids[slot][proposed[slot]] = write
    owners = {
        row[0]: Owner._make(row) for row in lock_or_insert(engine, OWNERS, [*proposed.values()])
    }

    # Where a deleted document's row stays, so does its hold on the key.
    hands_over = tree.root.spec.on_delete == "delete"
    if hands_over:
        engine.delete(
            CONTENDERS, CONTENDERS.key, [(s, d) for s, docs in leavers.items() for d in docs]
        )
        contenders = [
            (*bid, _packed(tree, w.rows)) for some in bids.values() for bid, w in some.items()
        ]
        engine.upsert(CONTENDERS, contenders)

    edit, new_owners, vacated = TreeEdit(), [], []
    for slot in sorted(proposed):
        owner, candidates = owners.get(slot), list(bids[slot])
        owner_left = owner is not None and owner.doc_hash in leavers[slot]
        if owner_left and hands_over:
            candidates = [
                *map(Owner._make, engine.select(CONTENDERS, OWNERS.columns, OWNERS.key, [(slot,)]))
            ]
        elif owner and all(bid.doc_hash != owner.doc_hash for bid in candidates):
            candidates.append(owner)
        winner = max(candidates, key=_rank, default=None)
        if winner is not None and winner == owner and winner not in bids[slot]:
            if owner_left:
                edit.removals.append(keys[slot])
        elif winner and (
            won := bids[slot].get(winner) or (_restored(engine, tree, winner) if restore else None)
        ):
            if not owner or owner.doc_hash != winner.doc_hash:
                won.dirty = EVERY_TABLE
            edit.restores |= winner not in bids[slot]
            edit.writes.append(won)
            new_owners.append(winner)
        else:
            edit.removals.append(keys[slot])
            vacated.append((slot,))
    engine.upsert(OWNERS, new_owners)
    engine.delete(OWNERS, OWNERS.key, vacated)
    return edit


def fence_merged_rows(
    engine: Engine, branch: Branch, writes: Sequence[tuple[Entry, Write]]
) -> None:
    """Take out of the writes each row whose key a newer document has written."""
    bids: dict[bytes, Owner] = {}
    for entry, write in sorted(writes, key=lambda pair: pair[0].version):
        for row in write.rows.tables[branch.index]:
            slot = key_hash(branch, branch.key_of(row))
            bids[slot] = Owner(slot, *entry[:4])
    won = []
    for owner in map(Owner._make, lock_or_insert(engine, OWNERS, [*bids.values()])):
        bids[owner.key_hash] = max(owner, bids[owner.key_hash], key=_rank)
        won += [bids[owner.key_hash]] * (bids[owner.key_hash] is not owner)
    engine.upsert(OWNERS, won)
    holders = {slot: owner.doc_hash for slot, owner in bids.items()}
    for entry, write in writes:
        write.rows = own_rows(branch, write.rows, entry.doc_hash, holders)
        write.dirty |= 1 << branch.index


def own_rows(
    branch: Branch, rows: TreeRows, doc_hash: bytes, holders: Mapping[bytes, bytes]
) -> TreeRows:
    tables = list(rows.tables)
    tables[branch.index] = [
        row
        for row in tables[branch.index]
        if holders.get(key_hash(branch, branch.key_of(row)), doc_hash) == doc_hash
    ]
    return TreeRows(tables, [*map(as_lines, tables)], rows.digests)


def _rank(owner: Owner) -> tuple[int, int]:
    return owner.epoch, owner.version


def _shape(tree: Tree) -> str:
    return b"".join(branch.mark for branch in tree.branches).hex()


def _packed(tree: Tree, rows: TreeRows) -> str:
    return msgspec.json.encode([_shape(tree), rows.tables]).decode()


def _restored(engine: Engine, tree: Tree, owner: Owner) -> Write | None:
    """A contender's rows, unless the mapping or the tables have changed so that they do not fit."""
    (found,) = engine.lookup(CONTENDERS, [owner[:2]], ("tree",))
    assert found
    shape, packed = msgspec.json.decode(found[0])
    if shape == _shape(tree):
        with suppress(BadValue):
            rows = []
            for branch, table_rows in zip(tree.branches, packed, strict=True):
                types = [branch.table.type(column) for column in branch.table.columns]
                kept = len(branch.spec.link) if branch.generated_link else 0
                rows.append(
                    [(*row[:kept], *map(revive, types[kept:], row[kept:])) for row in table_rows]
                )
            return Write(tree.root.key_of(rows[0][0]), TreeRows(rows, [*map(as_lines, rows)]))
    return None
