"""Compiles JSONPaths. Those that name one place run as direct lookups, the rest by jsonpath-ng."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any

from jsonpath_ng import jsonpath
from jsonpath_ng.ext.parser import parse

from applier.mapping.values.json_values import BadValue
from applier.mapping.values.patterns import limit_patterns_in_paths
from outbox.common.errors import UsageError

limit_patterns_in_paths()

Steps = tuple[str | int, ...]

# The step that stands for every index, `[*]`, in paths that are displayed or compared.
EACH = -(10**9)

_MAX_PATH_LENGTH = 2000
_BARE_NAME = re.compile(r"(?!where$|wherenot$)[A-Za-z_][A-Za-z0-9_]*")
# A key as `path_text` writes it: `.bare` or `['quoted']`.
_KEY = re.compile(r"\.(\w+)|\['((?:[^'\\]|\\.)*)'\]", re.DOTALL)
# Finds the name after each dot. Quoted text matches too, with no group, so that it is passed over.
_DOTTED_NAME = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|(?<=\.)([^\W\d][\w-]*)""")


@dataclass(frozen=True)
class Path:
    """A compiled JSONPath. `read` returns what the path finds in a value."""

    text: str
    # The keys and indexes, if the path names one place. Otherwise None, and `read` gives a list.
    steps: Steps | None
    read: Callable[[Any], Any]
    # jsonpath-ng's parse tree, or None for a path that needed no parser.
    tree: Any

    @cached_property
    def pattern(self) -> tuple[str | int | None, ...]:
        """The steps, with `EACH` for a wildcard and None for any other search."""
        if self.steps is None:
            return _pattern(self.tree)
        return self.steps

    @cached_property
    def leading_keys(self) -> tuple[str, ...]:
        """The object keys that the path starts with."""
        keys = []
        for step in self.pattern:
            if type(step) is not str:
                break
            keys.append(step)
        return tuple(keys)

    @property
    def is_keys_only(self) -> bool:
        """Whether it consists of object keys alone, so that `dict.get` can follow it."""
        return self.steps == self.leading_keys

    @property
    def array_keys(self) -> tuple[str, ...]:
        """The keys of the array that the path names, as `$.a` and `$.a[*]` do. Otherwise empty."""
        keys = self.leading_keys
        if self.pattern in (keys, (*keys, EACH)):
            return keys
        return ()

    def locate(self, value: Any) -> list[tuple[Steps, Any]]:
        """Return the steps to each match of the path in `value`, with the value found there."""
        if self.steps is not None:
            return [(self.steps, self.read(value))]
        return [(_steps_to(match), match.value) for match in self.tree.find(_with_floats(value))]


def _pattern(node: Any) -> tuple[str | int | None, ...]:
    steps = _plain_steps(node)
    if steps is not None:
        return steps
    if isinstance(node, jsonpath.Child):
        return _pattern(node.left) + _pattern(node.right)
    if isinstance(node, jsonpath.Descendants):
        return (*_pattern(node.left), None)
    if type(node).__name__ == "Wildcard":
        return (EACH,)
    return (None,)


def _steps_to(match: Any) -> Steps:
    """The steps from the root to one of jsonpath-ng's matches."""
    if not match.context:
        return ()
    return _steps_to(match.context) + (_plain_steps(match.path) or ())


def path_text(steps: Steps) -> str:
    """Write keys and indexes as a JSONPath."""
    return "$" + "".join(map(_step_text, steps))


def _step_text(step: str | int) -> str:
    if isinstance(step, int):
        return "[*]" if step == EACH else f"[{step}]"
    if _BARE_NAME.fullmatch(step):
        return f".{step}"
    escaped = step.replace("\\", "\\\\").replace("'", "\\'")
    return f"['{escaped}']"


@lru_cache(maxsize=1 << 15)
def compile_path(text: str) -> Path:
    # The parser takes most of a millisecond, and inferred mappings have thousands of plain paths.
    keys = tuple(bare or _unescaped(quoted) for bare, quoted in _KEY.findall(text))
    if len(text) <= _MAX_PATH_LENGTH // 2 and path_text(keys) == text:
        return Path(text, keys, _lookup(keys), None)
    try:
        if len(text) > _MAX_PATH_LENGTH:
            raise ValueError("it is too long")
        tree = parse(_DOTTED_NAME.sub(_quoted_if_needed, text))
        steps = _plain_steps(tree)
    except Exception as error:  # jsonpath-ng's extensions raise many types of exception.
        raise UsageError(
            f'"{text[:100]}" is not a JSONPath ({str(error).strip()}). '
            "A path looks like $.customer.name, $['unit price'] or $.items[*].price."
        ) from None
    if steps is None:
        return Path(text, None, _search(text, tree), tree)
    return Path(text, steps, _lookup(steps), tree)


def _unescaped(quoted: str) -> str:
    return re.sub(r"\\(.)", r"\1", quoted)


def _quoted_if_needed(found: re.Match[str]) -> str:
    """Quote a name that users write bare but jsonpath-ng accepts only in quotes, such as größe."""
    name = found[1]
    if name and not _BARE_NAME.fullmatch(name.replace("-", "_")):
        return f"'{name}'"
    return found.group()


def _plain_steps(node: object) -> Steps | None:
    """The keys and indexes of a parse tree that names one place. None for one that searches."""
    if type(node) in (jsonpath.Root, jsonpath.This):
        return ()
    if isinstance(node, jsonpath.Fields) and len(node.fields) == 1:
        return tuple(node.fields)
    if isinstance(node, jsonpath.Index) and len(node.indices) == 1:
        return tuple(node.indices)
    if isinstance(node, jsonpath.Child):
        left = _plain_steps(node.left)
        right = _plain_steps(node.right)
        if left is not None and right:
            return left + right
    return None


def _lookup(steps: Steps) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        for step in steps:
            if type(step) is str:
                value = value.get(step) if type(value) is dict else None
            elif type(value) is list and -len(value) <= int(step) < len(value):
                value = value[int(step)]
            else:
                return None
        return value

    return read


class _Comparable(float):
    """A float that keeps its exact value, because jsonpath-ng's filters skip decimals."""

    exact: Decimal


def _with_floats(value: Any) -> Any:
    if isinstance(value, Decimal):
        number = _Comparable(value)
        number.exact = value
        return number
    return _map_within(value, _with_floats)


def _with_decimals(value: Any) -> Any:
    if isinstance(value, float):
        if isinstance(value, _Comparable):
            return value.exact
        return Decimal(repr(value))
    return _map_within(value, _with_decimals)


def _map_within(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: change(item) for key, item in value.items()}
    if isinstance(value, list):
        return [change(item) for item in value]
    return value


def _search(text: str, tree: Any) -> Callable[[Any], Any]:
    has_filter = "?" in text

    def read(value: Any) -> list[Any]:
        try:
            if not has_filter:
                return [match.value for match in tree.find(value)]
            return [_with_decimals(match.value) for match in tree.find(_with_floats(value))]
        except Exception as error:
            raise BadValue(value, f"cannot be searched with {text} ({error})") from None

    return read
