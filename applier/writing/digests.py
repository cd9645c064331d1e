"""Tells from the ledger's digests which of a document's tables must be written."""

from collections.abc import Collection
from functools import lru_cache

from applier.mapping.rows.branches import DIGEST_BYTES, MARK_BYTES
from applier.mapping.rows.trees import Tree
from applier.writing.edits import EVERY_TABLE

_NO_DIGEST = bytes(DIGEST_BYTES)


def in_order_of(tree: Tree, digests: bytes, rewritten: Collection[str]) -> bytes:
    """Digests that other mappings made, arranged for this tree, with zeros where none is valid."""
    by_mark = {
        digests[at : at + MARK_BYTES]: digests[at : at + DIGEST_BYTES]
        for at in range(0, len(digests), DIGEST_BYTES)
    }
    for branch in tree.branches if rewritten else ():
        if str(branch.spec.name) in rewritten:
            by_mark.pop(branch.layout_hash, None)
    return b"".join([by_mark.get(branch.layout_hash, _NO_DIGEST) for branch in tree.branches])


def dirty_tables(tree: Tree, old: bytes, new: bytes) -> int:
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
