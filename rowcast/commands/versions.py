"""The commands `mappings push`, `pull` and `log`, for the mappings that a job has stored."""

from dataclasses import replace
from typing import Annotated

import typer

from rowcast.commands.common import AsJson
from rowcast.commands.pipeline import CreateTables
from rowcast.config.options import Options


def push(options: Options, create_tables: CreateTables = False) -> None:
    """Make the mapping files the job's current version."""
    from rowcast.config.jobs import load_jobs
    from rowcast.mapping_tools.versions import push as push_job
    from rowcast.outboxes import outboxes

    jobs = load_jobs(replace(options, create_tables=create_tables))
    with outboxes(jobs, targets_too=True) as opened:
        for database, job in ((database, job) for database, group in opened for job in group):
            print(*push_job(job, database), sep="\n")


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
        for database, job in ((database, job) for database, group in opened for job in group):
            versions = stored_versions(database, job.name)
            print(*pull_job(job, versions, paths[job.name], force=force), sep="\n")


def log(options: Options, as_json: AsJson = False) -> None:
    """List the versions of the job's mappings, newest first."""
    import json

    from outbox.mappings import stored_versions
    from rowcast.config.jobs import load_jobs
    from rowcast.outboxes import outboxes
    from rowcast.terminal.logs import printable

    with outboxes(load_jobs(options)) as opened:
        listed = [
            {
                "job": job.name,
                "version": version.number,
                "current": not age,
                "created_at": version.created_at.isoformat(" ", "seconds"),
                "created_by": version.created_by,
                "summary": version.summary,
            }
            for database, group in opened
            for job in group
            for age, version in enumerate(reversed(stored_versions(database, job.name)))
        ]
    if as_json:
        print(json.dumps(listed, indent=2))
        return
    for each in listed:
        title = (
            f"Job {each['job']}, version {each['version']}{' (current)' * bool(each['current'])}"
        )
        print(printable(f"{title}: {each['created_at']}, by {each['created_by']}"))
        print(f"    {printable(str(each['summary']))}")
    if not listed:
        print("No mappings are stored yet. A job stores them when it first runs.")


COMMANDS = (push, pull, log)
