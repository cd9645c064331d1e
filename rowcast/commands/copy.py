"""The `copy` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from outbox.common.errors import UsageError
from rowcast.config.options import Options

if TYPE_CHECKING:
    from rowcast.copier.copier import CopyStatus

_PHASES = {
    "none": "Nothing is held. A run starts with the extract.",
    "extracting": "The extract is running, or was stopped. After a stop, a run starts afresh.",
    "extracted": "Extracted. The holding tables can be edited; a run pours them.",
    "pouring": "The pour is running, or was stopped. After a stop, a run resumes it.",
    "done": "Copied.",
}
_DROPPED = "The holding tables are dropped. Rows that were poured stay."


def copy(
    options: Options,
    plan: Annotated[
        Path, typer.Argument(metavar="PLAN", help="A JSON file that lists the tables.")
    ],
    extract_only: Annotated[
        bool, typer.Option("--extract-only", help="Fill the holding tables and stop.")
    ] = False,
    status: Annotated[bool, typer.Option("--status", help="Say how far it has got.")] = False,
    abort: Annotated[bool, typer.Option("--abort", help="Drop the holding tables.")] = False,
) -> None:
    """Clone related rows within a Postgres target, with new ids."""
    from rowcast.config.jobs import load_jobs
    from rowcast.copier.copier import Copier
    from rowcast.copier.plan import CopyPlan
    from rowcast.outboxes import embedded_server
    from rowcast.terminal.meter import Meter

    job = load_jobs(options)[0]
    if job.applier.target.engine != "postgres":
        raise UsageError("A copy works inside a Postgres database. Name one with --target.")
    if [extract_only, status, abort].count(True) > 1:
        raise UsageError("Give only one of --extract-only, --status and --abort.")
    with embedded_server(job.embedded_target, create=False), Meter("rows") as meter:

        def show(now: "CopyStatus") -> None:
            poured = sum(now.poured.values())
            meter.show(poured, poured + sum(now.remaining.values()))

        copier = Copier(
            job.applier.target.postgres_address(), CopyPlan.read(plan), on_progress=show
        )
        if abort:
            outcome = copier.abort()
        elif status:
            outcome = copier.status()
        elif extract_only:
            outcome = copier.extract()
        else:
            outcome = copier.run()
    _print_outcome(outcome, aborted=abort)


def _print_outcome(outcome: "CopyStatus", *, aborted: bool) -> None:
    if aborted and outcome.phase != "none":
        print(_DROPPED)
    else:
        print(_PHASES[outcome.phase])
    for table, poured in outcome.poured.items():
        line = f"{table}: {poured:,} poured"
        holding_table = outcome.holding_tables.get(table)
        if holding_table and not aborted:
            line += f", {outcome.remaining[table]:,} to go in {holding_table}"
        print(line)


COMMANDS = (copy,)
