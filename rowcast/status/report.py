"""Builds the status report: the state of jobs and nodes, and their problems in words."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress

from applier.mapping.files.loading import read_files
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.jobs import describe_halt
from outbox.migrate import schema_version
from rowcast.config.jobs import Job
from rowcast.config.options import DEFAULT_JOB
from rowcast.status.condition import Record, read_jobs
from rowcast.status.databases import database_problems
from rowcast.status.unmapped import job_notices

_OLD_TRANSACTION_SECONDS = 60
_OLD_TRANSACTION_COUNT = 10_000
_OLD_ROW_SECONDS = 60


def gather(databases: Sequence[Database], job: str | None, configured: Sequence[Job]) -> Record:
    """Read the status of every job, or only of `job`, from the outboxes.

    The `configured` jobs show whether there are mapping files that have not been pushed.
    """
    status: Record = {"jobs": [], "nodes": [], "oldest_transaction": None}
    for database in filter(schema_version, databases):
        jobs, nodes = read_jobs(database, job)
        status["jobs"] += [_completed(each, database, configured) for each in jobs]
        status["nodes"] += nodes
        for transaction in database.records("oldest_transaction"):
            known = status["oldest_transaction"]
            if not known or transaction["transactions_behind"] > known["transactions_behind"]:
                status["oldest_transaction"] = transaction
    status["problems"] = list(dict.fromkeys(_problems(status)))
    status["notices"] = [
        notice for each in status["jobs"] for notice in (*each["notices"], *job_notices(each))
    ]
    for each in status["jobs"]:
        each["mappings_changed"] |= each["unpushed"]
    return status


def _completed(job: Record, database: Database, configured: Sequence[Job]) -> Record:
    """Its `notices` are those that the console does not show as a table."""
    own = [each for each in configured if each.name == job["job"]]
    unpushed = any(_has_unpushed_files(database, each) for each in own)
    notices = [*_stopped_notices(job), *_key_notices(database, job, configured)]
    has_doubts = unpushed or notices or job["resyncing"] or any(lasting_problems(job))
    current = job["condition"] == "live" and not has_doubts
    return job | {"unpushed": unpushed, "notices": notices, "current": current}


def _stopped_notices(job: Record) -> Iterator[str]:
    """No problem, as a job that runs with `--once` is stopped most of the time."""
    if job["condition"] == "stopped" and job["source"]:
        flag = f" --job {job['job']}" * (job["job"] != DEFAULT_JOB)
        yield f"Job {job['job']} is stopped, so its tables may be out of date. `rowcast run{flag}` starts it."


def _key_notices(database: Database, job: Record, configured: Sequence[Job]) -> Iterator[str]:
    if job["databases"] and job["mappings_version"] and configured:
        history = MappingVersions.load(database, configured[0].named(job["job"]).applier)
        for name, table in history.current.mappings.tables.items():
            if not table.parent and table.lacks_database_in_key:
                yield (
                    f"Job {job['job']} has no source_db in the key of {name}, so documents of two "
                    "databases that have one id share a row. `rowcast verify` counts them."
                )


def _has_unpushed_files(database: Database, job: Job) -> bool:
    settings = job.applier
    with suppress(UsageError):
        if settings.mappings and not settings.mappings_only_to_start:
            files = json.dumps(read_files(settings.mappings, settings.limits))
            return bool(database.value("has_other_files", job=job.name, files=files))
    return False


def duration(seconds: float | None) -> str:
    """Format seconds roughly, such as "45 s" or "3 h"."""
    if seconds is None:
        return "-"
    for unit, size in (("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def _problems(status: Record) -> Iterator[str]:
    alive = [node for node in status["nodes"] if node["alive"]]
    for job in status["jobs"]:
        appliers = [n for n in alive if n["role"] == "applier" and job["job"] in n["jobs"]]
        yield from (f"Job {job['job']} {problem}" for problem in _job_problems(job, appliers))
    yield from (node["trouble"] for node in alive if node["trouble"])
    for node in status["nodes"]:
        if not node["alive"]:
            yield f"Node {node['id']} has expired. The next applier frees its rows."
    old = status["oldest_transaction"]
    if old and (
        (old["age_seconds"] or 0) > _OLD_TRANSACTION_SECONDS
        or old["transactions_behind"] > _OLD_TRANSACTION_COUNT
    ):
        yield f"{describe_transaction(old)} keeps vacuum from removing applied rows. End it."


def describe_transaction(transaction: Record) -> str:
    """Describe an open transaction, as the subject of a sentence that the caller completes."""
    who = ", ".join(filter(None, (transaction["user"], transaction["application_name"])))
    return (
        f"The transaction of pid {transaction['pid']} ({who}), open for "
        f"{duration(transaction['age_seconds'])},"
    )


def lasting_problems(job: Record) -> Iterator[str]:
    """Yield a job's problems that do not depend on which nodes are running.

    Each completes a sentence that starts with "Job NAME".
    """
    if job["state"] == "halted":
        yield describe_halt(job["halted_by"], job["reason"])
    if job["failed"]:
        yield f"has failed documents: {job['failed']:,}. `rowcast failed` says why."
    for warning in filter(None, (job["warning"], *job["source_warnings"].values())):
        yield f"has a warning: {warning}"
    if databases := job["databases"]:
        yield from database_problems(databases)
        if job["caught_up"] and job["checkpoint"] and not databases["followed"]:
            yield "has no database to read. Check the pattern."
    if job["mappings_changed"]:
        how = "processing.backfill is false" if job["source"] else "it has no feed"
        yield (
            "has mappings that changed since documents were applied, and no backfill, as "
            f"{how}. Run `rowcast resync`, or send those documents again."
        )
    if backfill := job["backfill"]:
        yield f"is not complete: {describe_backfill(backfill)}."


def describe_backfill(backfill: Record) -> str:
    subject = f"the backfill for version {backfill['version']} of its mappings"
    if not backfill["documents"]:
        return f"{subject} is looking for older documents"
    if not backfill["remaining"]:
        return f"{subject} is checking that no document is left"
    return (
        f"{subject} has about {backfill['remaining']:,} of {backfill['documents']:,} documents left"
    )


def _job_problems(job: Record, appliers: Sequence[Record]) -> Iterator[str]:
    yield from lasting_problems(job)
    if job["unpushed"]:
        yield (
            f"has mapping files here that differ from its version {job['mappings_version']}. "
            "`rowcast mappings push` stores them, and `rowcast mappings pull` replaces them."
        )
    if job["proposed"]:
        yield (
            f"is waiting for a lock to change its tables ({job['proposed']}). The documents that "
            "need this wait too. Look for a long query on those tables."
        )
    if job["resyncing"]:
        yield "has a resync that is not finished. `rowcast run` or `rowcast resync` finishes it."
    if any(
        node["mappings"] and job["mappings"] not in node["mappings"]
        for node in appliers
        if job["mappings"]
    ):
        yield f"has appliers that have not taken version {job['mappings_version']} of its mappings yet."
    if job["backfill"] and not appliers:
        yield "has a backfill and no applier. Start `rowcast run`."
    if job["state"] == "halted":
        return
    if job["held"]:
        yield f"has {job['held']:,} waiting behind a failed event. Retry or discard that."
    unfinished = job["waiting"] + job["claimed"] + job["delayed"] - job["held"]
    if unfinished and not appliers:
        yield f"has {unfinished:,} to apply and no applier. Start `rowcast run` or `rowcast apply`."
    elif unfinished and (job["oldest_age_seconds"] or 0) > _OLD_ROW_SECONDS:
        yield f"lags by {duration(job['oldest_age_seconds'])}. The view `stuck` may say why."
    if job["condition"] == "stopped" and appliers:
        yield "has no relay, so new changes stay at the source. Start `rowcast relay`."
