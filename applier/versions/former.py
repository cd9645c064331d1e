"""What earlier versions of the mappings left in the target, and how to find a document's share."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from applier.mapping.rows.trees import Tree
from applier.mapping.spec import TableSpec
from applier.mapping.values.convert import Cleaner
from applier.schema.tables import Catalog, Names, Table, TableName
from applier.versions.mapping_versions import MappingVersions, Version


class Dependent(NamedTuple):
    """A child table, whose rows must go when those of its parent do."""

    table: Table
    link: Names
    references: Names


# By the name of the parent table, and then by their own.
Dependents = dict[TableName, dict[TableName, Dependent]]


class FormerTables:
    """The tables and keys of all versions, as far as the `catalog` still has them."""

    def __init__(self, history: MappingVersions, catalog: Catalog) -> None:
        self._history = history
        self._catalog = catalog
        self._trees: dict[Version, dict[str, Tree]] = {}
        self.dependents: Dependents = defaultdict(dict)
        # What the latest version to name a table says of it holds.
        for name, (*_, spec) in history.table_specs.items():
            if spec.parent and self._can_follow(spec, spec.parent):
                dependent = Dependent(Table(catalog[name], spec.link), spec.link, spec.references)
                self.dependents[spec.parent.name][name] = dependent

    def trees(self, stamp: str | None) -> dict[str, Tree]:
        """The parent tables of an entry's version, with only what it takes to delete a row."""
        version = self._history.version_of(stamp)
        if version not in self._trees:
            roots = [root for mapping in version.mappings.mappings for root in mapping.roots]
            trees = filter(None, map(self._key_only, [version.mappings.json_spec, *roots]))
            self._trees[version] = {tree.name: tree for tree in trees}
        return self._trees[version]

    def _key_only(self, root: TableSpec) -> Tree | None:
        needed = (*root.primary_key, *[root.deleted_at_column] * (root.on_delete == "soft"))
        if not self._has(root.name, needed):
            return None
        bare = replace(root, columns={name: root.columns[name] for name in needed}, children=[])
        return Tree(
            bare,
            self._catalog,
            Cleaner(),
            naming=self._history.current.mappings.naming,
        )

    def _can_follow(self, child: TableSpec, parent: TableSpec) -> bool:
        if not (self._has(child.name, child.link) and self._has(parent.name, child.references)):
            return False
        ours, theirs = self._catalog[child.name].columns, self._catalog[parent.name].columns
        return child.on_delete == "delete" and all(
            ours[column].type.family == theirs[reference].type.family
            for column, reference in zip(child.link, child.references, strict=True)
        )

    def _has(self, table: TableName, columns: Names) -> bool:
        return table in self._catalog and set(columns) <= self._catalog[table].columns.keys()
