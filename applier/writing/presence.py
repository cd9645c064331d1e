"""Finds out in which tables some documents have any row at all."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from applier.engines.engine import Engine
from applier.ledger.schema import LedgerEntry
from applier.mapping.rows.branches import Branch, layout_hash, layout_hashes_with_rows
from applier.mapping.rows.trees import Tree
from applier.schema.tables import Row
from applier.versions.mapping_versions import MappingVersions


def keys_with_rows(engine: Engine, tree: Tree, root_keys: Sequence[Row]) -> dict[Branch, set[Row]]:
    """For each table, those of the parent keys that have a row there."""
    present: dict[Branch, set[Row]] = {branch: set() for branch in tree.branches}
    # For each table: the values that find its rows, and the parent keys that those belong to.
    links: dict[Branch, dict[Row, set[Row]]] = defaultdict(lambda: defaultdict(set))
    links[tree.root].update({key: {key} for key in root_keys})
    for branch in tree.branches:
        by = branch.spec.link or branch.table.key
        children = [each for each in tree.branches if each.parent is branch]
        referenced = [column for child in branch.spec.children for column in child.references]
        columns = tuple(dict.fromkeys((*by, *referenced)))
        for row in set(engine.select(branch.table, columns, by, list(links[branch]))):
            owners = links[branch].get(row[: len(by)], set())
            present[branch] |= owners
            for child in children:
                values = tuple(row[columns.index(column)] for column in child.spec.references)
                if None not in values:
                    for link in child.as_links([values]):
                        links[child][link] |= owners
    return present


class RecordedRows:
    """Reads from ledger entries in which tables their documents were given rows."""

    def __init__(self, versions: MappingVersions) -> None:
        self._versions = versions
        self._layouts: dict[Branch, set[bytes]] = {}

    def has(self, entry: LedgerEntry, branch: Branch) -> bool:
        if branch not in self._layouts:
            # The table may have gained columns since a document was written.
            specs = self._versions.table_specs[branch.spec.name]
            self._layouts[branch] = {layout_hash(spec) for spec in specs}
        return not self._layouts[branch].isdisjoint(layout_hashes_with_rows(entry.digests or b""))


def may_lack_rows(branch: Branch, allow_missing: Collection[str]) -> bool:
    """Whether the owner deletes rows from this table, or from a child table above it.

    While a document has its parent row, deleting other parent rows takes nothing from it.
    """
    if str(branch.spec.name) in allow_missing:
        return True
    parent = branch.parent
    return bool(parent and parent.parent and may_lack_rows(parent, allow_missing))
