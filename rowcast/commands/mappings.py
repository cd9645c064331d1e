"""The commands `infer`, `validate`, `check`, `plan` and `ddl`, which write and test mappings."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from rowcast.commands.common import AsJson
from rowcast.commands.pipeline import CreateTables, Infer, KindBy, MaxDepth, Only, Skip, inferring
from rowcast.config.options import SAMPLE_SIZE, Options

if TYPE_CHECKING:
    from applier.mapping.files.mapping_set import MappingSet
    from rowcast.config.jobs import Job

EngineOption = Annotated[
    Literal["postgres", "mysql", "mssql", "oracle"] | None,
    typer.Option("--engine", help="The dialect. Default: the target's."),
]


def check(options: Options) -> int:
    """Test the source, outbox, target, privileges and mappings."""
    from rowcast.check import check_job
    from rowcast.config.jobs import load_jobs
    from rowcast.embedded.folder import EmbeddedPostgres
    from rowcast.outboxes import embedded_server
    from rowcast.service.start_up import check_files

    jobs = load_jobs(options)
    uses_embedded = any(job.embedded_outbox or job.embedded_target for job in jobs)
    status = 0
    with embedded_server(uses_embedded and EmbeddedPostgres().exists, create=False):
        for job in jobs:
            print(f"Job {job.name}")
            for part, line in check_job(job):
                print(f"  {line.level:8}{part:9}{line.text}")
                status = max(status, line.exit_status)
    if not status:
        check_files(jobs)
    return status


def plan(
    options: Options,
    infer: Infer = None,
    kind_by: KindBy = None,
    max_depth: MaxDepth = None,
    only: Only = None,
    skip: Skip = None,
    create_tables: CreateTables = False,
    as_json: AsJson = False,
) -> None:
    """Show what these files and flags would change, and change nothing."""
    import json

    from rowcast.config.jobs import load_jobs
    from rowcast.mapping_tools import plan as plans
    from rowcast.mapping_tools.versions import with_own_folder

    adjust = inferring(infer, kind_by, max_depth, only, skip)
    # It takes the flag so that a command line can be tried as it is, but always plans as with it.
    jobs = adjust([with_own_folder(job) for job in load_jobs(replace(options, create_tables=True))])
    if as_json:
        print(
            json.dumps(
                {"jobs": [plans.as_json(job, plans.make_plan(job)) for job in jobs]}, indent=2
            )
        )
        return
    for job in jobs:
        print(*plans.as_text(job, plans.make_plan(job)), sep="\n")


def validate(
    options: Options,
    sample: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Show the rows and SQL for these documents.")
    ] = None,
    engine: EngineOption = None,
    show: Annotated[
        int, typer.Option(min=0, metavar="N", help="Show this many documents in full.")
    ] = 5,
) -> int:
    """Check mappings, with no source and no target."""
    from rowcast.mapping_tools.validate import validate as validate_job

    status = 0
    for job in _offline_jobs(options, engine):
        status = max(status, validate_job(job, partial(_mappings, job), sample, show))
    return status


def ddl(
    options: Options,
    engine: EngineOption = None,
    ledger: Annotated[
        bool, typer.Option("--ledger", help="Add the tables that Rowcast keeps for itself.")
    ] = False,
) -> None:
    """Print the CREATE TABLE statements that the mappings need."""
    from applier.engines import dialect_for
    from applier.ledger.schema import OWN_TABLES
    from applier.mapping.target_tables.design import design_tables

    statements: list[str] = []
    comments: list[str] = []
    for job in _offline_jobs(options, engine):
        mappings = _mappings(job)
        comments += _growth_comments(job, mappings)
        tables = list(design_tables(mappings).values())
        if ledger:
            tables += [own.info for own in OWN_TABLES]
        for table in tables:
            statements += dialect_for(job.applier.target).create_table(table)
    # Jobs may share a table, such as the ledger.
    distinct = dict.fromkeys(statements)
    print("\n\n".join(f"{statement};" for statement in distinct))
    if comments:
        print("", *comments, sep="\n")


def _growth_comments(job: "Job", mappings: "MappingSet") -> list[str]:
    """What the source's first documents would add. The DDL is of use without, so no server is needed."""
    from outbox.common.errors import RowcastError
    from rowcast.lookup import chosen_mappings
    from rowcast.plans.growth import forecast, grows
    from rowcast.samples import sample_documents, without_retries

    if job.relay is None or not grows(mappings):
        return []
    try:
        documents = sample_documents(without_retries(job.relay), SAMPLE_SIZE).documents
        return forecast(job.applier, chosen_mappings(job), documents).as_comments()
    except RowcastError as error:
        typer.echo(f"What growth would add cannot be shown. {error}", err=True)
        return []


def infer(
    options: Options,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[TABLE]...", help="With --tables: only these.")
    ] = None,
    ddl_file: Annotated[
        Path | None,
        typer.Option("--ddl", metavar="FILE", help="Start from CREATE TABLE statements."),
    ] = None,
    tables: Annotated[
        bool, typer.Option("--tables", help="Start from the target's tables.")
    ] = False,
    limit: Annotated[
        int, typer.Option(min=1, metavar="N", help="Look at this many documents.")
    ] = SAMPLE_SIZE,
    kind_by: KindBy = None,
    max_depth: MaxDepth = None,
) -> None:
    """Generate mapping files from documents or from tables."""
    from outbox.common.json_files import read_text
    from rowcast.config.jobs import load_jobs
    from rowcast.config.mapping_paths import folder_to_write
    from rowcast.mapping_tools.infer import from_source, inference_for
    from rowcast.mapping_tools.infer_tables import from_tables, target_tables

    for job in load_jobs(options):
        path = folder_to_write(job.applier)
        lines: Iterable[str]
        if ddl_file:
            from applier.mapping.infer.read_ddl import read_ddl

            lines = from_tables(job, path, read_ddl(read_text(ddl_file), str(ddl_file)), limit)
        elif tables or names:
            wanted = ",".join(names).split(",") if names else []
            lines = from_tables(job, path, target_tables(job, wanted), limit)
        else:
            lines = from_source(job, path, limit, inference_for(job, kind_by, max_depth)).save()
        print(*lines, sep="\n")


def _mappings(job: "Job") -> "MappingSet":
    """The files, which need no server, or else the version that the job has stored."""
    from rowcast.lookup import mappings_if_reachable

    if job.applier.mappings or job.applier.wants_no_mappings:
        return job.applier.load_mappings()
    return mappings_if_reachable(job).current.mappings


def _offline_jobs(options: Options, engine: str | None) -> "list[Job]":
    """Load the jobs for a command that needs no target. `engine` overrides their dialect."""
    import msgspec

    from outbox.common.errors import UsageError
    from rowcast.config.jobs import load_jobs
    from rowcast.embedded.folder import EmbeddedPostgres

    jobs = load_jobs(options)
    names_nothing = all(job.embedded_target and not job.applier.mappings for job in jobs)
    if names_nothing and not (options.config or options.outbox or EmbeddedPostgres().exists):
        raise UsageError("There are no mappings here. Give --mappings PATH.")
    if engine is None:
        return jobs
    return [
        job.with_applier(target=msgspec.structs.replace(job.applier.target, engine=engine))
        for job in jobs
    ]


COMMANDS = (infer, validate, check, plan, ddl)
