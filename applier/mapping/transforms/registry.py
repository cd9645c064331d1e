"""How a Python function becomes a transform. Its annotations say how to read its arguments."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Annotated, Any, TypeVar

from applier.mapping.values.json_values import BadValue, as_number, as_text, as_whole
from applier.schema.types import ColumnType

_MOST_COUNT = 1_000_000


def _as_given_text(value: object) -> str:
    if value is None:
        raise BadValue(value, "is not text")
    return as_text(value)


def _as_count(value: object) -> int:
    if not 0 <= (count := as_whole(value)) <= _MOST_COUNT:
        raise BadValue(value, f"is not between 0 and {_MOST_COUNT:,}")
    return count


def _as_array(value: object) -> list[Any]:
    if not isinstance(value, list):
        raise BadValue(value, "is not an array")
    return value


BLANK_IS_NULL, PATTERN, TEST = "blank is null", "pattern", "test"

Text = Annotated[str, _as_given_text]
Whole = Annotated[int, as_whole]
Count = Annotated[int, _as_count]
Number = Annotated[Decimal, as_number, BLANK_IS_NULL]
Array = Annotated[list[Any], _as_array]


@dataclass(frozen=True)
class Parameter:
    name: str
    # What `read` gives back untouched.
    takes: object
    read: Callable[[Any], Any]
    marks: tuple[object, ...]
    required: bool
    default: Any

    @property
    def is_pattern(self) -> bool:
        return PATTERN in self.marks

    @property
    def blank_is_null(self) -> bool:
        return BLANK_IS_NULL in self.marks

    @property
    def is_test(self) -> bool:
        return TEST in self.marks


# A value, a call, and what that gives.
Example = tuple[Any, str, Any]


@dataclass(frozen=True)
class Transform:
    names: tuple[str, ...]
    function: Callable[..., Any]
    value: Parameter
    parameters: tuple[Parameter, ...]
    further: Parameter | None
    gives: ColumnType | None
    takes_null: bool
    volatile: bool
    examples: Sequence[Example]

    @property
    def usage(self) -> str:
        names = [parameter.name for parameter in self.parameters] + ["…"] * bool(self.further)
        return f"{self.names[0]}({''.join(f',{name}' for name in names)})"

    def result_type(self, given: ColumnType | None, constants: list[Any]) -> ColumnType | None:
        """The type for a created column. Without one of its own, a transform keeps the `given`."""
        if self.gives and self.gives.kind == "decimal" and self.parameters:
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
    """Register a function under space-separated names. Its docstring goes into the manual."""

    def register(function: _Function) -> _Function:
        signature = inspect.signature(function).parameters.values()
        value, *fixed = [_parameter(p) for p in signature if p.kind is not p.VAR_POSITIONAL]
        further = next((_parameter(p) for p in signature if p.kind is p.VAR_POSITIONAL), None)
        TRANSFORMS.append(
            Transform(
                names=tuple(names.split()),
                function=function,
                value=value,
                parameters=tuple(fixed),
                further=further,
                gives=gives,
                takes_null=takes_null,
                volatile=volatile,
                examples=examples,
            )
        )
        return function

    return register


def _parameter(parameter: inspect.Parameter) -> Parameter:
    read, *marks = getattr(parameter.annotation, "__metadata__", [lambda value: value])
    required = parameter.default is parameter.empty
    takes = getattr(parameter.annotation, "__origin__", None)
    return Parameter(
        parameter.name.rstrip("_"), takes, read, tuple(marks), required, parameter.default
    )
