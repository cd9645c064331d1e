"""The commands `infer`, `validate`, `check` and `ddl`, which write and test mappings."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from rowcast.commands.pipeline import KindBy, MaxDepth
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
    for job in _offline_jobs(options, engine):
        tables = list(design_tables(_mappings(job)).values())
        if ledger:
            tables += [own.info for own in OWN_TABLES]
        for table in tables:
            statements += dialect_for(job.applier.target).create_table(table)
    # Jobs may share a table, such as the ledger.
    distinct = dict.fromkeys(statements)
    print("\n\n".join(f"{statement};" for statement in distinct))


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
        if ddl_file:
            from applier.mapping.infer.read_ddl import read_ddl

            lines = from_tables(job, path, read_ddl(read_text(ddl_file), str(ddl_file)), limit)
        elif tables or names:
            wanted = ",".join(names).split(",") if names else []
            lines = from_tables(job, path, target_tables(job, wanted), limit)
        else:
            lines = from_source(job, path, limit, inference_for(job, kind_by, max_depth))
        print(*lines, sep="\n")


def _mappings(job: "Job") -> "MappingSet":
    """The files, which need no server, or else the version that the job has stored."""
    from rowcast.lookup import mappings_if_reachable

    if job.applier.mappings or job.applier.wants_no_mappings:
        return job.applier.load_mappings()
    return mappings_if_reachable(job).current.mappings


def _offline_jobs(options: Options, engine: str | None) -> "list[Job]":
    """Load the jobs for a command that needs no target. `engine` overrides their dialect."""
    from msgspec.structs import replace

    from outbox.common.errors import UsageError
    from rowcast.config.jobs import load_jobs
    from rowcast.embedded.folder import EmbeddedPostgres

    jobs = load_jobs(options)
    names_nothing = all(job.embedded_target and not job.applier.mappings for job in jobs)
    if names_nothing and not (options.config or options.outbox or EmbeddedPostgres().exists):
        raise UsageError("There are no mappings here. Give --mappings PATH.")
    if engine is None:
        return jobs
    return [job.with_applier(target=replace(job.applier.target, engine=engine)) for job in jobs]


COMMANDS = (infer, validate, check, ddl)
