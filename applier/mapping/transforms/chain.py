"""Compiles a chain of transforms to one function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from applier.mapping.transforms.functions import find_transform
from applier.mapping.transforms.functions.logic import comparing
from applier.mapping.transforms.parser import (
    Argument,
    Call,
    ComparisonArgument,
    Constant,
    parse_chain,
)
from applier.mapping.transforms.registry import Parameter, Transform
from applier.mapping.values.json_values import BadValue, is_blank
from applier.mapping.values.paths import Path
from applier.mapping.values.scope import Origin, Read, Scope, reader
from applier.schema.types import ColumnType
from outbox.common.errors import UsageError

# What a call, an `[n]` or a whole chain is compiled to. It takes a value and gives the next.
Apply = Callable[[Any, Scope], Any]


@dataclass(frozen=True, slots=True)
class _BoundArgument:
    """An argument that has been checked against its parameter."""

    constant: Any = None
    # Set instead of `constant` if the argument comes from the document.
    read: Read | None = None


class DirectCall(NamedTuple):
    """A call that generated code can make directly: constant arguments, and null gives null."""

    function: Callable[..., Any]
    accepted_type: object
    read: Callable[[Any], Any]
    constants: list[Any]


@dataclass(frozen=True)
class Chain:
    """A compiled chain of transforms. `apply` runs it on a value."""

    apply: Apply
    # The path written as the first call's input, as in `trim($.name)`, if there is one.
    subject: Path | None
    # Every other path among the arguments.
    paths: tuple[Path, ...]
    # The column type of the result, if it is known.
    gives: ColumnType | None
    # Whether the same document can give a different result each time, as with `now()`.
    volatile: bool
    # The calls, if every one of them is a `DirectCall`. Otherwise empty.
    direct: tuple[DirectCall, ...]
    # Whether it is `now()` and nothing else.
    is_now: bool


def compile_chain(text: str, origin: Origin | None = None) -> Chain:
    """Compile text such as `trim().lower()`. Paths among its arguments start at `origin`."""
    calls = parse_chain(text)
    functions: list[Apply] = []
    paths: list[Path] = []
    direct: list[DirectCall] = []
    gives = None
    volatile = False
    for call in calls:
        transform = find_transform(call.name)
        arguments = _extra_arguments(call)
        bound = _bind_all(call.name, transform, arguments, origin)
        functions.append(_compile_call(call.name, transform, bound))
        functions += [_compile_index(index) for index in call.indexes]
        if not transform.takes_null and _are_constant(bound):
            direct.append(_direct_call(transform, bound))
        paths += _paths_among(arguments)
        if call.indexes:
            gives = None
        else:
            gives = transform.result_type(gives, [_literal(argument) for argument in arguments])
        volatile |= transform.volatile

    return Chain(
        apply=_in_turn(functions),
        subject=_input_path(calls[0]),
        paths=tuple(paths),
        gives=gives,
        volatile=volatile,
        direct=tuple(direct) if len(direct) == len(functions) else (),
        is_now=len(functions) == 1 and transform.name == "now",
    )


def _in_turn(functions: list[Apply]) -> Apply:
    def apply(value: Any, scope: Scope) -> Any:
        for function in functions:
            value = function(value, scope)
        return value

    return apply


def _input_path(call: Call) -> Path | None:
    if call.arguments and isinstance(call.arguments[0], Path):
        return call.arguments[0]
    return None


def _extra_arguments(call: Call) -> list[Argument]:
    """Return a call's arguments without the input value, which may be empty, a path or omitted."""
    if call.arguments and isinstance(call.arguments[0], Constant | ComparisonArgument):
        return call.arguments
    return call.arguments[1:]


def _paths_among(arguments: list[Argument]) -> list[Path]:
    paths = []
    for argument in arguments:
        if isinstance(argument, Path):
            paths.append(argument)
        elif isinstance(argument, ComparisonArgument) and isinstance(argument.operand, Path):
            paths.append(argument.operand)
    return paths


def _literal(argument: Argument) -> Any:
    return argument.value if isinstance(argument, Constant) else None


def _are_constant(bound: list[_BoundArgument]) -> bool:
    return all(argument.read is None for argument in bound)


def _direct_call(transform: Transform, bound: list[_BoundArgument]) -> DirectCall:
    return DirectCall(
        function=transform.function,
        accepted_type=transform.value.accepted_type,
        read=transform.value.read,
        constants=[argument.constant for argument in bound],
    )


def _bind_all(
    name: str, transform: Transform, arguments: list[Argument], origin: Origin | None
) -> list[_BoundArgument]:
    parameters = list(transform.parameters)
    if transform.variadic:
        parameters += [transform.variadic] * (len(arguments) - len(parameters))
    if len(arguments) > len(parameters):
        raise UsageError(f"{name} has too many arguments. Write {transform.usage}.")
    padded = arguments + [None] * (len(parameters) - len(arguments))
    try:
        return [
            _bind(parameter, argument, origin)
            for parameter, argument in zip(parameters, padded, strict=True)
        ]
    except BadValue as error:
        raise UsageError(f"{name}: {error}. Write {transform.usage}.") from None


def _bind(parameter: Parameter, argument: Argument, origin: Origin | None) -> _BoundArgument:
    if argument is None:
        if parameter.required:
            raise BadValue(parameter.name, "is missing")
        return _BoundArgument(parameter.default)
    if isinstance(argument, ComparisonArgument):
        if not parameter.is_test:
            raise BadValue(parameter.name, "must be in quotes to begin with < or >")
        return _bind_comparison(argument, origin)
    if parameter.is_test:
        raise BadValue(parameter.name, "must be a test such as > 0")
    if isinstance(argument, Constant):
        written = argument.raw if parameter.is_pattern else argument.value
        return _BoundArgument(parameter.read(written))
    read = reader(argument, origin)
    return _BoundArgument(read=lambda scope: parameter.read(read(scope)))


def _bind_comparison(comparison: ComparisonArgument, origin: Origin | None) -> _BoundArgument:
    operator = comparison.operator
    if isinstance(comparison.operand, Constant):
        return _BoundArgument(comparing(operator, comparison.operand.value))
    read_operand = reader(comparison.operand, origin)
    return _BoundArgument(read=lambda scope: comparing(operator, read_operand(scope)))


def _compile_call(name: str, transform: Transform, bound: list[_BoundArgument]) -> Apply:
    # Looked up once, since `apply` runs for every value.
    function = transform.function
    read_value = transform.value.read
    takes_null = transform.takes_null
    blank_is_null = transform.value.blank_is_null
    are_constant = _are_constant(bound)
    constants = [argument.constant for argument in bound]

    def apply(value: Any, scope: Scope) -> Any:
        if not takes_null and (value is None or (blank_is_null and is_blank(value))):
            return None
        try:
            if are_constant:
                arguments = constants
            else:
                arguments = []
                for argument in bound:
                    read = argument.read
                    arguments.append(read(scope) if read else argument.constant)
            if value is None:
                return function(None, *arguments)
            return function(read_value(value), *arguments)
        except BadValue as error:
            error.args = (f"{name}: {error}",)
            raise
        except (ValueError, ArithmeticError) as error:
            raise BadValue(value, f"cannot be taken by {name} ({error})") from None

    return apply


def _compile_index(index: int) -> Apply:
    def apply(value: Any, _: Scope) -> Any:
        if value is None:
            return None
        if not isinstance(value, list):
            raise BadValue(value, f"is not an array, so it has no [{index}]")
        if -len(value) <= index < len(value):
            return value[index]
        return None

    return apply
