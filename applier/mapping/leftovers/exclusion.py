"""Removes the excluded paths from a document, before anything is made of it."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

from applier.mapping.leftovers.layout import Layout
from applier.mapping.spec import Keys, MappingSpec
from applier.mapping.values.paths import EACH, Path, Steps

_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_WILDCARD = re.compile(r"\.\*|\[\s*\*")


def keys_of(path: Path) -> Keys:
    """What an excluded path stands for. Empty if it has an index or a filter."""
    if any(type(step) is not str and step != EACH for step in path.pattern):
        return ()
    # The parser does not tell `.*`, every key, from `[*]`, every element.
    every_key = iter(mark == ".*" for mark in _WILDCARD.findall(_QUOTED.sub("", path.text)))
    return tuple(
        "*" if step == EACH else str(step)
        for step in path.pattern
        if step != EACH or next(every_key, False)
    )


def remove(value: Any, keys: Keys) -> None:
    """Arrays are looked through, so a value stays out when an object around it becomes a list."""
    if type(value) is list:
        for item in value:
            remove(item, keys)
    elif type(value) is dict:
        for key in list(value) if keys[0] == "*" else [keys[0]] * (keys[0] in value):
            if len(keys) == 1:
                del value[key]
            else:
                remove(value[key], keys[1:])


def is_excluded(steps: Steps, excluded: Iterable[Keys]) -> bool:
    own = _without_indexes(steps)
    return any(
        len(keys) <= len(own)
        and all(key in ("*", step) for key, step in zip(keys, own, strict=False))
        for keys in excluded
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
        if (keys := keys_of(path))
        and "*" not in keys
        and keys not in touched
        and not any(keys[: len(start)] == start for start in whole)
    ]


def _without_indexes(steps: Steps) -> Keys:
    return tuple(step for step in steps if isinstance(step, str))
