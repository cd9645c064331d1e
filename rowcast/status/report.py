"""Builds the status report from the outboxes and the configuration."""

import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

from msgspec.structs import asdict, replace

from applier.mapping.files.inferred_fields import INFERRED_FOR, read_inferred_fields
from applier.mapping.files.loading import read_files
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.migrate import schema_version
from outbox.rereading import explain_reread
from rowcast.config.jobs import Job
from rowcast.config.options import DEFAULT_JOB, DEFAULT_MAPPINGS
from rowcast.status.condition import read_jobs
from rowcast.status.problems import all_problems, lasting_problems, proof_problems
from rowcast.status.records import JobReport, JobStatus, NodeStatus, OpenTransaction, StatusReport
from rowcast.status.unmapped import job_notices


def gather(
    databases: Sequence[Database], only_job: str | None, configured: Sequence[Job]
) -> StatusReport:
    """Read the status of every job, or of `only_job`, from the outboxes.

    The `configured` jobs show whether there are mapping files that have not been pushed.
    """
    jobs: list[JobReport] = []
    nodes: list[NodeStatus] = []
    transactions: list[OpenTransaction] = []
    for database in databases:
        if not schema_version(database):
            continue
        found = read_jobs(database, only_job)
        jobs += [_job_report(job, database, configured) for job in found.jobs]
        nodes += found.nodes
        transactions += database.fetch_all(OpenTransaction, "oldest_transaction")

    oldest = max(transactions, key=lambda each: each.transactions_behind, default=None)
    problems = list(dict.fromkeys(all_problems(jobs, nodes, oldest)))
    notices: list[str] = []
    for job in jobs:
        notices += job.notices
        notices += job_notices(job)
        notices += _exclusion_notices(job)
    # In the JSON this field covers unpushed files too. The problems above tell the two apart.
    jobs = [replace(job, mappings_changed=job.mappings_changed or job.unpushed) for job in jobs]
    return StatusReport(jobs, nodes, oldest, problems, notices)


def _job_report(job: JobStatus, database: Database, configured: Sequence[Job]) -> JobReport:
    own = [each for each in configured if each.name == job.job]
    # With no configuration that lists them, jobs are known only to the outbox.
    if not own and configured:
        own = [_with_default_folder(configured[0].named(job.job))]
    unpushed = any(_has_unpushed_files(database, each) for each in own)
    notices = [
        *_stopped_notices(job),
        *_reread_notices(job),
        *_key_notices(database, job, configured),
    ]
    has_problems = any(lasting_problems(job)) or any(proof_problems(job))
    has_doubts = unpushed or bool(notices) or job.resyncing or has_problems
    current = job.condition == "live" and not has_doubts
    return JobReport(
        **asdict(job),
        unpushed=unpushed,
        notices=notices,
        current=current,
        removed_fields=_removed_fields(database, job.job),
    )


def _stopped_notices(job: JobStatus) -> Iterator[str]:
    """No problem, as a job that runs with `--once` is stopped most of the time."""
    if job.condition != "stopped" or not job.source:
        return
    command = "rowcast run"
    if job.job != DEFAULT_JOB:
        command += f" --job {job.job}"
    yield f"Job {job.job} is stopped, so its tables may be out of date. `{command}` starts it."


def _reread_notices(job: JobStatus) -> Iterator[str]:
    if job.reread_reason:
        yield f"Job {job.job} reads its feed again, as {explain_reread(job.reread_reason)}."


def _exclusion_notices(job: JobReport) -> Iterator[str]:
    for file, paths in job.removed_fields.items():
        yield f"Job {job.job} leaves out {', '.join(paths)}, as {file} no longer has a column for that."


def _with_default_folder(job: Job) -> Job:
    """As that job finds `./mappings` when it is started with no other flag."""
    folder = DEFAULT_MAPPINGS if DEFAULT_MAPPINGS.is_dir() and job.name != DEFAULT_JOB else None
    return job.with_applier(mappings=folder, mappings_only_to_start=True)


def _key_notices(database: Database, job: JobStatus, configured: Sequence[Job]) -> Iterator[str]:
    if not (job.databases and job.mappings_version and configured):
        return
    versions = MappingVersions.load(database, configured[0].named(job.job).applier)
    for name, table in versions.current.mappings.tables.items():
        if not table.parent and table.lacks_database_in_key:
            yield (
                f"Job {job.job} has no source_db in the key of {name}, so documents of two "
                "databases that have one id share a row. `rowcast verify` counts them."
            )


def _has_unpushed_files(database: Database, job: Job) -> bool:
    settings = job.applier
    if not settings.mappings:
        return False
    with suppress(UsageError):
        files = read_files(settings.mappings, settings.limits)
        if settings.mappings_only_to_start and not _is_own_folder(database, job, files):
            return False
        return bool(database.value("has_other_files", job=job.name, files=json.dumps(files)))
    return False


def _is_own_folder(database: Database, job: Job, files: Collection[str]) -> bool:
    """For the `./mappings` of a named job. One that was written by hand may be another job's."""
    assert job.applier.mappings
    if job.name in read_inferred_fields(job.applier.mappings).get(INFERRED_FOR, ()):
        return True
    users = database.column("jobs_with_files", names=list(files))
    return job.name in users and DEFAULT_JOB not in users


def _removed_fields(database: Database, job: str) -> dict[str, list[str]]:
    removed: dict[str, list[str]] | None = database.value("removed_fields", job=job)
    return removed or {}
