"""Works out the columns and child tables that a mapping lacks for some documents.

A new mapping starts as a root table with only the id and revision, and is extended the same way.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from applier.mapping.infer.coverage import Coverage
from applier.mapping.infer.names import SYSTEM_COLUMNS, choose_names, singular
from applier.mapping.infer.shapes import Shape
from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.paths import EACH, Steps, path_text
from applier.mapping.values.scope import Document

_MAX_TABLES = 100
_MAX_COLUMNS = 800
_MAX_LEVELS = 4


@dataclass
class Growth:
    """The columns and child tables to add to a mapping, as JSON."""

    # New columns for the tables that the mapping already has, by table name.
    columns: dict[str, dict[str, Any]] = field(default_factory=dict)
    tables: list[dict[str, Any]] = field(default_factory=list)
    # Every field that was considered, so that one the user removes is not added again.
    seen: set[str] = field(default_factory=set)


@dataclass
class _Table:
    """A table that is being extended. `spec` is None if the table is new."""

    name: str
    key: list[str]
    names: Collection[str]
    place: Steps
    spec: TableSpec | None = None


def leaves(shape: Shape, steps: Steps = ()) -> Iterator[tuple[Steps, Shape]]:
    """Flatten nested objects, yielding the path and shape of each field that remains."""
    if (shape.is_record and len(steps) < _MAX_LEVELS and steps != ("_attachments",)) or (
        not steps and shape.kinds == {"object"} and shape.has_nameable_fields
    ):
        for key, inner in shape.fields.items():
            yield from leaves(inner, (*steps, key))
    else:
        yield steps, shape


class Grower:
    """Computes the `Growth` of one mapping from sample documents."""

    def __init__(self, mapping: MappingSpec, seen: Collection[str], table_names: set[str]) -> None:
        """Fields in `seen` are skipped. The names of new tables are added to `table_names`."""
        self._mapping = mapping
        self._seen = seen
        self._table_names = table_names
        self._unmapped: set[Steps] = set()
        self._growth = Growth()

    def grow(self, documents: Sequence[Document]) -> Growth:
        shape = Shape()
        for document in documents:
            shape.add(document.body)
            for place in Coverage(self._mapping, document.body).unmapped():
                self._unmapped.update(place[:length] for length in range(len(place) + 1))
        self._grow(_existing(self._mapping.roots[0], ()), shape, None)
        return self._growth

    def _grow(self, table: _Table, shape: Shape, new_columns: dict[str, Any] | None) -> None:
        # A document's own keys are field names, but an array element's keys may be data.
        found = dict(leaves(shape)) if shape.is_record or not table.place else {(): shape}
        if len(found) > _MAX_COLUMNS:
            found = {(): shape}
        columns: dict[Steps, Shape] = {}
        lists: dict[Steps, Shape] = {}
        for steps, inner in found.items():
            place = (*table.place, *steps)
            self._growth.seen.add(path_text(place))
            child = table.spec and next(
                (
                    c
                    for c in table.spec.children
                    if c.source_array and c.source_array.steps == steps
                ),
                None,
            )
            if child and inner.items:
                self._grow(_existing(child, (*place, EACH)), inner.items, None)
            elif place in self._unmapped and path_text(place) not in self._seen:
                has_room = (
                    len(self._growth.tables) + len(lists) < _MAX_TABLES
                    and len(table.key) < _MAX_LEVELS
                )
                (lists if inner.is_list and steps and table.key and has_room else columns)[
                    steps
                ] = inner

        wanted = {
            steps: "_".join(map(str, steps)) if steps else "value" if table.place else "body"
            for steps in columns
        }
        names = choose_names(wanted, [*table.names, *SYSTEM_COLUMNS])
        added = {
            names[steps]: _column(steps, inner, bool(table.place))
            for steps, inner in columns.items()
        }
        if new_columns is not None:
            new_columns |= added
        elif added:
            self._growth.columns[table.name] = added

        stem = singular(table.name.rpartition(".")[2])
        names = choose_names(
            {steps: "_".join((stem, *map(str, steps))) for steps in lists}, self._table_names
        )
        self._table_names.update(names.values())
        for steps, inner in lists.items():
            assert inner.items
            self._add_child(table, names[steps], steps, inner.items)

    def _add_child(self, parent: _Table, name: str, steps: Steps, items: Shape) -> None:
        own_name = f"{singular(parent.name.rpartition('.')[2])}_position"
        renamed = choose_names({"position": own_name}, parent.key)
        link = [renamed.get(column, column) for column in parent.key]
        key = [*link, "position"]
        columns = {"position": {"position": True}}
        self._growth.tables.append(
            {
                "name": name,
                "parent": parent.name,
                "foreign_key": {"column": one_or_list(link), "references": one_or_list(parent.key)},
                "source_array": path_text(steps),
                "primary_key": key,
                "columns": columns,
            }
        )
        self._grow(_Table(name, key, key, (*parent.place, *steps, EACH)), items, columns)


def one_or_list(names: Sequence[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else list(names)


def _existing(spec: TableSpec, place: Steps) -> _Table:
    return _Table(
        str(spec.name), list(spec.primary_key), {*spec.written, *spec.primary_key}, place, spec
    )


def _column(steps: Steps, shape: Shape, in_child: bool) -> str | dict[str, str]:
    column = {"path": path_text(steps)}
    if shape.sql_type != "text":
        column["type"] = shape.sql_type
    if in_child and steps in (("_id",), ("_rev",)):
        column["from"] = "element"
    return column if len(column) > 1 else column["path"]
