"""The options that all commands share, and the code that adds them to a command."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from rowcast.commands.guide import EXAMPLES
from rowcast.config.options import Options


def _common_option(name: str, value_type: Any, metavar: str, text: str) -> inspect.Parameter:
    flag = f"--{name.replace('_', '-')}"
    option = typer.Option(flag, metavar=metavar, help=text, envvar=f"ROWCAST_{name.upper()}")
    annotation = Annotated[value_type | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


_COMMON = [
    _common_option(
        "config", Path, "FILE", "The configuration. Default: rowcast.json, if it is there."
    ),
    _common_option(
        "source",
        str,
        "URL|FILE",
        "The source database, a pattern for many, a file, or - for a pipe.",
    ),
    _common_option("id_field", str, "FIELD", "The field with the ids, in a file that has no _id."),
    _common_option(
        "target", str, "URL", "The SQL database. Default: an embedded Postgres in ./.rowcast."
    ),
    _common_option(
        "outbox", str, "URL", "The outbox's Postgres. Default: the target, if it is one."
    ),
    _common_option("mappings", Path, "PATH", "A mapping file, or a folder of them."),
    _common_option(
        "job", str, "NAME", "The job. Default: those in the configuration, or 'default'."
    ),
]
_LOG_FORMAT = inspect.Parameter(
    "log_format",
    inspect.Parameter.KEYWORD_ONLY,
    default="text",
    annotation=Annotated[
        Literal["text", "json"],
        typer.Option(envvar="ROWCAST_LOG_FORMAT", help="The log format on standard error."),
    ],
)

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def register(app: typer.Typer, command: Callable[..., int | None], group: str = "") -> None:
    """Add a function to `app` as a command. Its return value is the exit status.

    If its first parameter is called `options`, the command gets the common flags, and receives
    their values there as one `Options`.
    """
    parameters = list(inspect.signature(command).parameters.values())
    takes_options = bool(parameters) and parameters[0].name == "options"

    @functools.wraps(command)
    def run(**given: Any) -> None:
        from rowcast.terminal import logs

        logs.configure(given.pop("log_format", "text"))
        if takes_options:
            common = {parameter.name: given.pop(parameter.name) for parameter in _COMMON}
            status = command(Options(**common), **given)
        else:
            status = command(**given)
        raise typer.Exit(status or 0)

    if takes_options:
        parameters = [*parameters[1:], *_COMMON, _LOG_FORMAT]
    # Typer makes the flags from the signature.
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    name = f"{group} {command.__name__}".strip()
    app.command(
        # A paragraph that starts with \b is not wrapped.
        epilog=f"\b\nExample:\n  {EXAMPLES[name]}",
        # `rowcast sql` passes the options that it does not know on to psql.
        context_settings={"ignore_unknown_options": name == "sql"},
    )(run)
