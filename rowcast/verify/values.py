"""Checks that every value of a document is in its rows, without the mapper's help.

`rows.py` shows that the tables hold what the mapper makes. This shows that the mapper lost nothing.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, NamedTuple

from applier.mapping.leftovers.coverage import Coverage, leaves, without_positions
from applier.mapping.leftovers.exclusion import remove
from applier.mapping.leftovers.keys import is_data
from applier.mapping.leftovers.search import group_path
from applier.mapping.spec import ColumnSpec, MappingSpec
from applier.mapping.values.json_values import from_json, is_blank
from applier.mapping.values.paths import EACH, Steps, path_text
from outbox.ids import escape_key, replace_unstorable
from rowcast.verify.held import HeldValues, Rows

_MOST_PATHS = 10_000
# Counts those beyond that.
_OTHER_PATHS = "$..*"


class PathWithoutColumn(NamedTuple):
    mapping: str
    path: str
    kept: bool


class ValueCheck:
    """Accounts for documents' values. `unmapped` counts the documents that have one in no column."""

    def __init__(self) -> None:
        self.unmapped: Counter[PathWithoutColumn] = Counter()

    def lost_value(self, mapping: MappingSpec, body: dict[str, Any], rows: Rows) -> str | None:
        """The path of a value that the mapping should have kept and did not, if there is one."""
        for keys in mapping.exclude:
            remove(body, keys)
        if _quick_walk(mapping).all_held(body, rows):
            return None
        coverage = Coverage(mapping, body)
        for table, found in coverage.rows.items():
            if len(found) != len(rows[table]):
                return f"the elements for {table.name}"
        in_no_column = _in_no_column(mapping, coverage, rows)
        if not in_no_column:
            return None
        self._count(mapping, coverage, in_no_column)
        if mapping.keeps_leftovers:
            for place, is_kept in in_no_column.items():
                if not is_kept:
                    return escape_key(path_text(place))
        return None

    def _count(
        self, mapping: MappingSpec, coverage: Coverage, in_no_column: Mapping[Steps, bool]
    ) -> None:
        """Count the document once for each path, however many of its values are there."""
        read = coverage.read
        # The places that the mapping uses, and all that are around those.
        used = set(coverage.needless)
        for place in (*read, *coverage.elements):
            for length in range(len(place) + 1):
                used.add(place[:length])
        paths = {
            (_outermost_unused(place, used, read, coverage), is_kept)
            for place, is_kept in in_no_column.items()
        }
        for path, is_kept in paths:
            counted_as = PathWithoutColumn(mapping.name, escape_key(path), is_kept)
            if counted_as not in self.unmapped and len(self.unmapped) >= _MOST_PATHS:
                counted_as = counted_as._replace(path=_OTHER_PATHS)
            self.unmapped[counted_as] += 1


@lru_cache(maxsize=2048)
def _quick_walk(mapping: MappingSpec) -> HeldValues:
    return HeldValues(mapping, partial(_is_no_loss, mapping))


def _is_no_loss(mapping: MappingSpec, column: ColumnSpec, cell: Any, value: Any) -> bool:
    if cell is None:
        return _may_be_null(mapping, column, value)
    return (cell == value and type(cell) is type(value)) or _holds(mapping, column, cell, value)


@dataclass
class _CellContents:
    """What the cells of a document's rows have of its values, by their places in it."""

    held: set[Steps]
    # Where null may be meant: by a transform, or for a blank. If it was not, `_rest` has the value.
    nulled: set[Steps] = field(default_factory=set)
    # The values in `_rest`, by their escaped places.
    rest: dict[Steps, Any] = field(default_factory=dict)


def _in_no_column(mapping: MappingSpec, coverage: Coverage, rows: Rows) -> dict[Steps, bool]:
    """The place of each value that no cell stands for, and whether `_rest` has that value."""
    cells = _cell_contents(mapping, coverage, rows)
    in_rest = {}
    for place, value in coverage.outside(cells.held):
        if not coverage.is_nothing(place, value):
            escaped = _escaped(place)
            in_rest[place] = escaped in cells.rest and _is_same(cells.rest[escaped], value)
    if not (in_rest and cells.nulled):
        return in_rest
    not_nulled = {place for place, _ in coverage.outside(cells.held | cells.nulled)}
    return {place: is_kept for place, is_kept in in_rest.items() if is_kept or place in not_nulled}


def _cell_contents(mapping: MappingSpec, coverage: Coverage, rows: Rows) -> _CellContents:
    contents = _CellContents(held=set(mapping.implied))
    if mapping.shape:
        # It makes JSON of its own, with no cell for each value. What it reads counts as held.
        contents.held |= coverage.read
        return contents
    for table, covered in coverage.rows.items():
        for (element, read_by_column), row in zip(covered, rows[table], strict=True):
            element_place, _ = element
            own_cells = row[len(table.link) :]
            for (name, column), cell in zip(table.columns.items(), own_cells, strict=True):
                if column.is_rest and cell is not None:
                    contents.rest.update(leaves(_escaped(element_place), from_json(cell)))
                for place, value in read_by_column[name]:
                    is_the_value = cell == value and type(cell) is type(value)
                    if is_the_value or _holds(mapping, column, cell, value):
                        contents.held.add(place)
                    elif cell is None and _may_be_null(mapping, column, value):
                        contents.nulled.add(place)
    return contents


def _outermost_unused(place: Steps, used: set[Steps], read: set[Steps], coverage: Coverage) -> str:
    """The path of the outermost value around the place that is no use to the mapping."""
    # The mapping uses the first `length` steps of the place.
    length = 0
    while length < len(place) and place[: length + 1] in used:
        length += 1

    above: Steps = ()
    for depth, step in enumerate(place[:length], start=1):
        if isinstance(step, str) and place[:depth] in coverage.elements:
            # A lone value where an array is expected, which gives one row.
            above += (step, EACH)
        else:
            above += without_positions((step,))

    if length == len(place) or place[:length] in read:
        return path_text(above)
    key = place[length]
    if not isinstance(key, str):
        return path_text(above)
    if is_data(key):
        return group_path(above, "*")
    return path_text((*above, key))


def _holds(mapping: MappingSpec, column: ColumnSpec, cell: Any, value: Any) -> bool:
    """Whether a cell stands for the value. What a transform or a written type makes is meant."""
    if cell is None:
        return False
    is_plain = not column.chain and column.path is not None and column.path.steps is not None
    if is_plain and mapping.keeps_leftovers and not column.converts:
        return _gives_back(cell, value)
    return True


def _may_be_null(mapping: MappingSpec, column: ColumnSpec, value: Any) -> bool:
    if column.null_on_error and not mapping.keeps_leftovers:
        return is_blank(value)
    return bool(column.chain) or is_blank(value)


def _gives_back(cell: Any, value: Any) -> bool:
    """Whether the value could be had again from the cell."""
    if isinstance(cell, date | time):
        try:
            given = type(cell).fromisoformat(value)
            # A column with no time zone holds UTC.
            cell_is_naive = isinstance(cell, datetime) and not cell.tzinfo
            if cell_is_naive and isinstance(given, datetime) and given.tzinfo:
                given = given.astimezone(UTC).replace(tzinfo=None)
            return bool(given == cell)
        except (TypeError, ValueError):
            return False
    if isinstance(cell, bytes):
        return bool(cell.decode(errors="replace") == value)
    if isinstance(cell, float):
        return type(value) in (int, Decimal) and Decimal(repr(cell)) == value
    if not isinstance(cell, str):
        # Some engines keep a boolean as a number, but no number may become a boolean.
        if type(cell) is bool and type(value) is not bool:
            return False
        return bool(cell == value)
    if isinstance(value, str):
        storable, _ = replace_unstorable(value)
        if cell in (storable, escape_key(value)):
            return True
    return _is_json_of(cell, value)


def _is_json_of(text: str, value: Any) -> bool:
    try:
        found = dict(leaves(("",), from_json(text)))
    except ValueError:
        # A Postgres array, which only the server can read.
        return type(value) is list
    wanted = {_escaped(place): leaf for place, leaf in leaves(("",), value)}
    if found.keys() != wanted.keys():
        return False
    return all(_is_same(found[place], wanted[place]) for place in found)


def _is_same(stored: Any, value: Any) -> bool:
    if isinstance(value, str):
        value, _ = replace_unstorable(value)
    # Python takes True for 1.
    return bool(stored == value) and (type(stored) is bool) == (type(value) is bool)


def _escaped(place: Steps) -> Steps:
    return tuple(escape_key(step) if isinstance(step, str) else step for step in place)
