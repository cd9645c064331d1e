"""Checks that every value of a document is in its rows, without the mapper's help.

`rows.py` shows that the tables hold what the mapper makes. This shows that the mapper lost nothing.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time
from decimal import Decimal
from typing import Any, NamedTuple

from applier.mapping.leftovers.coverage import Coverage, leaves, without_positions
from applier.mapping.leftovers.exclusion import remove
from applier.mapping.leftovers.keys import is_data
from applier.mapping.leftovers.search import group_path
from applier.mapping.spec import ColumnSpec, MappingSpec, TableSpec
from applier.mapping.values.json_values import from_json, is_blank, is_empty
from applier.mapping.values.paths import Steps, path_text
from applier.schema.tables import Row
from outbox.ids import escape_key, replace_unstorable

_MOST_PATHS = 10_000


class Unmapped(NamedTuple):
    mapping: str
    path: str
    kept: bool


class ValueCheck:
    """Accounts for documents' values. `unmapped` counts the documents that have one in no column."""

    def __init__(self) -> None:
        self.unmapped: Counter[Unmapped] = Counter()

    def lost_value(
        self, mapping: MappingSpec, body: dict[str, Any], rows: Mapping[TableSpec, Sequence[Row]]
    ) -> str | None:
        """The path of a value that the mapping should have kept and did not, if there is one."""
        for keys in mapping.exclude:
            remove(body, keys)
        coverage = Coverage(mapping, body)
        held, rest = set[Steps](mapping.implied), dict[Steps, Any]()
        # Where null may be meant: by a transform, or for a blank date. If not, `_rest` has the value.
        nulled: set[Steps] = set()
        for table, found in coverage.rows.items():
            if mapping.shape is not None:
                held |= coverage.read
                continue
            if len(found) != len(rows[table]):
                return f"the elements for {table.name}"
            for ((element, _), read), row in zip(found, rows[table], strict=True):
                for (name, column), cell in zip(
                    table.columns.items(), row[len(table.link) :], strict=True
                ):
                    if column.is_rest and cell is not None:
                        rest |= leaves(_escaped(element), from_json(cell))
                    for place, value in read[name]:
                        if (cell == value and type(cell) is type(value)) or _holds(
                            mapping, column, cell, value
                        ):
                            held.add(place)
                        elif cell is None and _may_be_null(mapping, column, value):
                            nulled.add(place)
        others = (found for found in coverage.outside(held) if not is_empty(found[1]))
        kept = {place: _is(rest.get(_escaped(place)), value) for place, value in others}
        if nulled and kept:
            unexcused = {place for place, _ in coverage.outside(held | nulled)}
            kept = {p: is_kept for p, is_kept in kept.items() if is_kept or p in unexcused}
        if kept:
            self._count(mapping, coverage, kept)
        lost = (place for place in kept if not kept[place] and mapping.keeps_leftovers)
        return next((escape_key(path_text(place)) for place in lost), None)

    def _count(self, mapping: MappingSpec, coverage: Coverage, kept: Mapping[Steps, bool]) -> None:
        elements = (element for rows in coverage.rows.values() for (element, _), _ in rows)
        places = (*coverage.read, *coverage.needless, *elements)
        known = {place[:length] for place in places for length in range(len(place) + 1)}
        for path, is_kept in {(_topmost(place, known), kept[place]) for place in kept}:
            found = Unmapped(mapping.name, escape_key(path), is_kept)
            has_room = found in self.unmapped or len(self.unmapped) < _MOST_PATHS
            self.unmapped[found if has_room else found._replace(path="$..*")] += 1


def _topmost(place: Steps, known: set[Steps]) -> str:
    """The path of the outermost value around the place that the mapping knows nothing of."""
    length = next((n for n in range(len(place)) if place[: n + 1] not in known), len(place))
    above, step = without_positions(place[:length]), place[length : length + 1]
    if not step or not isinstance(step[0], str):
        return path_text(above)
    return group_path(above, "*") if is_data(step[0]) else path_text((*above, *step))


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
