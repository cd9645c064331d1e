"""Removes the excluded paths from a document, before anything is made of it."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

from applier.mapping.leftovers.layout import Layout
from applier.mapping.spec import Keys, MappingSpec
from applier.mapping.values.paths import EACH, Path, Steps, path_text

_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_WILDCARD = re.compile(r"\.\*|\[\s*\*")


def keys_of(path: Path) -> Steps:
    """What an excluded path stands for. Empty if it has an index or a filter."""
    if any(type(step) is not str and step != EACH for step in path.pattern):
        return ()
    # The parser does not tell `.*`, every key, from `[*]`, every element.
    every_key = iter(mark == ".*" for mark in _WILDCARD.findall(_QUOTED.sub("", path.text)))
    keys: list[str | int] = [
        s if isinstance(s, str) else "*" if next(every_key, False) else EACH for s in path.pattern
    ]
    while keys[-1:] == [EACH]:
        keys.pop()
    return tuple(keys)


def text_of(keys: Steps) -> str:
    return "$" + "".join(".*" if key == "*" else path_text((key,))[1:] for key in keys)


def remove(value: Any, keys: Steps) -> None:
    """A value stays out when an object around it becomes an array, or an array an object."""
    first, rest = keys[0], keys[1:]
    if type(value) is list:
        for item in value:
            if first != EACH:
                remove(item, keys)
            if first in ("*", EACH) and rest:
                remove(item, rest)
    elif type(value) is dict:
        if first == EACH:
            remove(value, rest)
        for key in list(value) if first in ("*", EACH) else [first] * (first in value):
            if rest:
                remove(value[key], rest)
            else:
                del value[key]


def is_excluded(steps: Steps, excluded: Iterable[Steps]) -> bool:
    own = _without_indexes(steps)
    return any(
        len(keys) <= len(own)
        and all(key in ("*", step) for key, step in zip(keys, own, strict=False))
        for keys in map(_without_indexes, excluded)
    )


def unread(mapping: MappingSpec, paths: Collection[Path]) -> list[Path]:
    """Those of the paths of which no column or child table can read any part."""
    if not mapping.roots:
        return []
    # As a mapping that keeps nothing, it assumes that every doubtful path reads.
    places = list(Layout(replace(mapping, new_fields="ignore")).root.family())
    touched = {_without_indexes(place.steps) for place in places}
    whole = [_without_indexes(place.steps) for place in places if place.taken or place.searched]
    return [
        path
        for path in paths
        if (keys := _without_indexes(keys_of(path)))
        and "*" not in keys
        and keys not in touched
        and not any(keys[: len(start)] == start for start in whole)
    ]


def _without_indexes(steps: Steps) -> Keys:
    return tuple(step for step in steps if isinstance(step, str))
