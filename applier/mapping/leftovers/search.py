"""Walks a document beside its mapping's `Layout`, and collects what no column took."""

from collections.abc import Iterable, Iterator
from enum import StrEnum
from functools import lru_cache
from typing import Any

import msgspec

from applier.mapping.leftovers.exclusion import remove
from applier.mapping.leftovers.keys import is_data
from applier.mapping.leftovers.layout import Layout, LayoutNode
from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.json_values import is_empty
from applier.mapping.values.paths import Steps, path_text
from applier.mapping.values.scope import Document


class Reason(StrEnum):
    """Why a value has no column.

    The values read as sentences, and are shown as such, but they are codes: the outbox stores
    them, and the ledger holds hashes of them. Never reword one.
    """

    NO_COLUMN = "no column takes it"
    MISFIT = "it does not fit its column"
    DATA_KEY = "its key is data"
    # For these three, a column was wanted and may yet be added.
    RARE_KEY = "too few documents have its key"
    NO_ROOM = "there is no room for more columns or tables"
    REFUSED = "the database refused to change the tables"


# A table, and the name of one of its columns.
TableColumn = tuple[TableSpec, str]


class Leftover(msgspec.Struct, gc=False):
    """A value that no column took: the one at `node`, or under its `key` if that is set."""

    node: LayoutNode
    key: str | None
    value: Any
    reason: Reason
    # The object that has the key.
    container: dict[str, Any] | None = None
    # Whether a new column could take it.
    is_new: bool = False
    # The column that could take it if it were wider.
    too_narrow: TableColumn | None = None
    # Keys that are data are reported together, as there is no end to them: by `key_pattern`, or as "*".
    group: str | None = None

    @property
    def steps(self) -> Steps:
        if self.key is None:
            return self.node.steps
        return (*self.node.steps, self.key)

    @property
    def path(self) -> str:
        if self.group:
            return group_path(self.node.steps, self.group)
        return _cached_path_text(self.steps)


_cached_path_text = lru_cache(maxsize=4096)(path_text)


def group_path(steps: Steps, group: str) -> str:
    """The path that stands for a group of keys of the object at `steps`."""
    if group == "*":
        return f"{path_text(steps)}.*"
    return path_text((*steps, group))


class LeftoverSearch:
    """One mapping's search, for one document at a time.

    The row function only sets `suspected`, which is cheap. `run` is for those documents alone.
    """

    def __init__(self, mapping: MappingSpec) -> None:
        self.layout = Layout(mapping)
        self.keeps = mapping.keeps_leftovers
        # Under `ignore`, a lone number or text where an array is mapped is one row.
        self.refuses_lone_values = mapping.new_fields != "ignore"
        self.suspected = False
        # The value of `_rest`, by a table and the `id` of its row's element.
        self.rests: dict[tuple[TableSpec, int], Any] = {}
        # The values that did not fit their column, by their node and the `id` of their row's element.
        # Each has its column, if a wider type would hold it.
        self._misfits: dict[tuple[LayoutNode, int], TableColumn | None] = {}
        self._found: list[Leftover] = []

    def note_misfit(self, table: TableSpec, column: str, element: Any, *, widen: bool) -> None:
        self.suspected = True
        for node in self.layout.taken_by[table, column]:
            self._misfits[node, id(element)] = (table, column) if widen else None

    def run(self, body: dict[str, Any]) -> list[Leftover]:
        """Also fills `rests`, if the mapping keeps its leftovers."""
        self._found = []
        self._visit_row(self.layout.root, body)
        return self._found

    def reset(self) -> None:
        self.suspected = False
        self.rests.clear()
        self._misfits.clear()

    def _visit_row(self, node: LayoutNode, element: Any) -> None:
        rest = self._visit(node, element, element)
        if rest is not None and self.keeps:
            self.rests[node.table, id(element)] = rest

    def _visit(self, node: LayoutNode, value: Any, element: Any) -> Any:
        """Returns the part of the value that is left over, or None."""
        if node.taken and (node, id(element)) not in self._misfits:
            return None

        value_type = type(value)
        is_unused = not (node.taken or node.fields or node.elements or node.searched)
        if node.elements:
            if value_type is list:
                for item in value:
                    self._visit_row(node.elements, item)
                return None
            # A lone value in place of the array may be one row.
            if (value_type is dict or not self.refuses_lone_values) and not node.searched:
                self._visit_row(node.elements, value)
                return None
        elif value_type is dict and (node.fields or is_unused):
            return self._visit_fields(node, value, element)

        if is_empty(value) or (node.searched and not self.keeps):
            return None
        if is_unused or (node.searched and not node.taken):
            self._found.append(Leftover(node, None, value, Reason.NO_COLUMN, is_new=is_unused))
        else:
            too_narrow = self._misfits.get((node, id(element)))
            self._found.append(Leftover(node, None, value, Reason.MISFIT, too_narrow=too_narrow))
        return value

    def _visit_fields(self, node: LayoutNode, fields: dict[str, Any], element: Any) -> Any:
        """The same for an object, key by key."""
        rest = {}
        children = node.fields
        has_misfits = bool(self._misfits)
        for key, value in fields.items():
            child = children.get(key)
            if child:
                if child.taken and not has_misfits:
                    continue
                left_over = self._visit(child, value, element)
                if left_over is not None:
                    rest[key] = left_over
            elif not is_empty(value):
                if is_data(key):
                    leftover = Leftover(node, key, value, Reason.DATA_KEY, group="*")
                else:
                    leftover = Leftover(node, key, value, Reason.NO_COLUMN, fields, is_new=True)
                self._found.append(leftover)
                rest[key] = value
        return rest or None


def leftovers_of(mapping: MappingSpec, documents: Iterable[Document]) -> Iterator[Leftover]:
    """What the mapping has no place for, without making rows. Excluded values are removed."""
    search = LeftoverSearch(mapping)
    for document in documents:
        for keys in mapping.exclude:
            remove(document.body, keys)
        yield from search.run(document.body)
        search.reset()
