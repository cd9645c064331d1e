"""Finds rows in the tables that no document accounts for."""

from collections import Counter
from collections.abc import Iterator, Sequence

import msgspec

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import OWNERS
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.trees import Tree
from applier.schema.tables import Names, Row
from applier.target import Target
from applier.writing.owners import key_hash
from applier.writing.planner import recorded_keys
from rowcast.verify.chunks import chunked
from rowcast.verify.findings import Difference, Findings


class StrayRowSearch:
    """Reads the keys of every table, and adds each stray row to the findings as `extra`."""

    def __init__(
        self,
        target: Target,
        scanner: Target,
        bound: BoundMappings,
        findings: Findings,
        *,
        deep: bool,
    ) -> None:
        """`scanner` is a second connection, which streams while the first looks things up."""
        self._target = target
        self._engine = target.engine
        self._scanner = scanner.engine
        self._trees = bound.mapper.trees
        self._findings = findings
        self._deep = deep
        # How many rows each parent table had in the last search.
        self.table_sizes: Counter[str] = Counter()

    def run(self) -> None:
        self.table_sizes.clear()
        # Where deleted documents leave their rows behind, a row with no document is no fault.
        if self._target.settings.processing.ignore_delete:
            return
        for tree in self._trees.values():
            if tree.root.spec.on_delete != "delete":
                continue
            for branch in tree.branches:
                if self._is_searched(branch):
                    self._search(tree, branch)

    def _is_searched(self, branch: Branch) -> bool:
        """Parents are. With `deep`, so are their children that no foreign key keeps from outliving them."""
        parent = branch.parent
        if parent is None:
            return True
        if not self._deep or parent.parent or branch.has_foreign_key_to_root:
            return False
        holds_parent_key = (
            branch.spec.references == parent.table.key and branch.copied_link is not None
        )
        return holds_parent_key and branch.spec.on_delete == "delete"

    def _search(self, tree: Tree, branch: Branch) -> None:
        with self._scanner.transaction():
            for rows in chunked(self._scanner.scan(branch.table, _parent_key_columns(branch), {})):
                if branch is tree.root:
                    self.table_sizes[tree.name] += len(rows)
                keys = [key for key in dict.fromkeys(rows) if None not in key]
                with self._engine.transaction():
                    if tree.key_is_id:
                        self._findings.add_all(self._strays_by_id(tree, branch, keys))
                    else:
                        self._findings.add_all(self._strays_by_owner(tree, branch, keys))

    def _strays_by_id(
        self, tree: Tree, branch: Branch, keys: Sequence[Row]
    ) -> Iterator[Difference]:
        """Each key is a document's id, and that document's ledger entry must name the table."""
        doc_ids = self._not_yet_accounted_for(tree, [tree.id_from_key(key) for key in keys])
        entries = self._target.ledger.read(doc_ids)
        detail = f"no document accounts for its row in {branch.spec.name}"
        for doc_id in doc_ids:
            entry = entries.get(doc_id)
            if entry is None or tree not in recorded_keys(entry, self._trees):
                yield Difference("extra", doc_id, detail, tables=tree.name)

    def _not_yet_accounted_for(self, tree: Tree, doc_ids: Sequence[str]) -> list[str]:
        """Most documents' entries were read when the source listed them, and need no second reading."""
        parent_keys = self._findings.listed_parent_keys(doc_ids)
        # Many documents have the same text, so each text is decoded only once.
        texts = set(parent_keys.values())
        naming_the_tree = {
            text for text in texts if text and tree.name in msgspec.json.decode(text)
        }
        return [doc_id for doc_id in doc_ids if parent_keys.get(doc_id) not in naming_the_tree]

    def _strays_by_owner(
        self, tree: Tree, branch: Branch, keys: Sequence[Row]
    ) -> Iterator[Difference]:
        """The keys are not ids, so each must have an owner in `rowcast_keys`."""
        owners = self._engine.lookup(OWNERS, [(key_hash(tree.root, key),) for key in keys])
        unowned = [key for key, owner in zip(keys, owners, strict=True) if owner is None]
        # The scan's view is older than ours: the row may have gone with its owner.
        columns = _parent_key_columns(branch)
        still_there = self._engine.select(branch.table, columns, columns, unowned)
        for key in dict.fromkeys(still_there):
            key_text = msgspec.json.encode(key).decode()
            detail = f"no document has the key {key_text} of {branch.spec.name}"
            yield Difference("extra", None, detail, tables=tree.name, row_key=key_text)


def _parent_key_columns(branch: Branch) -> Names:
    """A child table's link to its parent, or a parent table's own key."""
    return branch.spec.link or branch.table.key
