"""The `@transform` decorator, which registers a Python function as a transform.

The function's first parameter gets the input value. A parameter's annotation, such as `Text` or
`Number`, says how its argument is checked and converted.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Annotated, Any, TypeVar

from applier.mapping.values.json_values import BadValue, as_number, as_text, as_whole
from applier.schema.types import ColumnType

_MAX_COUNT = 1_000_000


def _as_given_text(value: object) -> str:
    if value is None:
        raise BadValue(value, "is not text")
    return as_text(value)


def _as_count(value: object) -> int:
    count = as_whole(value)
    if not 0 <= count <= _MAX_COUNT:
        raise BadValue(value, f"is not between 0 and {_MAX_COUNT:,}")
    return count


def _as_array(value: object) -> list[Any]:
    if not isinstance(value, list):
        raise BadValue(value, "is not an array")
    return value


# Flags, which follow the reading function in an annotation.
BLANK_IS_NULL = "blank is null"
# The argument keeps its backslashes.
PATTERN = "pattern"
# The argument is a test, such as `> 0`.
TEST = "test"

Text = Annotated[str, _as_given_text]
Whole = Annotated[int, as_whole]
Count = Annotated[int, _as_count]
Number = Annotated[Decimal, as_number, BLANK_IS_NULL]
Array = Annotated[list[Any], _as_array]


@dataclass(frozen=True)
class Parameter:
    """A parameter of a transform function. `read` checks and converts its argument."""

    name: str
    # Values of this type need no `read`.
    accepted_type: object
    read: Callable[[Any], Any]
    flags: tuple[object, ...]
    required: bool
    default: Any

    @property
    def is_pattern(self) -> bool:
        return PATTERN in self.flags

    @property
    def blank_is_null(self) -> bool:
        return BLANK_IS_NULL in self.flags

    @property
    def is_test(self) -> bool:
        return TEST in self.flags


# An input value, a call, and the expected result.
Example = tuple[Any, str, Any]


@dataclass(frozen=True)
class Transform:
    """A registered transform: its function, and what its signature and decorator declare."""

    names: tuple[str, ...]
    function: Callable[..., Any]
    value: Parameter
    parameters: tuple[Parameter, ...]
    # The function's `*args` parameter, if it has one.
    variadic: Parameter | None
    gives: ColumnType | None
    takes_null: bool
    volatile: bool
    examples: Sequence[Example]

    @property
    def name(self) -> str:
        """The first of its names, which the docs and messages use."""
        return self.names[0]

    @property
    def usage(self) -> str:
        """How a call is written, such as `left(,n)`."""
        arguments = "".join(f",{parameter.name}" for parameter in self.parameters)
        if self.variadic:
            arguments += ",…"
        return f"{self.name}({arguments})"

    def result_type(self, given: ColumnType | None, constants: list[Any]) -> ColumnType | None:
        """Return the result's column type. A transform with none keeps its input's, `given`."""
        if self.gives and self.gives.family == "decimal" and self.parameters:
            # The first argument of such a transform is the number of decimal places.
            places = constants[0] if constants else self.parameters[0].default
            if type(places) is int and 0 <= places <= 18:
                return replace(self.gives, precision=38, scale=places)
        return self.gives or given


TRANSFORMS: list[Transform] = []

_Function = TypeVar("_Function", bound=Callable[..., Any])


def transform(
    names: str,
    gives: ColumnType | None,
    *examples: Example,
    takes_null: bool = False,
    volatile: bool = False,
) -> Callable[[_Function], _Function]:
    """Register a function under space-separated `names`, with the result type `gives`.

    The function's docstring and the `examples` go into docs/transforms.md, and the tests run the
    examples. A null input gives null without a call, unless `takes_null` is set. Set `volatile` if
    the same input can give different results.
    """

    def register(function: _Function) -> _Function:
        named = []
        variadic = None
        for declared in inspect.signature(function).parameters.values():
            if declared.kind is declared.VAR_POSITIONAL:
                variadic = _parameter(declared)
            else:
                named.append(_parameter(declared))
        value, *fixed = named
        TRANSFORMS.append(
            Transform(
                names=tuple(names.split()),
                function=function,
                value=value,
                parameters=tuple(fixed),
                variadic=variadic,
                gives=gives,
                takes_null=takes_null,
                volatile=volatile,
                examples=examples,
            )
        )
        return function

    return register


def _parameter(declared: inspect.Parameter) -> Parameter:
    """Read an annotation of the form `Annotated[accepted_type, read, *flags]`, or a bare `Any`."""
    read, *flags = getattr(declared.annotation, "__metadata__", [lambda value: value])
    return Parameter(
        name=declared.name.rstrip("_"),
        accepted_type=getattr(declared.annotation, "__origin__", None),
        read=read,
        flags=tuple(flags),
        required=declared.default is declared.empty,
        default=declared.default,
    )
