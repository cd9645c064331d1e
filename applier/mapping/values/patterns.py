"""Users' regular expressions, each with a time limit, so that one value cannot hang a worker."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

from jsonpath_ng.ext import filter as path_filters
from jsonpath_ng.ext import string as path_strings

from applier.mapping.values.json_values import BadValue

_SECONDS = 1.0


class TimedPattern:
    """Python's syntax, run by the `regex` library. Running out of time raises `BadValue`."""

    def __init__(self, text: str) -> None:
        # Imported late, as few mappings need it.
        import regex

        try:
            # `regex` takes more than `re` does, and mappings are promised only the latter.
            re.compile(text)
            self._compiled = regex.compile(text, regex.VERSION0)
        except (re.error, regex.error, RecursionError, OverflowError) as error:
            raise BadValue(text, f"is not a regular expression ({error})") from None
        self.groups = self._compiled.groups

    def sub(self, replacement: str | Callable[[Any], str], text: str) -> str:
        with self._limited(text):
            return self._compiled.sub(replacement, text, timeout=_SECONDS)

    def occurs_in(self, text: str) -> bool:
        with self._limited(text):
            return bool(self._compiled.search(text, timeout=_SECONDS))

    @contextmanager
    def _limited(self, text: str) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            raise BadValue(
                text,
                f"takes the pattern {self._compiled.pattern[:100]} more than {_SECONDS:g} s. Simplify "
                "it: a repeat within a repeat is the usual cause",
            ) from None


timed_pattern = lru_cache(maxsize=256)(TimedPattern)


def limit_patterns_in_paths() -> None:
    """A path may have `=~` in a filter, or `sub`. jsonpath-ng has no setting for how those run."""
    path_filters.OPERATOR_MAP["=~"] = lambda value, pattern: (
        isinstance(value, str) and timed_pattern(pattern).occurs_in(value)
    )
    path_strings.re = SimpleNamespace(compile=timed_pattern)  # type: ignore[attr-defined,assignment]
