"""Works out the columns and child tables that a mapping lacks, from its documents' leftovers."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from applier.mapping.files.choice import KIND_FIELDS
from applier.mapping.infer.additions import Additions
from applier.mapping.infer.fields import MAX_FIELDS, sparse_groups
from applier.mapping.infer.key_counts import KeyCounts
from applier.mapping.infer.names import joined, snake
from applier.mapping.infer.room import Room
from applier.mapping.infer.table_growth import GrowingTable, TableGrowth
from applier.mapping.leftovers.keys import family
from applier.mapping.leftovers.layout import Place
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
    room: Room,
    declined: Collection[tuple[str, str]] = (),
    counts: KeyCounts | None = None,
) -> Additions:
    """The additions that give the new fields a place, and make too narrow columns wider.

    A leftover that is passed over gets its reason set. `declined` has the path and reason of those
    that were passed over before, which stay so.
    """
    additions = Additions()
    by_place: dict[Place, list[Leftover]] = defaultdict(list)
    for leftover in leftovers:
        if leftover.is_new:
            by_place[leftover.place].append(leftover)
        elif leftover.too_narrow:
            table, column = leftover.too_narrow
            if (pair := (str(table.name), column)) not in additions.widened:
                additions.widened.append(pair)
    fields: dict[TableSpec, dict[Steps, list[Any]]] = defaultdict(lambda: defaultdict(list))
    routes: dict[TableSpec, Steps] = {}
    for place, found in by_place.items():
        to_element = place.steps[: len(place.steps) - len(place.inner)]
        routes[place.table] = tuple(step for step in to_element if step != EACH)
        for leftover in _wanted(place, found, declined, counts or KeyCounts()):
            steps = place.inner if leftover.key is None else (*place.inner, leftover.key)
            fields[place.table][steps].append(leftover.value)

    growth = TableGrowth(mapping, room)
    for table, new in fields.items():
        growing = GrowingTable(
            table.name,
            # Merged rows outlive their elements, and would keep a child table's rows with them.
            () if table.merge else table.primary_key,
            room.columns_of(table),
            routes[table],
            _level(table),
            _wrapper(table, new),
            outlives_document=table.on_delete != "delete",
        )
        if columns := growth.columns_for(growing, new):
            additions.columns[str(table.name)] = columns
    additions.tables = growth.tables
    return additions


def _wanted(
    place: Place,
    leftovers: Sequence[Leftover],
    declined: Collection[tuple[str, str]],
    counts: KeyCounts,
) -> Iterator[Leftover]:
    """Those that may have a column. Any that the caller then finds no room for is marked already."""
    by_key: dict[str, list[Leftover]] = defaultdict(list)
    for leftover in leftovers:
        leftover.reason, leftover.group = Reason.NO_ROOM, None
        if leftover.key is None:
            yield leftover
        else:
            by_key[leftover.key].append(leftover)
    objects = [*{id(x.container): x.container for x in leftovers if x.container}.values()]
    sparse = sparse_groups({*place.fields, *by_key}, objects, _CROWD)
    common = counts.common(place.steps, by_key, len(objects))
    is_full = bool(place.inner) and len(place.fields) >= MAX_FIELDS
    for key, found in by_key.items():
        groups = (group for group in (family(key), "*") if key not in common)
        if rare := next(
            (
                g
                for g in groups
                if g in sparse or (group_path(place.steps, g), Reason.RARE_KEY) in declined
            ),
            None,
        ):
            for leftover in found:
                leftover.reason, leftover.group = Reason.RARE_KEY, rare
        elif not is_full and (path_text(found[0].steps), Reason.NO_ROOM) not in declined:
            yield from found


def _level(table: TableSpec) -> int:
    return _level(table.parent) + 1 if table.parent else 0


def _wrapper(table: TableSpec, new: Collection[Steps]) -> str | None:
    """The key that all of a document's fields are under, as `data` is in relational-pouch."""
    if table.parent:
        return None
    paths = {name: c.path.leading_keys for name, c in table.columns.items() if c.path}
    for name, keys in paths.items():
        if len(keys) > 1 and name == joined(keys[1:]) and keys[0] in _WRAPPERS:
            return keys[0]
    is_seed = all(keys in DOCUMENT_FIELDS for keys in paths.values())
    tops = {str(steps[0]) for steps in new}
    tops = {key for key in tops if not key.startswith("_") and snake(key) not in KIND_FIELDS}
    return tops.pop() if is_seed and len(tops) == 1 and tops <= _WRAPPERS else None
