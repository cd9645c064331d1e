"""The commands `status`, `show`, `console`, `sql` and `db`, which let you look at a job."""

from typing import Annotated

import typer

from rowcast.commands.common import AsJson
from rowcast.config.options import Options

Port = Annotated[
    int, typer.Option("--port", min=0, max=65_535, metavar="PORT", help="The port to listen on.")
]


def status(
    options: Options,
    as_json: AsJson = False,
    watch: Annotated[bool, typer.Option("--watch", help="Keep refreshing, with rates.")] = False,
) -> None:
    """Show each job's state, and what is wrong."""
    import json
    from functools import partial

    import msgspec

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
            print(json.dumps(msgspec.to_builtins(get_status()), indent=2))
        else:
            display.console().print(status_view(get_status()))


def show(
    options: Options,
    doc_id: Annotated[str, typer.Argument(metavar="ID", help="With many databases, DATABASE/ID.")],
    as_json: AsJson = False,
) -> None:
    """Find one document, from the source to its rows."""
    import json

    import msgspec

    from rowcast.config.jobs import load_jobs
    from rowcast.outboxes import outboxes
    from rowcast.terminal import tables as display
    from rowcast.verify.trace import trace_document
    from rowcast.verify.trace_view import trace_view

    traces = []
    with outboxes(load_jobs(options), targets_too=True) as opened:
        for database, jobs in opened:
            traces += [trace_document(job, database, doc_id) for job in jobs]
    if as_json:
        print(json.dumps({"jobs": msgspec.to_builtins(traces)}, indent=2))
        return
    for trace in traces:
        display.console().print(*trace_view(trace), sep="\n")


def console(
    options: Options,
    host: Annotated[
        str,
        typer.Option(metavar="ADDRESS", help="Where to listen. Beyond loopback, needs --token."),
    ] = "127.0.0.1",
    port: Port = 8484,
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


def db(port: Port = 5433) -> None:
    """Give the embedded Postgres a port, for a BI tool."""
    from contextlib import suppress

    from rowcast.embedded import port as tcp
    from rowcast.embedded.folder import EmbeddedPostgres
    from rowcast.outboxes import embedded_server

    embedded = EmbeddedPostgres()
    with embedded_server(True, create=False), tcp.Port(embedded, port) as server:
        password = tcp.prepare_role(embedded)
        # With --port 0, the system has chosen it.
        port = server.server_address[1]
        print(f"postgresql://{tcp.ROLE}:{password}@127.0.0.1:{port}/postgres", flush=True)
        typer.echo(
            f"That is: host 127.0.0.1, port {port}, database postgres, user {tcp.ROLE}, and no SSL.\n"
            "This user can read every table, and change none. Ctrl-C closes the port.",
            err=True,
        )
        with suppress(KeyboardInterrupt, SystemExit):
            while True:
                server.handle_request()
                embedded.restart_if_dead()


COMMANDS = (status, show, console, sql, db)
