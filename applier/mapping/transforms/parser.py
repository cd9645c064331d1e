"""Parses a transform such as `split(,",")[0].trim()`."""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from applier.mapping.values.paths import Path, compile_path
from outbox.common.errors import UsageError

_QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_NAME = re.compile(r"\s*([A-Za-z_]\w*)\s*")
_STRING = re.compile(rf"\s*({_QUOTED})\s*", re.DOTALL)
_OPERATOR = re.compile(r"\s*(==|!=|>=|<=|>|<)")
_PATH = re.compile(
    rf"""\s*(\$(?=[.\[,)\s])(?:[^\[,)'"]|{_QUOTED}|\[(?:[^\]'"]|{_QUOTED})*\])*)""", re.DOTALL
)
_WORD = re.compile(r"""([^,()'"]*)""")
_INDEX = re.compile(r"\s*\[\s*(-?[0-9]{1,9})\s*\]")
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,99})(?P<fraction>\.[0-9]+)?")
_ESCAPE = re.compile(r"""\\([\\'"])""")
_CONSTANTS = {"true": True, "false": False, "null": None}
_MAX_CALLS = 100


@dataclass(frozen=True)
class Constant:
    """A literal argument."""

    value: Any
    # The text as written, with its backslashes, for use as a regular expression.
    raw: str


@dataclass(frozen=True)
class ComparisonArgument:
    """A test as an argument, such as `> 0`."""

    operator: str
    operand: Constant | Path


Argument = Constant | Path | ComparisonArgument | None


@dataclass
class Call:
    """One call of a chain, with any `[n]` after it. An argument that was left empty is None."""

    name: str
    arguments: list[Argument] = field(default_factory=list)
    indexes: list[int] = field(default_factory=list)


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._position = 0

    def chain(self) -> list[Call]:
        calls = [self._call()]
        while len(calls) < _MAX_CALLS and self._take("."):
            calls.append(self._call())
        if self._text[self._position :].strip():
            raise self._expected("a dot and another call, or the end")
        return calls

    def _call(self) -> Call:
        name = self._match(_NAME)
        if name is None:
            raise self._expected("the name of a transform")
        call = Call(name)
        if self._take("(") and not self._take(")"):
            call.arguments.append(self._argument())
            while not self._take(")"):
                if not self._take(","):
                    raise self._expected("a comma or a closing bracket")
                call.arguments.append(self._argument())
        while (index := self._match(_INDEX)) is not None:
            call.indexes.append(int(index))
        return call

    def _argument(self) -> Argument:
        operator = self._match(_OPERATOR)
        operand = self._operand()
        if not operator:
            return operand
        if operand is None:
            raise self._expected(f"something to compare with after {operator}")
        return ComparisonArgument(operator, operand)

    def _operand(self) -> Constant | Path | None:
        quoted = self._match(_STRING)
        if quoted:
            raw = quoted[1:-1]
            return Constant(_ESCAPE.sub(r"\1", raw), raw)
        path = self._match(_PATH)
        if path:
            return compile_path(path.strip())
        word = (self._match(_WORD) or "").strip()
        if not word:
            return None
        return Constant(_value_of_word(word), word)

    def _match(self, pattern: re.Pattern[str]) -> str | None:
        """If the pattern comes next, move past it and return its first group."""
        found = pattern.match(self._text, self._position)
        if not found:
            return None
        self._position = found.end()
        return found[1]

    def _take(self, symbol: str) -> bool:
        return self._match(re.compile(rf"\s*({re.escape(symbol)})")) is not None

    def _expected(self, what: str) -> UsageError:
        return UsageError(
            f"Expected {what} at character {self._position + 1} of {self._text[:200]}"
        )


def _value_of_word(word: str) -> Any:
    """Without quotes it is a number, true, false or null, or else text."""
    number = _NUMBER.fullmatch(word)
    if not number:
        return _CONSTANTS.get(word, word)
    if number["fraction"]:
        return Decimal(word)
    return int(word)


def parse_chain(text: str) -> list[Call]:
    return _Parser(text).chain()
