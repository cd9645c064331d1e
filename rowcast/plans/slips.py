"""Tells whether one word may be a slip of the keys for another."""

import difflib
from collections.abc import Iterable, Iterator
from typing import Any

from applier.mapping.values.paths import Steps

# How alike two words must be.
_ALIKE = 0.75
_DEEPEST = 5


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The start of a path is left out of the comparison, as all paths share it."""
    by_plain_form = {_plain(each): each for each in sorted(known)}
    found = difflib.get_close_matches(_plain(word), by_plain_form, n=1, cutoff=_ALIKE)
    return by_plain_form[found[0]] if found else None


def _plain(word: str) -> str:
    return word[:200].lower().removeprefix("$.")


def paths_in(value: Any, steps: Steps = ()) -> Iterator[Steps]:
    """The keys that lead into a value, through any arrays."""
    if type(value) is list and steps:
        for element in value[:3]:
            yield from paths_in(element, steps)
    elif type(value) is dict and len(steps) < _DEEPEST:
        for key, inner in value.items():
            yield (*steps, key)
            yield from paths_in(inner, (*steps, key))
