"""Compiles a chain of transforms to one function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from applier.mapping.transforms.functions import find_transform
from applier.mapping.transforms.functions.logic import comparing
from applier.mapping.transforms.parser import Argument, Call, Comparison, Constant, parse_chain
from applier.mapping.transforms.registry import Parameter, Transform
from applier.mapping.values.json_values import BadValue, is_blank
from applier.mapping.values.paths import Path
from applier.mapping.values.scope import Origin, Read, Scope, reader
from applier.schema.types import ColumnType
from outbox.common.errors import UsageError

Step = Callable[[Any, Scope], Any]
# An argument: (constant, None), or (None, a function that reads it from the document).
BoundArgument = tuple[Any, Read | None]


class DirectCall(NamedTuple):
    """A call that generated code can make directly: constant arguments, and null gives null."""

    function: Callable[..., Any]
    accepted_type: object
    read: Callable[[Any], Any]
    constants: list[Any]


@dataclass(frozen=True)
class Chain:
    """A compiled chain of transforms. `apply` runs it on a value."""

    apply: Step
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
    steps: list[Step] = []
    paths: list[Path] = []
    direct: list[DirectCall] = []
    gives, volatile = None, False
    for call in calls:
        transform = find_transform(call.name)
        arguments = _extra_arguments(call)
        bound = _bind_all(call.name, transform, arguments, origin)
        steps.append(_step(call.name, transform, bound))
        if not (transform.takes_null or any(read for _, read in bound)):
            value = transform.value
            direct.append(
                DirectCall(
                    transform.function, value.accepted_type, value.read, [c for c, _ in bound]
                )
            )
        steps += map(_index, call.indexes)
        operands = (a.operand if isinstance(a, Comparison) else a for a in arguments)
        paths += [operand for operand in operands if isinstance(operand, Path)]
        constants = [a.value if isinstance(a, Constant) else None for a in arguments]
        gives = None if call.indexes else transform.result_type(gives, constants)
        volatile |= transform.volatile

    def apply(value: Any, scope: Scope) -> Any:
        for step in steps:
            value = step(value, scope)
        return value

    first = next(iter(calls[0].arguments), None)
    subject = first if isinstance(first, Path) else None
    all_direct = tuple(direct) if len(direct) == len(steps) else ()
    is_now = len(steps) == 1 and transform.names[0] == "now"
    return Chain(apply, subject, tuple(paths), gives, volatile, all_direct, is_now)


def _extra_arguments(call: Call) -> list[Argument]:
    """Return a call's arguments without the input value, which may be empty, a path or omitted."""
    arguments = call.arguments
    return (
        arguments
        if arguments and isinstance(arguments[0], Constant | Comparison)
        else arguments[1:]
    )


def _bind_all(
    name: str, transform: Transform, arguments: list[Argument], origin: Origin | None
) -> list[BoundArgument]:
    parameters = list(transform.parameters)
    if transform.variadic:
        parameters += [transform.variadic] * (len(arguments) - len(parameters))
    if len(arguments) > len(parameters):
        raise UsageError(f"{name} has too many arguments. Write {transform.usage}.")
    padded = arguments + [None] * (len(parameters) - len(arguments))
    try:
        return [_bind(p, a, origin) for p, a in zip(parameters, padded, strict=True)]
    except BadValue as error:
        raise UsageError(f"{name}: {error}. Write {transform.usage}.") from None


def _step(name: str, transform: Transform, bound: list[BoundArgument]) -> Step:
    function, read_value = transform.function, transform.value.read
    takes_null, blank_is_null = transform.takes_null, transform.value.blank_is_null
    constants = [constant for constant, _ in bound]
    varies = any(read for _, read in bound)

    def step(value: Any, scope: Scope) -> Any:
        if not takes_null and (value is None or (blank_is_null and is_blank(value))):
            return None
        try:
            given = (
                [read(scope) if read else fixed for fixed, read in bound] if varies else constants
            )
            return function(None if value is None else read_value(value), *given)
        except BadValue as error:
            error.args = (f"{name}: {error}",)
            raise
        except (ValueError, ArithmeticError) as error:
            raise BadValue(value, f"cannot be taken by {name} ({error})") from None

    return step


def _bind(parameter: Parameter, argument: Argument, origin: Origin | None) -> BoundArgument:
    if argument is None:
        if parameter.required:
            raise BadValue(parameter.name, "is missing")
        return parameter.default, None
    if isinstance(argument, Comparison) != parameter.is_test:
        example = "a test such as > 0" if parameter.is_test else "in quotes to begin with < or >"
        raise BadValue(parameter.name, f"must be {example}")
    if isinstance(argument, Comparison):
        operator, operand = argument.operator, argument.operand
        if isinstance(operand, Constant):
            return comparing(operator, operand.value), None
        read_operand = reader(operand, origin)
        return None, lambda scope: comparing(operator, read_operand(scope))
    if isinstance(argument, Constant):
        return parameter.read(argument.raw if parameter.is_pattern else argument.value), None
    read = reader(argument, origin)
    return None, lambda scope: parameter.read(read(scope))


def _index(index: int) -> Step:
    def step(value: Any, _: Scope) -> Any:
        if value is not None and not isinstance(value, list):
            raise BadValue(value, f"is not an array, so it has no [{index}]")
        return value[index] if value and -len(value) <= index < len(value) else None

    return step
