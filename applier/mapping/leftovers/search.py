"""Walks a document beside its mapping's `Layout`, and collects what no column took."""

from collections.abc import Iterable, Iterator
from enum import StrEnum
from functools import lru_cache
from typing import Any

import msgspec

from applier.mapping.leftovers.exclusion import remove
from applier.mapping.leftovers.keys import is_data
from applier.mapping.leftovers.layout import Layout, Place
from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.json_values import is_empty
from applier.mapping.values.paths import Steps, path_text
from applier.mapping.values.scope import Document


class Reason(StrEnum):
    """Why a value has no column."""

    NO_COLUMN = "no column takes it"
    MISFIT = "it does not fit its column"
    DATA_KEY = "its key is data"
    # For these three, a column was wanted and may yet be added.
    RARE_KEY = "too few documents have its key"
    NO_ROOM = "there is no room for more columns or tables"
    REFUSED = "the database refused to change the tables"


class Leftover(msgspec.Struct, gc=False):
    """A value that no column took: the one at `place`, or under its `key` if that is set."""

    place: Place
    key: str | None
    value: Any
    reason: Reason
    # The object that has the key.
    container: dict[str, Any] | None = None
    # Whether a new column could take it, or the column that could if it were wider.
    is_new: bool = False
    too_narrow: tuple[TableSpec, str] | None = None
    # Keys that are data are reported together, as there is no end to them: as a family, or as "*".
    group: str | None = None

    @property
    def steps(self) -> Steps:
        return self.place.steps if self.key is None else (*self.place.steps, self.key)

    @property
    def path(self) -> str:
        return group_path(self.place.steps, self.group) if self.group else _text(self.steps)


_text = lru_cache(maxsize=4096)(path_text)


def group_path(steps: Steps, group: str) -> str:
    return f"{path_text(steps)}.*" if group == "*" else path_text((*steps, group))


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
        self._misfits: dict[tuple[Place, int], tuple[TableSpec, str] | None] = {}
        self._found: list[Leftover] = []

    def note_misfit(self, table: TableSpec, column: str, element: Any, *, widen: bool) -> None:
        self.suspected = True
        for place in self.layout.taken_by[table, column]:
            self._misfits[place, id(element)] = (table, column) if widen else None

    def run(self, body: dict[str, Any]) -> list[Leftover]:
        """Also fills `rests`, if the mapping keeps its leftovers."""
        self._found = []
        self._visit_row(self.layout.root, body)
        return self._found

    def reset(self) -> None:
        self.suspected = False
        self.rests.clear()
        self._misfits.clear()

    def _visit_row(self, place: Place, element: Any) -> None:
        if (rest := self._visit(place, element, element)) is not None and self.keeps:
            self.rests[place.table, id(element)] = rest

    def _visit(self, place: Place, value: Any, element: Any) -> Any:
        """Returns the part of the value that is left over, or None."""
        if place.taken and (place, id(element)) not in self._misfits:
            return None
        kind = type(value)
        is_one_row = (kind is dict or not self.refuses_lone_values) and not place.searched
        if place.elements and (kind is list or is_one_row):
            for item in value if kind is list else [value]:
                self._visit_row(place.elements, item)
            return None
        unused = not (place.taken or place.fields or place.elements or place.searched)
        if kind is dict and (place.fields or unused) and not place.elements:
            return self._visit_fields(place, value, element)
        if is_empty(value) or (place.searched and not self.keeps):
            return None
        if place.taken or not (unused or place.searched):
            too_narrow = self._misfits.get((place, id(element)))
            self._found.append(Leftover(place, None, value, Reason.MISFIT, too_narrow=too_narrow))
        else:
            self._found.append(Leftover(place, None, value, Reason.NO_COLUMN, is_new=unused))
        return value

    def _visit_fields(self, place: Place, fields: dict[str, Any], element: Any) -> Any:
        rest, known, any_misfit = {}, place.fields, bool(self._misfits)
        for key, value in fields.items():
            if inner := known.get(key):
                if inner.taken and not any_misfit:
                    continue
                if (left := self._visit(inner, value, element)) is not None:
                    rest[key] = left
            elif not is_empty(value):
                self._found.append(
                    Leftover(place, key, value, Reason.DATA_KEY, group="*")
                    if is_data(key)
                    else Leftover(place, key, value, Reason.NO_COLUMN, fields, is_new=True)
                )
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
