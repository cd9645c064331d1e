"""Commands that look at the outbox."""

from typing import Annotated

import typer

from rowcast.commands.common import AsJson
from rowcast.options import Options


def status(options: Options, as_json: AsJson = False) -> None:
    """Show backlog, lag, nodes and failures."""
    import json

    from rowcast import display
    from rowcast.config.jobs import load_jobs
    from rowcast.databases import outboxes
    from rowcast.status import fingerprints, gather

    jobs = load_jobs(options)
    with outboxes(jobs) as opened:
        found = gather([database for database, _ in opened], options.job, fingerprints(jobs))
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        display.console().print(display.status_view(found))


def sql(
    options: Options,
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PSQL ARGUMENTS]", help="Such as -c 'TABLE failed'."),
    ] = None,
) -> int:
    """Open psql on the outbox database."""
    from rowcast.config.jobs import load_jobs
    from rowcast.databases import embedded_server
    from rowcast.psql import run_psql

    job = load_jobs(options)[0]
    with embedded_server(job.embedded_outbox, create=False):
        return run_psql(job.outbox, arguments or [])


COMMANDS = (status, sql)
