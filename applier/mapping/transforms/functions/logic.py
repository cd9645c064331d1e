"""Tests and choices"""

import operator
from collections.abc import Callable
from decimal import Decimal
from typing import Annotated, Any

from applier.mapping.transforms.functions.text import Regex
from applier.mapping.transforms.registry import TEST, Text, transform
from applier.mapping.values.json_values import BadValue, as_number, as_text, is_blank
from applier.schema.types import BOOLEAN, TEXT

Test = Annotated[Callable[[Any], bool], None, TEST]
MaybeText = Annotated[str | None, as_text]

_ORDERINGS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}


def comparing(symbol: str, operand: Any) -> Callable[[Any], bool]:
    """As numbers if the operand is one, and otherwise as text."""
    numeric = type(operand) in (int, Decimal)

    def equal(value: Any) -> bool:
        if value is None or operand is None:
            return value in (None, "") and operand in (None, "")
        try:
            if numeric:
                return bool(as_number(value) == operand)
            return as_text(value) == as_text(operand)
        except BadValue:
            return False

    def ordered(value: Any) -> bool:
        if value is None or operand is None or (numeric and is_blank(value)):
            return False
        read = as_number if numeric else as_text
        return bool(_ORDERINGS[symbol](read(value), read(operand)))

    if symbol in _ORDERINGS:
        return ordered
    if symbol == "==":
        return equal
    return lambda value: not equal(value)


@transform("startsWith", BOOLEAN, ("order::1", 'startsWith(,"order")', True), takes_null=True)
def starts_with(value: MaybeText, prefix: Text) -> bool:
    """False for null."""
    return value is not None and value.startswith(prefix)


@transform("endsWith", BOOLEAN, (None, 'endsWith(,".org")', False), takes_null=True)
def ends_with(value: MaybeText, suffix: Text) -> bool:
    """False for null."""
    return value is not None and value.endswith(suffix)


@transform("includes contains", BOOLEAN, (["gift"], "includes(,gift)", True), takes_null=True)
def includes(value: Any, part: Text) -> bool:
    """Whether a text has this part, or an array this element. False for null."""
    if isinstance(value, list):
        return any(as_text(item) == part for item in value)
    return value is not None and part in as_text(value)


@transform("regex_match", BOOLEAN, ("ab12", r'regex_match(,"\d$")', True), takes_null=True)
def regex_match(value: MaybeText, pattern: Regex) -> bool:
    """Whether the pattern matches anywhere. False for null."""
    return value is not None and pattern.occurs_in(value)


@transform("coalesce", None, ("", "coalesce(,0)", 0), takes_null=True)
def coalesce(value: Any, default: Any, *further: Any) -> Any:
    """The first that is not null, missing or `""`, or else the last."""
    choices = (value, default, *further)
    for choice in choices:
        if choice not in (None, ""):
            return choice
    return choices[-1]


@transform(
    "if",
    TEXT,
    (5, 'if(,> 0,"credit","debit")', "credit"),
    (None, 'if(,!= "","set","unset")', "unset"),
    takes_null=True,
)
def choose(value: Any, test: Test, then: Any, else_: Any = None) -> Any:
    """Chooses by `== != > >= < <=`. Null equals `""`, and is neither greater nor less."""
    return then if test(value) else else_
