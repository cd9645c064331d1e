"""`Layout`: the places in a document that a mapping reads, as a tree."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from applier.mapping.spec import ColumnSpec, MappingSpec, TableSpec
from applier.mapping.values.paths import EACH, Path, Steps
from applier.mapping.values.scope import document_field


@dataclass(eq=False)
class Place:
    """One path in a document, and what the mapping expects to find there."""

    steps: Steps
    # The table whose rows hold this place's leftovers, and the path from such a row's element.
    table: TableSpec
    inner: Steps = ()
    fields: dict[str, "Place"] = field(default_factory=dict)
    # If a child table takes an array here, the place of its elements.
    elements: "Place | None" = None
    # A column takes the value whole.
    taken: bool = False
    # A path with an index, a filter or a wildcard starts here. What it reads depends on the values.
    searched: bool = False

    def at(self, keys: Steps) -> "Place":
        """The place that the keys lead to, which is added if it is new."""
        place = self
        for key in map(str, keys):
            if key not in place.fields:
                place.fields[key] = Place((*place.steps, key), place.table, (*place.inner, key))
            place = place.fields[key]
        return place

    def family(self) -> Iterator["Place"]:
        yield self
        for inner in (*self.fields.values(), *filter(None, [self.elements])):
            yield from inner.family()


class Layout:
    """What a mapping reads, as far as that can be told without a document.

    Some paths read a value only in some documents: a filter, or a child's `"from": "root"`. A
    mapping that keeps its leftovers assumes that they do not, so nothing can be lost. Any other
    assumes that they do, so nothing is reported falsely.
    """

    def __init__(self, mapping: MappingSpec) -> None:
        self.keeps = mapping.keeps_leftovers
        # A row under another key may be shared, and so cannot hold one document's values.
        self.root = Place((), max(mapping.roots, key=lambda table: table.is_keyed_by_id))
        # Where each table's rows come from. A table whose array has to be searched for is missing.
        self.element_of: dict[TableSpec, Place] = {}
        # The places that each column takes, by its table and name.
        self.taken_by: dict[tuple[TableSpec, str], list[Place]] = {}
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
        place: Place | None = self.root
        for step in steps:
            if place is None or place.taken:
                break
            place = place.elements if step == EACH else place.fields.get(str(step))
        return place is not None

    def _add_table(self, table: TableSpec, columns: Mapping[str, ColumnSpec]) -> None:
        above = self.element_of.get(table.parent) if table.parent else self.root
        element = above and self._elements(table, above)
        if element:
            self.element_of[table] = element
        for name, column in columns.items():
            start = {"root": self.root, "parent": above}.get(column.origin or "", element)
            paths = (path for path in column.paths if not document_field(path, column.origin))
            places = [self._take(path, start, is_own=start is element) for path in paths if start]
            self.taken_by[table, name] = [place for place in places if place]

    def _elements(self, table: TableSpec, above: Place) -> Place | None:
        if (array := table.source_array) is None:
            return above
        is_shared = table.merge and not set(table.link) <= set(table.primary_key)
        if not array.array_keys or (is_shared and self.keeps):
            self._search_from(above.at(array.leading_keys))
            return None
        place = above.at(array.array_keys)
        if array.steps is None:
            self._search_from(place)
        place.elements = place.elements or Place((*place.steps, EACH), table)
        return place.elements

    def _take(self, path: Path, start: Place, *, is_own: bool) -> Place | None:
        """A value outside a table's own element is read only if the table gets a row."""
        if self.keeps and not is_own:
            return None
        place = start.at(path.leading_keys)
        if path.steps != path.leading_keys:
            self._search_from(place)
            return None
        self.is_guess |= not is_own
        place.taken = True
        return place

    def _search_from(self, place: Place) -> None:
        place.searched = self.is_guess = True
