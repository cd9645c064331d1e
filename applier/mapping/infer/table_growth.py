"""Designs the new columns and child tables of one table, for the fields that it lacks."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from applier.mapping.infer.additions import JsonObject, one_or_list
from applier.mapping.infer.fields import (
    as_elements,
    as_record,
    cautious_column_keys,
    column_keys,
)
from applier.mapping.infer.names import SYSTEM_COLUMNS, TABLE_BYTES, choose_names, joined, singular
from applier.mapping.infer.room import MAX_TABLES_PER_MAPPING, Room
from applier.mapping.spec import MappingSpec
from applier.mapping.values.paths import Steps, path_text
from applier.mapping.values.scope import DOCUMENT_FIELDS
from applier.schema.tables import TableName
from applier.schema.types import INTEGER, JSON, TEXT, TIMESTAMPTZ, ColumnType, parse_type

# How many objects deep a table is flattened, and how many tables may be above a child.
_FLATTENED_LEVELS, _CHILD_LEVELS = 6, 4

# The values of each new field, by its path from the row's element.
Fields = Mapping[Steps, Sequence[Any]]


@dataclass
class GrowingTable:
    """What matters of a table that gains columns, whether it exists yet or not."""

    name: TableName
    key: Sequence[str]
    columns: dict[str, ColumnType]
    # The keys that lead from the document to a row's element, and how many tables are above it.
    keys: Steps = ()
    level: int = 0
    # A key that holds all of the fields, and so is left out of their names.
    wrapper: str | None = None
    outlives_document: bool = False


class _Candidate(NamedTuple):
    steps: Steps
    # The new object that it is in, or else its own path. A group gets its columns whole or not at all.
    group: Steps
    values: Sequence[Any]
    # Set if it makes a good child table.
    elements: list[Any] | None


class TableGrowth:
    """Extends the tables of one mapping. New child tables collect in `tables`."""

    def __init__(self, mapping: MappingSpec, room: Room) -> None:
        self._mapping, self._room = mapping, room
        self._tables_left = MAX_TABLES_PER_MAPPING - len(mapping.tables)
        self.tables: list[JsonObject] = []

    def columns_for(self, table: GrowingTable, fields: Fields) -> dict[str, JsonObject | str]:
        """Returns the new columns. What there is no room for is left out."""
        found = [
            c for steps, values in fields.items() for c in self._flat(table, steps, steps, values)
        ]
        lists = sorted((c for c in found if c.elements), key=lambda c: -len(c.values))
        lists = lists[: max(0, min(self._tables_left, self._room.tables_left))]
        self._tables_left -= len(lists)
        tabled = {c.steps for c in lists}
        entries = {
            c.steps: self._entry(table, c.steps, c.values) for c in found if c.steps not in tabled
        }
        chosen = self._that_fit(table, [c for c in found if c.steps in entries], entries)
        names = choose_names(
            {steps: _parts(table, steps) or ["value"] for steps in entries if steps in chosen},
            [*table.columns, *SYSTEM_COLUMNS],
        )
        wanted = {c.steps: self._child_name(table, c.steps) for c in lists}
        table_names = self._room.name_tables(wanted, table.name.schema)
        for each in (c for c in found if c.steps in tabled):
            self._add_child(table, table_names[each.steps], each)
        return {
            name: entries[steps] if len(entries[steps]) > 1 else entries[steps]["path"]
            for steps, name in names.items()
        }

    def _flat(
        self, table: GrowingTable, steps: Steps, group: Steps, values: Sequence[Any]
    ) -> Iterator[_Candidate]:
        """Objects become their fields, as deep as is allowed."""
        most = self._mapping.max_depth
        opens = not (most and len(table.keys) + len(steps) >= most) and steps != ("_attachments",)
        elements = as_elements(values) if opens and steps else None
        if elements and table.key and table.level < _CHILD_LEVELS:
            yield _Candidate(steps, group, values, elements)
        elif opens and (most or len(steps) < _FLATTENED_LEVELS) and (record := as_record(values)):
            for key, inner in record.items():
                yield from self._flat(table, (*steps, key), steps or (key,), inner)
        else:
            yield _Candidate(steps, group, values, None)

    def _entry(self, table: GrowingTable, steps: Steps, values: Sequence[Any]) -> JsonObject:
        if self._mapping.keeps_leftovers:
            keys = column_keys(str(steps[-1]) if steps else table.name.name, values)
        else:
            keys = cautious_column_keys(values)
        origin = {"from": "element"} if steps in DOCUMENT_FIELDS else {}
        return {"path": path_text(steps), **origin, **keys}

    def _that_fit(
        self, table: GrowingTable, found: Sequence[_Candidate], entries: Mapping[Steps, JsonObject]
    ) -> set[Steps]:
        """The smallest and commonest groups come first."""
        groups = defaultdict(list)
        for each in found:
            groups[each.group].append(each)
        types, chosen = list(table.columns.values()), set()
        for group in sorted(groups.values(), key=lambda g: len(g) / max(len(c.values) for c in g)):
            more = [_type_of(entries[each.steps]) for each in group]
            if self._room.fits(types + more):
                types += more
                chosen |= {each.steps for each in group}
        return chosen

    def _child_name(self, parent: GrowingTable, steps: Steps) -> list[str]:
        """The parent's name and the array's. If that is too long, the whole path, to be shortened."""
        parts = [singular(parent.name.name), *_parts(parent, steps)]
        if len(joined(parts, 1000).encode()) <= TABLE_BYTES:
            return parts
        return [singular(self._mapping.roots[0].name.name), *map(str, parent.keys), *parts[1:]]

    def _add_child(self, parent: GrowingTable, name: str, array: _Candidate) -> None:
        assert array.elements
        last_word = singular(parent.name.name).rpartition("_")[2]
        renamed = choose_names({"position": [last_word, "position"]}, parent.key)
        link = [renamed.get(column, column) for column in parent.key]
        key = [*link, "position"]
        columns: dict[str, Any] = {"position": {"position": True}}
        self.tables.append(
            {
                "name": name,
                "parent": str(parent.name),
                "foreign_key": {"column": one_or_list(link), "references": one_or_list(parent.key)},
                "source_array": path_text(array.steps),
                "primary_key": key,
                **({"on_delete": "ignore"} if parent.outlives_document else {}),
                "columns": columns,
            }
        )
        child = GrowingTable(
            TableName.parse(name),
            key,
            dict.fromkeys(link, TEXT) | {"position": INTEGER, "_rest": JSON},
            (*parent.keys, *array.steps),
            parent.level + 1,
            outlives_document=parent.outlives_document,
        )
        columns |= self.columns_for(child, {(): array.elements})


def _parts(table: GrowingTable, steps: Steps) -> list[str]:
    return [*map(str, steps[1:] if len(steps) > 1 and steps[0] == table.wrapper else steps)]


def _type_of(entry: JsonObject) -> ColumnType:
    if "type" in entry:
        return parse_type(entry["type"])
    return TIMESTAMPTZ if "transform" in entry else TEXT
