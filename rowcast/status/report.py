"""Builds the status report: the state of jobs and nodes, and their problems in words."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.migrate import schema_version
from rowcast.config.jobs import Job

Record = dict[str, Any]

_OLD_TRANSACTION_SECONDS = 60
_OLD_TRANSACTION_COUNT = 10_000
_OLD_ROW_SECONDS = 60


def gather(databases: Sequence[Database], job: str | None, mappings: Mapping[str, str]) -> Record:
    """Read the status of every job, or only of `job`, from the outboxes.

    `mappings` is the result of `fingerprints`. It reveals the mapping files that have changed since
    documents were applied.
    """
    status: Record = {"jobs": [], "nodes": [], "oldest_transaction": None}
    for database in filter(schema_version, databases):
        status["jobs"] += database.records("job_status", job=job)
        status["nodes"] += database.records("node_status", job=job)
        for transaction in database.records("oldest_transaction"):
            known = status["oldest_transaction"]
            if not known or transaction["transactions_behind"] > known["transactions_behind"]:
                status["oldest_transaction"] = transaction
    for each in status["jobs"]:
        each["mappings_changed"] |= each["mappings"] not in (
            None,
            mappings.get(each["job"], each["mappings"]),
        )
    status["problems"] = list(dict.fromkeys(_problems(status)))
    return status


def fingerprints(jobs: Sequence[Job]) -> dict[str, str]:
    """Return the fingerprint of each job's mapping files, for the jobs that have valid ones."""
    found = {}
    for job in jobs:
        with suppress(UsageError):
            if job.applier.mappings:
                found[job.name] = job.applier.load_mappings().fingerprint
    return found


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
        yield f"is halted: {job['reason']}"
    if job["failed"]:
        yield f"has failed documents: {job['failed']:,}. `rowcast failed` says why."
    for warning in filter(None, (job["warning"], *job["source_warnings"].values())):
        yield f"has a warning: {warning}"
    if job["mappings_changed"]:
        yield "has mappings that changed since documents were applied. Run `rowcast resync`."


def _job_problems(job: Record, appliers: Sequence[Record]) -> Iterator[str]:
    yield from lasting_problems(job)
    if job["resyncing"]:
        yield "has a resync that is not finished. If it is not running, run `rowcast resync` again."
    if len({node["mappings"] for node in appliers if node["jobs"] == appliers[0]["jobs"]}) > 1:
        yield "has appliers with different mappings. Restart those that are out of date."
    if job["state"] == "halted":
        return
    if job["held"]:
        yield f"has {job['held']:,} waiting behind a failed event. Retry or discard that."
    unfinished = job["waiting"] + job["claimed"] + job["delayed"] - job["held"]
    if unfinished and not appliers:
        yield f"has {unfinished:,} to apply and no applier. Start `rowcast run` or `rowcast apply`."
    elif unfinished and (job["oldest_age_seconds"] or 0) > _OLD_ROW_SECONDS:
        yield f"lags by {duration(job['oldest_age_seconds'])}. The view `stuck` may say why."
    if job["source"] and not job["relay"] and appliers:
        yield "has no relay, so new changes stay at the source. Start `rowcast relay`."
