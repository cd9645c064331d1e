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
    wildcards = iter(_WILDCARD.findall(_QUOTED.sub("", path.text)))
    keys: list[str | int] = []
    for step in path.pattern:
        if isinstance(step, str):
            keys.append(step)
        elif next(wildcards, None) == ".*":
            keys.append("*")
        else:
            keys.append(EACH)
    while keys and keys[-1] == EACH:
        keys.pop()
    return tuple(keys)


def text_of(keys: Steps) -> str:
    """The excluded path as a mapping file has it."""
    text = "$"
    for key in keys:
        text += ".*" if key == "*" else path_text((key,)).removeprefix("$")
    return text


def remove(value: Any, keys: Steps) -> None:
    """Delete what the keys lead to.

    A value stays out when an object around it becomes an array, or an array an object.
    """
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
        if first in ("*", EACH):
            if rest:
                for item in value.values():
                    remove(item, rest)
            else:
                value.clear()
        elif first in value:
            if rest:
                remove(value[first], rest)
            else:
                del value[first]


def is_excluded(steps: Steps, excluded: Iterable[Steps]) -> bool:
    """Whether the path is one of the excluded ones, or is within one."""
    keys = _without_indexes(steps)
    return any(_starts_with(keys, _without_indexes(start)) for start in excluded)


def _starts_with(keys: Keys, start: Keys) -> bool:
    if len(start) > len(keys):
        return False
    return all(wanted in ("*", key) for wanted, key in zip(start, keys, strict=False))


def unread(mapping: MappingSpec, paths: Collection[Path]) -> list[Path]:
    """Those of the paths of which no column or child table can read any part."""
    if not mapping.roots:
        return []
    # As a mapping that keeps nothing, it assumes that every doubtful path reads.
    layout = Layout(replace(mapping, new_fields="ignore"))
    nodes = list(layout.root.with_descendants())
    read_in_part = {_without_indexes(node.steps) for node in nodes}
    read_whole = [_without_indexes(node.steps) for node in nodes if node.taken or node.searched]
    found = []
    for path in paths:
        keys = _without_indexes(keys_of(path))
        if not keys or "*" in keys or keys in read_in_part:
            continue
        if not any(keys[: len(start)] == start for start in read_whole):
            found.append(path)
    return found


def _without_indexes(steps: Steps) -> Keys:
    return tuple(step for step in steps if isinstance(step, str))
