"""Decides which document a row belongs to, where the table's key is not the document id.

If two documents have the same key, the row shows the one written last: its owner. Delete that one,
and the row shows the other again. To allow this, each such document's rows are also kept in the
table `rowcast_contenders`.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal

import msgspec

from applier.engines.engine import Engine
from applier.ledger.schema import CONTENDERS, OWNERS, LedgerEntry, Owner, hashed, lock_or_insert
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.trees import Tree
from applier.mapping.values.convert import from_stored_json
from applier.mapping.values.json_values import EXACT, BadValue
from applier.schema.tables import Row, TreeRows, as_lines
from applier.writing.edits import EVERY_TABLE, TreeEdit, Write


def key_hash(branch: Branch, key: Row) -> bytes:
    plain = [value.normalize(EXACT) if isinstance(value, Decimal) else value for value in key]
    return hashed(str(branch.spec.name), msgspec.json.encode(plain).decode())


def settle_owners(
    engine: Engine,
    tree: Tree,
    released: Sequence[tuple[LedgerEntry, Row]],
    taken: Sequence[tuple[LedgerEntry, Write]],
    *,
    restore: bool = True,
) -> TreeEdit:
    """Update the owners of the keys that documents have given up or taken, and return the edit.

    With `restore` false, a row whose owner has left is deleted even if another document has its key.
    """
    leavers: dict[bytes, set[bytes]] = defaultdict(set)
    offers: dict[bytes, dict[Owner, Write]] = defaultdict(dict)
    keys: dict[bytes, Row] = {}
    proposed: dict[bytes, Owner] = {}
    for entry, key in released:
        hashed_key = key_hash(tree.root, key)
        keys[hashed_key], proposed[hashed_key] = key, Owner(hashed_key, *entry[:4])
        leavers[hashed_key].add(entry.doc_hash)
    for entry, write in taken:
        hashed_key = key_hash(tree.root, write.key)
        proposed[hashed_key] = Owner(hashed_key, *entry[:4])
        offers[hashed_key][proposed[hashed_key]] = write
    owners = {
        row[0]: Owner._make(row) for row in lock_or_insert(engine, OWNERS, [*proposed.values()])
    }

    # If a deleted document's row is kept, the document also keeps the key.
    hands_over = tree.root.spec.on_delete == "delete"
    if hands_over:
        engine.delete(
            CONTENDERS, CONTENDERS.key, [(s, d) for s, docs in leavers.items() for d in docs]
        )
        contenders = [
            (*offer, _packed(tree, w.rows)) for some in offers.values() for offer, w in some.items()
        ]
        engine.upsert(CONTENDERS, contenders)

    edit, new_owners, vacated = TreeEdit(), [], []
    for hashed_key in sorted(proposed):
        owner, candidates = owners.get(hashed_key), list(offers[hashed_key])
        owner_left = owner is not None and owner.doc_hash in leavers[hashed_key]
        if owner_left and hands_over:
            candidates = [
                *map(
                    Owner._make,
                    engine.select(CONTENDERS, OWNERS.columns, OWNERS.key, [(hashed_key,)]),
                )
            ]
        elif owner and all(offer.doc_hash != owner.doc_hash for offer in candidates):
            candidates.append(owner)
        # A contender that other mappings wrote cannot be restored, so the next one is tried.
        for winner in sorted(candidates, key=_rank, reverse=True):
            if winner == owner and winner not in offers[hashed_key]:
                if owner_left:
                    edit.removals.append(keys[hashed_key])
                break
            if won := offers[hashed_key].get(winner) or (
                _restored(engine, tree, winner) if restore else None
            ):
                if not owner or owner.doc_hash != winner.doc_hash:
                    won.dirty = EVERY_TABLE
                edit.restores |= winner not in offers[hashed_key]
                edit.writes.append(won)
                new_owners.append(winner)
                break
        else:
            edit.removals.append(keys[hashed_key])
            vacated.append((hashed_key,))
    engine.upsert(OWNERS, new_owners)
    engine.delete(OWNERS, OWNERS.key, vacated)
    return edit


def fence_merged_rows(
    engine: Engine, branch: Branch, writes: Sequence[tuple[LedgerEntry, Write]]
) -> None:
    """Remove from the writes each merged row whose key a newer document has written."""
    offers: dict[bytes, Owner] = {}
    for entry, write in sorted(writes, key=lambda pair: pair[0].sequence_id):
        for row in write.rows.tables[branch.index]:
            hashed_key = key_hash(branch, branch.key_of(row))
            offers[hashed_key] = Owner(hashed_key, *entry[:4])
    won = []
    for owner in map(Owner._make, lock_or_insert(engine, OWNERS, [*offers.values()])):
        offers[owner.key_hash] = max(owner, offers[owner.key_hash], key=_rank)
        won += [offers[owner.key_hash]] * (offers[owner.key_hash] is not owner)
    engine.upsert(OWNERS, won)
    holders = {hashed_key: owner.doc_hash for hashed_key, owner in offers.items()}
    for entry, write in writes:
        write.rows = own_rows(branch, write.rows, entry.doc_hash, holders)
        write.dirty |= 1 << branch.index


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
    return TreeRows(tables, [*map(as_lines, tables)], rows.digests)


def _rank(owner: Owner) -> tuple[int, int]:
    return owner.epoch, owner.sequence_id


def _shape(tree: Tree) -> str:
    return b"".join(branch.layout_hash for branch in tree.branches).hex()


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
                    [
                        (*row[:kept], *map(from_stored_json, types[kept:], row[kept:]))
                        for row in table_rows
                    ]
                )
            return Write(tree.root.key_of(rows[0][0]), TreeRows(rows, [*map(as_lines, rows)]))
    return None
