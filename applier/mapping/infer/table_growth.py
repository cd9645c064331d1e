"""Designs the new columns and child tables of one table, for the fields that it lacks."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from applier.mapping.infer.additions import JsonObject, one_or_list
from applier.mapping.infer.capacity import MAX_TABLES_PER_MAPPING, TargetCapacity
from applier.mapping.infer.fields import (
    as_elements,
    as_record,
    cautious_column_keys,
    column_keys,
)
from applier.mapping.infer.names import SYSTEM_COLUMNS, TABLE_BYTES, choose_names, joined, singular
from applier.mapping.spec import MappingSpec
from applier.mapping.values.paths import Steps, path_text
from applier.mapping.values.scope import DOCUMENT_FIELDS
from applier.schema.tables import TableName
from applier.schema.types import INTEGER, JSON, TEXT, TIMESTAMPTZ, ColumnType, parse_type

# How many objects deep a table is flattened.
_FLATTENED_LEVELS = 6
# How many tables may be above a child.
_CHILD_LEVELS = 4

# The values of each new field, by its path from the row's element.
Fields = Mapping[Steps, Sequence[Any]]


@dataclass
class GrowingTable:
    """What matters of a table that gains columns, whether it exists yet or not."""

    name: TableName
    # What a child table would refer to. Empty if it can have none.
    key: Sequence[str]
    columns: dict[str, ColumnType]
    # The keys that lead from the document to a row's element.
    keys_to_element: Steps = ()
    # How many tables are above it.
    level: int = 0
    # A key that holds all of the fields, and so is left out of their names.
    wrapper: str | None = None
    outlives_document: bool = False


class _Candidate(NamedTuple):
    """A field that may become a column or a child table."""

    steps: Steps
    # The new object that it is in, or else its own path. A group gets its columns whole or not at all.
    group: Steps
    values: Sequence[Any]
    # Set if it makes a good child table.
    elements: list[Any] | None


class TableGrowth:
    """Extends the tables of one mapping. New child tables collect in `tables`."""

    def __init__(self, mapping: MappingSpec, capacity: TargetCapacity) -> None:
        self._mapping = mapping
        self._capacity = capacity
        self._tables_left = MAX_TABLES_PER_MAPPING - len(mapping.tables)
        self.tables: list[JsonObject] = []

    def columns_for(self, table: GrowingTable, fields: Fields) -> dict[str, JsonObject | str]:
        """Returns the new columns, and adds child tables. What there is no room for is left out."""
        candidates: list[_Candidate] = []
        for steps, values in fields.items():
            candidates += self._flattened(table, steps, steps, values)
        child_names = self._name_children(table, candidates)
        columns = self._columns(table, [c for c in candidates if c.steps not in child_names])
        for candidate in candidates:
            if candidate.steps in child_names:
                self._add_child(table, child_names[candidate.steps], candidate)
        return columns

    def _flattened(
        self, table: GrowingTable, steps: Steps, group: Steps, values: Sequence[Any]
    ) -> Iterator[_Candidate]:
        """Objects become their fields, as deep as is allowed."""
        max_depth = self._mapping.max_depth
        depth = len(table.keys_to_element) + len(steps)
        if (max_depth and depth >= max_depth) or steps == ("_attachments",):
            yield _Candidate(steps, group, values, None)
            return

        may_be_child = steps and table.key and table.level < _CHILD_LEVELS
        elements = as_elements(values) if may_be_child else None
        if elements:
            yield _Candidate(steps, group, values, elements)
            return

        may_be_flattened = max_depth or len(steps) < _FLATTENED_LEVELS
        record = as_record(values) if may_be_flattened else None
        if not record:
            yield _Candidate(steps, group, values, None)
            return
        for key, inner_values in record.items():
            # Each field of the element itself is a group of its own.
            inner_group = steps or (key,)
            yield from self._flattened(table, (*steps, key), inner_group, inner_values)

    def _columns(
        self, table: GrowingTable, candidates: Sequence[_Candidate]
    ) -> dict[str, JsonObject | str]:
        """A named column for each candidate that fits into the table's rows."""
        definitions = {c.steps: self._definition(table, c) for c in candidates}
        fitting = self._that_fit(table, candidates, definitions)
        wanted = {
            steps: _name_parts(table, steps) or ["value"]
            for steps in definitions
            if steps in fitting
        }
        columns: dict[str, JsonObject | str] = {}
        for steps, name in choose_names(wanted, [*table.columns, *SYSTEM_COLUMNS]).items():
            definition = definitions[steps]
            # A column that has only a path is written as that path.
            columns[name] = definition if len(definition) > 1 else definition["path"]
        return columns

    def _definition(self, table: GrowingTable, candidate: _Candidate) -> JsonObject:
        """The column as a mapping file has it."""
        steps = candidate.steps
        definition = {"path": path_text(steps)}
        if steps in DOCUMENT_FIELDS:
            definition["from"] = "element"
        if not self._mapping.keeps_leftovers:
            return definition | cautious_column_keys(candidate.values)
        field_name = str(steps[-1]) if steps else table.name.name
        return definition | column_keys(field_name, candidate.values)

    def _that_fit(
        self,
        table: GrowingTable,
        candidates: Sequence[_Candidate],
        definitions: Mapping[Steps, JsonObject],
    ) -> set[Steps]:
        groups = defaultdict(list)
        for candidate in candidates:
            groups[candidate.group].append(candidate)
        types = list(table.columns.values())
        fitting: set[Steps] = set()
        for group in sorted(groups.values(), key=_columns_per_value):
            new_types = [_type_of(definitions[candidate.steps]) for candidate in group]
            if self._capacity.fits(types + new_types):
                types += new_types
                fitting.update(candidate.steps for candidate in group)
        return fitting

    def _name_children(
        self, parent: GrowingTable, candidates: Sequence[_Candidate]
    ) -> dict[Steps, str]:
        """Choose the arrays that get a table, the commonest first, and name those tables."""
        arrays = [candidate for candidate in candidates if candidate.elements]
        arrays.sort(key=lambda array: -len(array.values))
        most_tables = max(0, min(self._tables_left, self._capacity.tables_left))
        chosen = arrays[:most_tables]
        self._tables_left -= len(chosen)
        wanted = {array.steps: self._child_name_parts(parent, array.steps) for array in chosen}
        return self._capacity.name_tables(wanted, parent.name.schema)

    def _child_name_parts(self, parent: GrowingTable, steps: Steps) -> list[str]:
        """The parent's name and the array's. If that is too long, the whole path, to be shortened."""
        array_parts = _name_parts(parent, steps)
        parts = [singular(parent.name.name), *array_parts]
        unshortened = joined(parts, most_bytes=1000)
        if len(unshortened.encode()) <= TABLE_BYTES:
            return parts
        root = self._mapping.roots[0]
        parent_parts = [str(key) for key in parent.keys_to_element]
        return [singular(root.name.name), *parent_parts, *array_parts]

    def _add_child(self, parent: GrowingTable, name: str, array: _Candidate) -> None:
        assert array.elements
        link = _link_columns(parent)
        key = [*link, "position"]
        definition: JsonObject = {
            "name": name,
            "parent": str(parent.name),
            "foreign_key": {"column": one_or_list(link), "references": one_or_list(parent.key)},
            "source_array": path_text(array.steps),
            "primary_key": key,
        }
        if parent.outlives_document:
            definition["on_delete"] = "ignore"
        # It goes in before its columns are designed, so as to come before its own children.
        self.tables.append(definition)
        child = GrowingTable(
            name=TableName.parse(name),
            key=key,
            columns=dict.fromkeys(link, TEXT) | {"position": INTEGER, "_rest": JSON},
            keys_to_element=(*parent.keys_to_element, *array.steps),
            level=parent.level + 1,
            outlives_document=parent.outlives_document,
        )
        columns = self.columns_for(child, {(): array.elements})
        definition["columns"] = {"position": {"position": True}, **columns}


def _link_columns(parent: GrowingTable) -> list[str]:
    """A child's names for its parent's key. The parent's `position` is renamed, as it has its own."""
    last_word = singular(parent.name.name).split("_")[-1]
    renamed = choose_names({"position": [last_word, "position"]}, parent.key)
    return [renamed.get(column, column) for column in parent.key]


def _columns_per_value(group: Sequence[_Candidate]) -> float:
    """Lowest for the smallest and commonest groups, which get their columns first."""
    return len(group) / max(len(candidate.values) for candidate in group)


def _name_parts(table: GrowingTable, steps: Steps) -> list[str]:
    if len(steps) > 1 and steps[0] == table.wrapper:
        steps = steps[1:]
    return [str(step) for step in steps]


def _type_of(definition: JsonObject) -> ColumnType:
    if "type" in definition:
        return parse_type(definition["type"])
    # The only transform that comes without a type is `epoch_time`.
    return TIMESTAMPTZ if "transform" in definition else TEXT
