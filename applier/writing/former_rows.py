"""Removes rows that an earlier version of the mappings wrote, in other tables or under other keys."""

import json
from collections.abc import Sequence

from applier.engines.engine import Engine
from applier.ledger.schema import LEDGER, OWNERS, LedgerEntry, hashed
from applier.mapping.rows.trees import Tree
from applier.schema.tables import Row
from applier.writing.edits import TreeEdit
from applier.writing.owners import key_hash, settle_owners


def former_edit(
    engine: Engine, former: Tree, current: Tree | None, released: Sequence[tuple[LedgerEntry, Row]]
) -> TreeEdit:
    """Delete the rows that documents had under a former key.

    `current` is the same table as it is keyed now, if a mapping still fills it. A row there that
    another document has written since is spared.
    """
    edit = TreeEdit([key for _, key in released])
    if not former.key_is_id:
        edit = settle_owners(engine, former, released, [], restore=False)
    if current and edit.removals:
        leavers = {(entry.doc_hash, key) for entry, key in released}
        keys = _current_keys(engine, former, current, edit.removals)
        holders = _holders(engine, current, released[0][0].job, list(keys.values()))
        spared = {
            key for key, by in zip(keys, holders, strict=True) if by and (by, key) not in leavers
        }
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
    """For each key, the document whose row it is by the current mappings."""
    if not tree.key_is_id:
        slots = [(key_hash(tree.root, key),) for key in keys]
        return [(row and row[0]) or None for row in engine.lookup(OWNERS, slots, ("doc_hash",))]
    hashes = [hashed(job, tree.id_from_key(key)) for key in keys]
    wanted = sorted((each,) for each in hashes)
    rows = engine.select(LEDGER, ("doc_hash", "parent_keys"), LEDGER.key, wanted, lock=True)
    by_id = {row[0] for row in rows if json.loads(row[1] or "{}").get(tree.name, ()) is None}
    return [each if each in by_id else None for each in hashes]
