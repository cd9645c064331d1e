"""The commands `demo`, `run`, `relay`, `apply` and `migrate`, which run or set up the pipeline."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from outbox.common.errors import UsageError
from rowcast.config.options import Options

if TYPE_CHECKING:
    from rowcast.config.jobs import Job

Once = Annotated[
    bool, typer.Option("--once", envvar="ROWCAST_ONCE", help="Stop when caught up and drained.")
]
CreateTables = Annotated[
    bool,
    typer.Option(
        "--create-tables",
        envvar="ROWCAST_CREATE_TABLES",
        help="Create or alter tables to fit the mappings.",
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(
        "--workers", envvar="ROWCAST_WORKERS", min=1, metavar="N", help="Applier processes."
    ),
]
DryRun = Annotated[
    bool,
    typer.Option("--dry-run", envvar="ROWCAST_DRY_RUN", help="Print the SQL and change nothing."),
]
MetricsPort = Annotated[
    int | None,
    typer.Option(
        "--metrics-port",
        envvar="ROWCAST_METRICS_PORT",
        min=0,
        max=65_535,
        metavar="PORT",
        help="Serve /metrics here.",
    ),
]
KindBy = Annotated[
    str | None,
    typer.Option(
        "--kind-by",
        envvar="ROWCAST_KIND_BY",
        metavar="FIELD[,FIELD]",
        help="Infer a table for each value of these fields.",
    ),
]
MaxDepth = Annotated[
    int | None,
    typer.Option(
        "--max-depth",
        envvar="ROWCAST_MAX_DEPTH",
        min=1,
        max=20,
        metavar="N",
        help="Infer JSON columns for objects and arrays N keys deep.",
    ),
]
Infer = Annotated[
    bool | None,
    typer.Option(
        "--infer/--no-infer",
        envvar="ROWCAST_INFER",
        show_default=False,
        help="Design the tables from the documents, and go on doing so for new kinds.",
    ),
]
Only = Annotated[
    str | None,
    typer.Option(
        envvar="ROWCAST_ONLY", metavar="KIND,…", help="With --infer: copy only these kinds."
    ),
]
Skip = Annotated[
    str | None,
    typer.Option(
        envvar="ROWCAST_SKIP", metavar="KIND,…", help="With --infer: leave these kinds out."
    ),
]
# It has no variable, which would be set once and then forgotten.
Force = Annotated[
    bool, typer.Option("--force", help="Go ahead even if the plan has a mistake or a loss.")
]


def demo() -> int:
    """Show the whole pipeline on sample documents."""
    from rowcast.demo.tour import tour

    return tour()


def run(
    options: Options,
    once: Once = False,
    create_tables: CreateTables = False,
    workers: Workers = None,
    dry_run: DryRun = False,
    metrics_port: MetricsPort = None,
    infer: Infer = None,
    kind_by: KindBy = None,
    max_depth: MaxDepth = None,
    only: Only = None,
    skip: Skip = None,
    force: Force = False,
) -> int:
    """Copy the source into tables, and keep them up to date."""
    options = replace(
        options,
        create_tables=create_tables or bool(infer),
        workers=workers,
        dry_run=dry_run,
        metrics_port=metrics_port,
        force=force,
    )
    adjust = inferring(infer, kind_by, max_depth, only, skip)
    return _start(options, "run", once=once, adjust=adjust)


def inferring(
    infer: bool | None,
    kind_by: str | None,
    max_depth: int | None,
    only: str | None,
    skip: str | None,
) -> "Callable[[list[Job]], list[Job]]":
    """Check the flags of inference, and return what gives jobs those."""
    if (kind_by or max_depth) and not infer:
        raise UsageError("--kind-by and --max-depth say how to infer. Add --infer.")
    kinds = {}
    if only is not None:
        kinds["only"] = _listed_kinds(only)
    if skip is not None:
        kinds["skip"] = _listed_kinds(skip)
    if kinds and not infer:
        raise UsageError("--only and --skip choose among inferred kinds. Add --infer.")

    def adjust(jobs: "list[Job]") -> "list[Job]":
        if not infer:
            return [job.with_applier(infers=infer) for job in jobs]
        from rowcast.mapping_tools.infer import with_inferred_mappings

        return with_inferred_mappings(
            [job.with_applier(stated_kinds=kinds) for job in jobs], kind_by, max_depth
        )

    return adjust


def _listed_kinds(text: str) -> list[str]:
    """Split at commas, without the spaces that follow them."""
    return re.findall(r"[^,\s][^,]*", text)


def relay(
    options: Options,
    once: Once = False,
    dry_run: DryRun = False,
    metrics_port: MetricsPort = None,
    force: Force = False,
) -> int:
    """Run only the relay, which copies changes into the outbox."""
    options = replace(options, dry_run=dry_run, metrics_port=metrics_port, force=force)
    return _start(options, "relay", once=once)


def apply(
    options: Options,
    once: Once = False,
    create_tables: CreateTables = False,
    workers: Workers = None,
    dry_run: DryRun = False,
    metrics_port: MetricsPort = None,
    force: Force = False,
) -> int:
    """Run only appliers, which write outbox changes to the target."""
    options = replace(
        options,
        create_tables=create_tables,
        workers=workers,
        dry_run=dry_run,
        metrics_port=metrics_port,
        force=force,
    )
    return _start(options, "apply", once=once)


@contextmanager
def _saying_if_interrupted() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print("Interrupted. Run it again, and it goes on from here.")
        raise


@_saying_if_interrupted()
def _start(
    options: Options,
    command: Literal["run", "relay", "apply"],
    *,
    once: bool,
    adjust: "Callable[[list[Job]], list[Job]]" = list,
) -> int:
    from rowcast.config.jobs import load_jobs
    from rowcast.service.launch import launch
    from rowcast.verify.resync import finish_resync
    from rowcast.verify.tasks import service_tasks

    jobs = adjust(load_jobs(replace(options, serves_metrics=True)))
    dry_jobs = [job for job in jobs if job.dry_run]
    real_jobs = [job for job in jobs if not job.dry_run]
    dry_status = 0
    if dry_jobs:
        from rowcast.service.dry_run import dry_run

        dry_status = dry_run(dry_jobs, command)
    if not real_jobs:
        return dry_status
    finish = finish_resync if command == "run" else None
    status = launch(real_jobs, command, once=once, finish=finish, service_tasks=service_tasks)
    return status or dry_status


def migrate(
    options: Options,
    print_sql: Annotated[
        bool,
        typer.Option("--print", help="Print every migration for psql, and connect to nothing."),
    ] = False,
) -> None:
    """Create or upgrade Rowcast's own tables."""
    from outbox import migrate as migrations
    from outbox.database import Database
    from rowcast.config.jobs import load_jobs
    from rowcast.outboxes import by_outbox, embedded_server, upgrade_ledgers

    jobs = load_jobs(options)
    if print_sql:
        schema = jobs[0].outbox.schema
        scripts = [migration.sql(schema) for migration in migrations.migrations()]
        print("\n".join(scripts), end="")
        return
    with embedded_server(any(job.embedded_outbox for job in jobs), create=True):
        for settings, _ in by_outbox(jobs):
            with Database(settings) as database:
                applied = ", ".join(migration.name for migration in migrations.migrate(database))
            outcome = f"applied {applied}" if applied else "up to date"
            print(f'Schema "{settings.schema}" at {settings.address}: {outcome}.')
        for line in upgrade_ledgers(jobs):
            print(line)


COMMANDS = (demo, run, relay, apply, migrate)
