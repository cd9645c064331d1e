"""`Layout`: the places in a document that a mapping reads, as a tree."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from applier.mapping.spec import ColumnSpec, MappingSpec, TableSpec
from applier.mapping.values.paths import EACH, Steps
from applier.mapping.values.scope import document_field


@dataclass(eq=False)
class LayoutNode:
    """One path in a document, and what the mapping expects to find there."""

    steps: Steps
    # The table whose rows hold this node's leftovers, and the path from such a row's element.
    table: TableSpec
    steps_from_element: Steps = ()
    fields: dict[str, "LayoutNode"] = field(default_factory=dict)
    # If a child table takes an array here, the node of its elements.
    elements: "LayoutNode | None" = None
    # A column takes the value whole.
    taken: bool = False
    # A path with an index, a filter or a wildcard starts here. What it reads depends on the values.
    searched: bool = False

    def at(self, keys: Steps) -> "LayoutNode":
        """The node that the keys lead to, which is added if it is new."""
        node = self
        for key in map(str, keys):
            if key not in node.fields:
                node.fields[key] = LayoutNode(
                    (*node.steps, key), node.table, (*node.steps_from_element, key)
                )
            node = node.fields[key]
        return node

    def with_descendants(self) -> Iterator["LayoutNode"]:
        """This node and its descendants, parents first."""
        yield self
        for child in self.fields.values():
            yield from child.with_descendants()
        if self.elements:
            yield from self.elements.with_descendants()


class Layout:
    """What a mapping reads, as far as that can be told without a document.

    Some paths read a value only in some documents: a filter, or a child's `"from": "root"`. A
    mapping that keeps its leftovers assumes that they do not, so nothing can be lost. Any other
    assumes that they do, so nothing is reported falsely.
    """

    def __init__(self, mapping: MappingSpec) -> None:
        self.keeps = mapping.keeps_leftovers
        # A row under another key may be shared, and so cannot hold one document's values.
        self.root = LayoutNode((), max(mapping.roots, key=lambda table: table.is_keyed_by_id))
        # Where each table's rows come from. A table whose array has to be searched for is missing.
        self.element_of: dict[TableSpec, LayoutNode] = {}
        # The nodes that each column takes, by its table and name.
        self.taken_by: dict[tuple[TableSpec, str], list[LayoutNode]] = {}
        # Whether some path may read less than is assumed.
        self.is_guess = False
        for steps in (("_id",), ("_rev",), *mapping.implied):
            self.root.at(steps).taken = True
        for table in mapping.tables:
            self._add_table(table, mapping.shape or table.columns)

    def holds_leftovers(self, table: TableSpec) -> bool:
        """Of several tables that read one element, the first does."""
        return table in self.element_of and self.element_of[table].table is table

    def reads(self, steps: Steps) -> bool:
        """Whether the mapping has a use for the value at a path, or for a part of it."""
        node: LayoutNode | None = self.root
        for step in steps:
            if node is None or node.taken:
                break
            node = node.elements if step == EACH else node.fields.get(str(step))
        return node is not None

    def _add_table(self, table: TableSpec, columns: Mapping[str, ColumnSpec]) -> None:
        parent = self.element_of.get(table.parent) if table.parent else self.root
        element = self._add_elements(table, parent) if parent else None
        if element:
            self.element_of[table] = element
        for name, column in columns.items():
            start = element
            if column.origin == "root":
                start = self.root
            elif column.origin == "parent":
                start = parent
            self.taken_by[table, name] = []
            if start:
                self.taken_by[table, name] = self._add_column(
                    column, start, is_own=start is element
                )

    def _add_elements(self, table: TableSpec, parent: LayoutNode) -> LayoutNode | None:
        """The node that the table's rows come from, if that is known without a document."""
        array = table.source_array
        if array is None:
            return parent
        rows_are_shared = table.merge and not set(table.link) <= set(table.primary_key)
        if not array.array_keys or (rows_are_shared and self.keeps):
            self._search_from(parent.at(array.leading_keys))
            return None
        node = parent.at(array.array_keys)
        if array.steps is None:
            self._search_from(node)
        if node.elements is None:
            node.elements = LayoutNode((*node.steps, EACH), table)
        return node.elements

    def _add_column(
        self, column: ColumnSpec, start: LayoutNode, *, is_own: bool
    ) -> list[LayoutNode]:
        """The nodes that the column takes. `is_own` says that `start` is its table's element."""
        # A value outside a table's own element is read only if the table gets a row.
        if self.keeps and not is_own:
            return []
        taken = []
        for path in column.paths:
            if document_field(path, column.origin):
                continue
            node = start.at(path.leading_keys)
            if path.steps != path.leading_keys:
                self._search_from(node)
                continue
            if not is_own:
                self.is_guess = True
            node.taken = True
            taken.append(node)
        return taken

    def _search_from(self, node: LayoutNode) -> None:
        node.searched = True
        self.is_guess = True
