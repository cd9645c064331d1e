"""Checks that every value of a document is in its rows, without the mapper's help.

`rows.py` shows that the tables hold what the mapper makes. This shows that the mapper lost nothing.
"""

from collections import Counter
from contextlib import suppress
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


class Unmapped(NamedTuple):
    mapping: str
    path: str
    kept: bool


class ValueCheck:
    """Accounts for documents' values. `unmapped` counts the documents that have one in no column."""

    def __init__(self) -> None:
        self.unmapped: Counter[Unmapped] = Counter()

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
        if not (kept := _in_no_column(mapping, coverage, rows)):
            return None
        read = coverage.read
        known = {place[:n] for place in (*read, *coverage.elements) for n in range(len(place) + 1)}
        known |= coverage.needless
        for path, is_kept in {
            (_topmost(place, known, read, coverage), kept[place]) for place in kept
        }:
            found_path = Unmapped(mapping.name, escape_key(path), is_kept)
            has_room = found_path in self.unmapped or len(self.unmapped) < _MOST_PATHS
            self.unmapped[found_path if has_room else found_path._replace(path="$..*")] += 1
        lost = (place for place in kept if mapping.keeps_leftovers and not kept[place])
        return next((escape_key(path_text(place)) for place in lost), None)


@lru_cache(maxsize=2048)
def _quick_walk(mapping: MappingSpec) -> HeldValues:
    return HeldValues(mapping, partial(_is_no_loss, mapping))


def _is_no_loss(mapping: MappingSpec, column: ColumnSpec, cell: Any, value: Any) -> bool:
    if cell is None:
        return _may_be_null(mapping, column, value)
    return (cell == value and type(cell) is type(value)) or _holds(mapping, column, cell, value)


def _in_no_column(mapping: MappingSpec, coverage: Coverage, rows: Rows) -> dict[Steps, bool]:
    """The place of each value that no cell stands for, and whether `_rest` has that value."""
    held: set[Steps] = {*mapping.implied, *(coverage.read if mapping.shape else ())}
    # Where null may be meant: by a transform, or for a blank. If it was not, `_rest` has the value.
    nulled: set[Steps] = set()
    rest: dict[Steps, Any] = {}
    for table, found in () if mapping.shape else coverage.rows.items():
        for ((element, _), read), row in zip(found, rows[table], strict=True):
            cells = zip(table.columns.items(), row[len(table.link) :], strict=True)
            for (name, column), cell in cells:
                if column.is_rest and cell is not None:
                    rest |= leaves(_escaped(element), from_json(cell))
                for place, value in read[name]:
                    if (cell == value and type(cell) is type(value)) or _holds(
                        mapping, column, cell, value
                    ):
                        held.add(place)
                    elif cell is None and _may_be_null(mapping, column, value):
                        nulled.add(place)
    kept = {
        place: _escaped(place) in rest and _is(rest[_escaped(place)], value)
        for place, value in coverage.outside(held)
        if not coverage.is_nothing(place, value)
    }
    unexcused = {place for place, _ in coverage.outside(held | nulled)} if nulled and kept else kept
    return {place: is_kept for place, is_kept in kept.items() if is_kept or place in unexcused}


def _topmost(place: Steps, known: set[Steps], read: set[Steps], coverage: Coverage) -> str:
    """The path of the outermost value around the place that is no use to the mapping."""
    length = next((n for n in range(len(place)) if place[: n + 1] not in known), len(place))
    above: Steps = ()
    for n, step in enumerate(place[:length], 1):
        is_lone_row = isinstance(step, str) and place[:n] in coverage.elements
        above += (step, EACH) if is_lone_row else without_positions((step,))
    key = place[length] if length < len(place) and place[:length] not in read else None
    if not isinstance(key, str):
        return path_text(above)
    return group_path(above, "*") if is_data(key) else path_text((*above, key))


def _holds(mapping: MappingSpec, column: ColumnSpec, cell: Any, value: Any) -> bool:
    """Whether a cell stands for the value. What a transform makes of one is the user's choice."""
    if cell is None:
        return False
    plain = not column.chain and column.path is not None and column.path.steps is not None
    return not (plain and mapping.keeps_leftovers) or _gives_back(cell, value)


def _may_be_null(mapping: MappingSpec, column: ColumnSpec, value: Any) -> bool:
    if column.null_on_error and not mapping.keeps_leftovers:
        return is_blank(value)
    return bool(column.chain) or is_blank(value)


def _gives_back(cell: Any, value: Any) -> bool:
    if isinstance(cell, date | time):
        with suppress(TypeError, ValueError):
            given = type(cell).fromisoformat(value)
            if isinstance(given, datetime) and isinstance(cell, datetime) and not cell.tzinfo:
                given = given.astimezone(UTC).replace(tzinfo=None) if given.tzinfo else given
            return bool(given == cell)
        return False
    if isinstance(cell, bytes):
        return bool(cell.decode(errors="replace") == value)
    if isinstance(cell, float):
        return type(value) in (int, Decimal) and Decimal(repr(cell)) == value
    if not isinstance(cell, str):
        # Some engines keep a boolean as a number.
        return bool(cell == value) and (type(cell) is not bool or type(value) is bool)
    if isinstance(value, str) and cell in (replace_unstorable(value)[0], escape_key(value)):
        return True
    try:
        found = dict(leaves(("",), from_json(cell)))
    except ValueError:
        # A Postgres array, which only the server can read.
        return type(value) is list
    wanted = {_escaped(place): leaf for place, leaf in leaves(("",), value)}
    return found.keys() == wanted.keys() and all(_is(found[p], wanted[p]) for p in found)


def _is(stored: Any, value: Any) -> bool:
    wanted = replace_unstorable(value)[0] if isinstance(value, str) else value
    return bool(stored == wanted) and (type(stored) is bool) == (type(value) is bool)


def _escaped(place: Steps) -> Steps:
    return tuple(escape_key(step) if isinstance(step, str) else step for step in place)
