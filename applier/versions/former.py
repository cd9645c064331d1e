"""What earlier versions of the mappings left in the target, and how to find a document's share."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.rows.trees import Tree
from applier.mapping.spec import TableSpec
from applier.mapping.values.convert import Cleaner
from applier.schema.tables import Catalog, Names, Table, TableName
from applier.versions.mapping_versions import MappingVersions, ParsedVersion


class Dependent(NamedTuple):
    """A child table, whose rows must go when those of its parent do."""

    table: Table
    link: Names
    references: Names


# By the name of the parent table, and then by their own.
Dependents = dict[TableName, dict[TableName, Dependent]]


class FormerTables:
    """The tables and keys of all versions, as far as the `catalog` still has them."""

    def __init__(self, versions: MappingVersions, catalog: Catalog) -> None:
        self._versions = versions
        self._catalog = catalog
        self._trees: dict[ParsedVersion, dict[str, Tree]] = {}
        self.dependents: Dependents = defaultdict(dict)
        for name, specs in versions.table_specs.items():
            # What the latest version to name a table says of it holds.
            spec = specs[-1]
            if spec.parent and self._can_follow(spec, spec.parent):
                dependent = Dependent(Table(catalog[name], spec.link), spec.link, spec.references)
                self.dependents[spec.parent.name][name] = dependent

    def trees(self, stamp: str | None) -> dict[str, Tree]:
        """The parent tables of an entry's version, with only what it takes to delete a row."""
        version = self._versions.version_of(stamp)
        if version not in self._trees:
            self._trees[version] = self._trees_of(version.mappings)
        return self._trees[version]

    def _trees_of(self, mappings: MappingSet) -> dict[str, Tree]:
        roots = [mappings.json_spec]
        for mapping in mappings.mappings:
            roots += mapping.roots
        trees = {}
        for root in roots:
            tree = self._key_only(root)
            if tree:
                trees[tree.name] = tree
        return trees

    def _key_only(self, root: TableSpec) -> Tree | None:
        """None if the table or its key is gone."""
        needed = tuple(root.primary_key)
        if root.on_delete == "soft":
            needed += (root.deleted_at_column,)
        if not self._has(root.name, needed):
            return None
        bare = replace(root, columns={name: root.columns[name] for name in needed}, children=[])
        return Tree(bare, self._catalog, Cleaner(), naming=self._versions.current.mappings.naming)

    def _can_follow(self, child: TableSpec, parent: TableSpec) -> bool:
        """Whether the child's rows go with their parent's, and can still be found by its link."""
        if child.on_delete != "delete":
            return False
        if not (self._has(child.name, child.link) and self._has(parent.name, child.references)):
            return False
        child_columns = self._catalog[child.name].columns
        parent_columns = self._catalog[parent.name].columns
        return all(
            child_columns[column].type.family == parent_columns[reference].type.family
            for column, reference in zip(child.link, child.references, strict=True)
        )

    def _has(self, table: TableName, columns: Names) -> bool:
        return table in self._catalog and set(columns) <= self._catalog[table].columns.keys()
