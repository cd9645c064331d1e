"""The commands `mappings push`, `pull`, `revert` and `log`, for the mappings that a job has stored."""

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Annotated

import typer

from rowcast.commands.common import AsJson
from rowcast.commands.pipeline import CreateTables, Force
from rowcast.config.options import Options

if TYPE_CHECKING:
    from outbox.mappings import StoredVersion


@dataclass(frozen=True)
class _ListedVersion:
    """One version in `mappings log`. The fields are the keys of its JSON."""

    job: str
    version: int
    current: bool
    created_at: str
    created_by: str
    summary: str


def push(options: Options, create_tables: CreateTables = False, force: Force = False) -> None:
    """Make the mapping files the job's current version."""
    from rowcast.config.jobs import load_jobs
    from rowcast.mapping_tools.versions import push as push_job
    from rowcast.outboxes import outboxes

    jobs = load_jobs(replace(options, create_tables=create_tables, force=force))
    with outboxes(jobs, targets_too=True) as opened:
        for outbox in opened:
            for job in outbox.jobs:
                print(*push_job(job, outbox.database), sep="\n")


def pull(
    options: Options,
    force: Annotated[
        bool, typer.Option("--force", help="Discard changes that were never pushed.")
    ] = False,
) -> None:
    """Write the job's current version into the mapping files."""
    from outbox.common.errors import UsageError
    from outbox.mappings import stored_versions
    from rowcast.config.jobs import load_jobs
    from rowcast.config.mapping_paths import folder_to_write
    from rowcast.mapping_tools.versions import pull as pull_job
    from rowcast.outboxes import outboxes

    jobs = load_jobs(options)
    paths = {job.name: folder_to_write(job.applier) for job in jobs}
    if len(set(paths.values())) < len(jobs):
        raise UsageError("Several jobs would write to one folder. Give --job and --mappings.")
    with outboxes(jobs) as opened:
        for outbox in opened:
            for job in outbox.jobs:
                versions = stored_versions(outbox.database, job.name)
                print(*pull_job(job, versions, paths[job.name], force=force), sep="\n")


def revert(
    options: Options,
    version: Annotated[
        int | None,
        typer.Argument(metavar="[VERSION]", help="Default: the one before the last edit."),
    ] = None,
    force: Force = False,
) -> None:
    """Make an earlier version current again, and update the files."""
    from outbox.common.errors import UsageError
    from rowcast.config.jobs import load_jobs
    from rowcast.mapping_tools.versions import revert as revert_job
    from rowcast.outboxes import outboxes

    # The version gets back its types, and any column or table that was dropped since.
    jobs = load_jobs(replace(options, create_tables=True, force=force))
    if len(jobs) > 1:
        names = ", ".join(job.name for job in jobs)
        raise UsageError(f"Say with --job whose mappings to revert: {names}.")
    with outboxes(jobs, targets_too=True) as (outbox,):
        for line in revert_job(jobs[0], outbox.database, version):
            print(line)


def log(options: Options, as_json: AsJson = False) -> None:
    """List the versions of the job's mappings, newest first."""
    import json

    from outbox.mappings import stored_versions
    from rowcast.config.jobs import load_jobs
    from rowcast.outboxes import outboxes
    from rowcast.terminal.logs import printable

    listed: list[_ListedVersion] = []
    with outboxes(load_jobs(options)) as opened:
        for outbox in opened:
            for job in outbox.jobs:
                listed += _newest_first(job.name, stored_versions(outbox.database, job.name))
    if as_json:
        print(json.dumps([asdict(each) for each in listed], indent=2))
        return
    for each in listed:
        title = f"Job {each.job}, version {each.version}"
        if each.current:
            title += " (current)"
        print(printable(f"{title}: {each.created_at}, by {each.created_by}"))
        print(f"    {printable(each.summary)}")
    if not listed:
        print("No mappings are stored yet. A job stores them when it first runs.")


def _newest_first(job: str, versions: "list[StoredVersion]") -> list[_ListedVersion]:
    return [
        _ListedVersion(
            job=job,
            version=version.number,
            current=version is versions[-1],
            created_at=version.created_at.isoformat(" ", "seconds"),
            created_by=version.created_by,
            summary=version.summary,
        )
        for version in reversed(versions)
    ]


COMMANDS = (push, pull, revert, log)
