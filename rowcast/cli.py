"""The `rowcast` command line.

Each command imports what it needs only when it runs, which keeps `--help` quick.
"""

import gc
import io
import os
import signal
import sys
from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Annotated

import typer

from outbox.common.errors import RowcastError
from outbox.common.version import VERSION
from rowcast.commands import (
    copy,
    jobs,
    mappings,
    pipeline,
    recovery,
    setup,
    status,
    verify,
    versions,
)
from rowcast.commands.common import register
from rowcast.commands.guide import MainGroup

app = typer.Typer(
    help="Keeps SQL tables in step with CouchDB or Couchbase Sync Gateway.",
    epilog="`rowcast COMMAND --help` gives a command's options, and an example.",
    cls=MainGroup,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _add_commands() -> None:
    for module in (pipeline, setup, mappings, status, recovery, verify, copy):
        for command in module.COMMANDS:
            register(app, command)
    _add_group(
        "mappings", versions, "Push, pull, revert or list the mappings that a job has stored."
    )
    _add_group("jobs", jobs, "Rename or remove a job.")


def _add_group(name: str, module: ModuleType, help_text: str) -> None:
    group = typer.Typer(help=help_text, no_args_is_help=True)
    app.add_typer(group, name=name)
    for command in module.COMMANDS:
        register(group, command, name)


_add_commands()


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rowcast {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@cache
def _command_line() -> Callable[..., object]:
    """Typer builds it from the functions' signatures, which takes longer than many a command."""
    return typer.main.get_command(app)


def run_command(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, by default the process's own. It ends with `SystemExit`.

    A `RowcastError` becomes a message and an exit status.
    """
    try:
        _command_line()(args=arguments, prog_name="rowcast")
    except RowcastError as error:
        from rowcast.terminal.logs import report_error

        report_error(str(error))
        sys.exit(error.exit_status)


def main() -> None:
    """Set up a process that is Rowcast's alone, and run its command line."""
    # httpx loads these if it can, which would take a tenth of a second each. We use neither.
    for name in ("httpx._main", "trio"):
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    # Collect garbage rarely: imports and batches create many objects, but few reference cycles.
    gc.set_threshold(200_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Results hold users' names and values, which the locale's encoding may lack.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    # Turn signals into exceptions, so that the embedded server is stopped on the way out.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        run_command()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    finally:
        # Exit sooner, by skipping the final garbage collection of everything that was imported.
        gc.freeze()
