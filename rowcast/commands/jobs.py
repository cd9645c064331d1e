"""The commands `jobs rename` and `jobs remove`."""

import sys
from dataclasses import replace
from typing import Annotated

import typer

from outbox.common.errors import UsageError
from rowcast.config.options import Options

Name = Annotated[str, typer.Argument(metavar="NAME", help="The job, such as default.")]


def rename(
    options: Options,
    name: Name,
    new_name: Annotated[str, typer.Argument(metavar="NEW_NAME", help="The name that it gets.")],
) -> None:
    """Give a stopped job another name."""
    from rowcast.jobs.rename import rename as rename_job

    print(*rename_job(options, name, new_name), sep="\n")


def remove(
    options: Options,
    name: Name,
    drop_tables: Annotated[
        bool,
        typer.Option("--drop-tables", help="Also drop the tables that Rowcast created for it."),
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Drop those tables even if they were replaced since.")
    ] = False,
) -> int:
    """Forget a stopped job, to retire it or to start over."""
    from outbox.guard import ScriptGuard
    from rowcast.jobs.remove import removal
    from rowcast.plans.asking import says_yes
    from rowcast.terminal.logs import printable

    with removal(replace(options, force=force), name, drop_tables=drop_tables) as job_removal:
        lines = [printable(line) for line in job_removal.description()]
        print("\n".join(lines))
        if not yes:
            if not sys.stdin.isatty():
                raise UsageError("Nothing was deleted, as there is no terminal to ask. Add --yes.")
            if not says_yes("Go on?", sys.stdout):
                print("Nothing was deleted.")
                return 1
        job_removal.carry_out(ScriptGuard(force=True).admit(job_removal.plan()))
    print(f"Removed the job {name}.")
    return 0


COMMANDS = (rename, remove)
