"""The commands `status`, `console` and `sql`, which inspect the outbox."""

from typing import Annotated

import typer

from rowcast.commands.common import AsJson
from rowcast.config.options import Options


def status(
    options: Options,
    as_json: AsJson = False,
    watch: Annotated[bool, typer.Option("--watch", help="Keep refreshing, with rates.")] = False,
) -> None:
    """Show backlog, lag, nodes and failures."""
    import json
    from functools import partial

    from rowcast.config.jobs import load_jobs
    from rowcast.outboxes import outboxes
    from rowcast.status.report import gather
    from rowcast.status.view import status_view
    from rowcast.status.watch import watch as keep_watching
    from rowcast.terminal import tables as display

    jobs = load_jobs(options)
    with outboxes(jobs) as opened:
        get_status = partial(gather, [database for database, _ in opened], options.job, jobs)
        if watch:
            keep_watching(get_status, as_json=as_json)
        elif as_json:
            print(json.dumps(get_status(), indent=2))
        else:
            display.console().print(status_view(get_status()))


def console(
    options: Options,
    host: Annotated[
        str,
        typer.Option(metavar="ADDRESS", help="Where to listen. Beyond loopback, needs --token."),
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65_535, metavar="PORT")] = 8484,
    token: Annotated[
        str | None,
        typer.Option(
            envvar="ROWCAST_CONSOLE_TOKEN",
            metavar="TEXT",
            help="The password that browsers must give.",
        ),
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Also accept requests for this host name."),
    ] = None,
) -> None:
    """Open a dashboard of jobs, failures and mappings."""
    from contextlib import suppress

    from rowcast.config.jobs import load_jobs
    from rowcast.console.server import serve

    # After shutting down, uvicorn raises the signal that stopped it again.
    with suppress(KeyboardInterrupt, SystemExit):
        serve(load_jobs(options), options.job, host, port, token, allow_host or [])


def sql(
    options: Options,
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PSQL ARGUMENTS]", help="Such as -c 'TABLE failed'."),
    ] = None,
) -> int:
    """Open psql on the outbox database."""
    from rowcast.config.jobs import load_jobs
    from rowcast.outboxes import embedded_server
    from rowcast.terminal.psql import run_psql

    job = load_jobs(options)[0]
    with embedded_server(job.embedded_outbox, create=False):
        return run_psql(job.outbox, arguments or [])


COMMANDS = (status, console, sql)
