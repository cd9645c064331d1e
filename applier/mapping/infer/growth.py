"""Works out the columns and child tables that a mapping lacks, from its documents' leftovers."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from applier.mapping.files.choice import KIND_FIELDS
from applier.mapping.infer.additions import Additions
from applier.mapping.infer.capacity import TargetCapacity
from applier.mapping.infer.fields import MAX_FIELDS, sparse_groups
from applier.mapping.infer.key_counts import KeyCounts
from applier.mapping.infer.names import joined, snake
from applier.mapping.infer.table_growth import GrowingTable, TableGrowth
from applier.mapping.leftovers.keys import key_pattern
from applier.mapping.leftovers.layout import LayoutNode
from applier.mapping.leftovers.search import Leftover, Reason, group_path
from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.paths import EACH, Steps, path_text
from applier.mapping.values.scope import DOCUMENT_FIELDS

# Where a table has this many fields from one object, sparse new ones are taken for data.
_CROWD = 100
_WRAPPERS = {"data", "doc", "document", "attributes", "properties", "fields", "payload", "body"}


def grow(
    mapping: MappingSpec,
    leftovers: Iterable[Leftover],
    capacity: TargetCapacity,
    declined: Collection[tuple[str, str]] = (),
    counts: KeyCounts | None = None,
) -> Additions:
    """The additions that give the new fields a place, and make too narrow columns wider.

    A leftover that is passed over gets its reason set. `declined` has the path and reason of those
    that were passed over before, which stay so.
    """
    additions = Additions()
    new_by_node: dict[LayoutNode, list[Leftover]] = defaultdict(list)
    for leftover in leftovers:
        if leftover.is_new:
            new_by_node[leftover.node].append(leftover)
        elif leftover.too_narrow:
            table, column = leftover.too_narrow
            if (str(table.name), column) not in additions.widened:
                additions.widened.append((str(table.name), column))

    fields: dict[TableSpec, dict[Steps, list[Any]]] = defaultdict(lambda: defaultdict(list))
    keys_to_element: dict[TableSpec, Steps] = {}
    for node, found in new_by_node.items():
        keys_to_element[node.table] = _keys_to_element(node)
        for leftover in _wanted(node, found, declined, counts or KeyCounts()):
            steps = node.steps_from_element
            if leftover.key is not None:
                steps = (*steps, leftover.key)
            fields[node.table][steps].append(leftover.value)

    growth = TableGrowth(mapping, capacity)
    for table, new_fields in fields.items():
        growing = GrowingTable(
            name=table.name,
            # Merged rows outlive their elements, and would keep a child table's rows with them.
            key=() if table.merge else table.primary_key,
            columns=capacity.columns_of(table),
            keys_to_element=keys_to_element[table],
            level=_level(table),
            wrapper=_wrapper(table, new_fields),
            outlives_document=table.on_delete != "delete",
        )
        columns = growth.columns_for(growing, new_fields)
        if columns:
            additions.columns[str(table.name)] = columns
    additions.tables = growth.tables
    return additions


def _keys_to_element(node: LayoutNode) -> Steps:
    """The keys that lead from the document to the row's element that the node is in."""
    length = len(node.steps) - len(node.steps_from_element)
    return tuple(step for step in node.steps[:length] if step != EACH)


def _wanted(
    node: LayoutNode,
    leftovers: Sequence[Leftover],
    declined: Collection[tuple[str, str]],
    counts: KeyCounts,
) -> Iterator[Leftover]:
    """Those of a node's new values that may have a column."""
    by_key: dict[str, list[Leftover]] = defaultdict(list)
    for leftover in leftovers:
        # This reason stands for any that gets no column, unless its key turns out to be rare.
        leftover.reason = Reason.NO_ROOM
        leftover.group = None
        if leftover.key is None:
            yield leftover
        else:
            by_key[leftover.key].append(leftover)

    objects_by_id = {id(each.container): each.container for each in leftovers if each.container}
    objects = list(objects_by_id.values())
    sparse = sparse_groups({*node.fields, *by_key}, objects, _CROWD)
    common = counts.common(node.steps, by_key, len(objects))
    is_full = bool(node.steps_from_element) and len(node.fields) >= MAX_FIELDS
    for key, found in by_key.items():
        rare_group = None if key in common else _rare_group(node, key, sparse, declined)
        if rare_group:
            for leftover in found:
                leftover.reason = Reason.RARE_KEY
                leftover.group = rare_group
        elif not is_full and (path_text((*node.steps, key)), Reason.NO_ROOM) not in declined:
            yield from found


def _rare_group(
    node: LayoutNode, key: str, sparse: Collection[str], declined: Collection[tuple[str, str]]
) -> str | None:
    """The group of keys that this one is in, if that is sparse now or was found so before."""
    for group in (key_pattern(key), "*"):
        if group in sparse or (group_path(node.steps, group), Reason.RARE_KEY) in declined:
            return group
    return None


def _level(table: TableSpec) -> int:
    """How many tables are above it."""
    if table.parent is None:
        return 0
    return _level(table.parent) + 1


def _wrapper(table: TableSpec, new_paths: Collection[Steps]) -> str | None:
    """The key that all of a document's fields are under, as `data` is in relational-pouch."""
    if table.parent:
        return None
    mapped = {
        name: column.path.leading_keys for name, column in table.columns.items() if column.path
    }
    # A column whose name leaves out its path's first key shows that this is the wrapper.
    for name, keys in mapped.items():
        if len(keys) > 1 and name == joined(keys[1:]) and keys[0] in _WRAPPERS:
            return keys[0]
    has_fields = any(keys not in DOCUMENT_FIELDS for keys in mapped.values())
    if has_fields:
        return None
    first_keys = {str(steps[0]) for steps in new_paths}
    others = [
        key for key in first_keys if not key.startswith("_") and snake(key) not in KIND_FIELDS
    ]
    if len(others) == 1 and others[0] in _WRAPPERS:
        return others[0]
    return None
