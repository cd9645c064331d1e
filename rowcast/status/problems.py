"""Says in words what is wrong with jobs and nodes."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from outbox.jobs import describe_halt
from outbox.plans import counted
from rowcast.config.options import DEFAULT_JOB
from rowcast.status.condition import AT_REST
from rowcast.status.proof_words import difference_problems, pass_problems
from rowcast.status.records import (
    BackfillProgress,
    DatabasesStatus,
    JobFacts,
    JobReport,
    JobStatus,
    NodeStatus,
    OpenTransaction,
)

_OLD_TRANSACTION_SECONDS = 60
_OLD_TRANSACTION_COUNT = 10_000
_OLD_ROW_SECONDS = 60
_LISTED_DATABASES = 5


def all_problems(
    jobs: Sequence[JobReport], nodes: Sequence[NodeStatus], oldest: OpenTransaction | None
) -> Iterator[str]:
    """Whole sentences. Several nodes may give the same one."""
    for job in jobs:
        appliers = [node for node in nodes if node.works_as("applier", job.job)]
        for problem in _job_problems(job, appliers):
            yield f"Job {job.job} {problem}"
    for node in nodes:
        if node.alive and node.trouble:
            yield node.trouble
    for node in nodes:
        if not node.alive:
            yield f"Node {node.id} has expired. The next applier frees its rows."
    if oldest and _holds_up_vacuum(oldest):
        yield f"{describe_transaction(oldest)} keeps vacuum from removing applied rows. End it."


def _holds_up_vacuum(transaction: OpenTransaction) -> bool:
    is_old = (transaction.age_seconds or 0) > _OLD_TRANSACTION_SECONDS
    return is_old or transaction.transactions_behind > _OLD_TRANSACTION_COUNT


# The problems of one job. Each completes a sentence that starts with "Job NAME".


def lasting_problems(job: JobFacts) -> Iterator[str]:
    """Those that do not depend on which nodes are running."""
    if job.halted:
        yield describe_halt(job.halted_by, job.reason)
    yield from _document_problems(job)
    yield from difference_problems(job)
    for warning in (job.warning, *job.source_warnings.values()):
        if warning:
            yield f"has a warning: {warning}"
    if job.databases:
        yield from _database_problems(job.databases)
        if job.caught_up and job.checkpoint and not job.databases.followed:
            yield "has no database to read. Check the pattern."
    if job.mappings_changed:
        why = "processing.backfill is false" if job.source else "it has no feed"
        yield (
            "has mappings that changed since documents were applied, and no backfill, as "
            f"{why}. Run `rowcast resync`, or send those documents again."
        )
    if job.backfill:
        yield f"is not complete: {describe_backfill(job.backfill)}."


def _document_problems(job: JobFacts) -> Iterator[str]:
    listed = job.failed - job.requested_retries
    if listed:
        yield f"has failed documents: {listed:,}. `rowcast failed` says why."
    if job.requested_retries:
        documents = counted(job.requested_retries, "document")
        yield f"waits for a relay to fetch {documents} again that failed as too large."
    repairs = job.requested - job.requested_retries
    if repairs:
        yield f"waits for a relay to fetch {counted(repairs, 'document')} again for a repair."


def _database_problems(databases: DatabasesStatus) -> Iterator[str]:
    if databases.failing:
        yield describe_failing(databases.failing)
    if databases.gone:
        yield (
            f"still has the rows of {_name_databases(databases.gone)}, which the source has "
            "dropped or the job no longer follows. `rowcast resync` removes them."
        )
    if databases.replaced:
        yield (
            f"reads {_name_databases(databases.replaced)} from the start, as that was created "
            "again, restored or followed again. "
            "`rowcast resync` removes the rows of documents that are no longer there."
        )


def _job_problems(job: JobReport, appliers: Sequence[NodeStatus]) -> Iterator[str]:
    yield from lasting_problems(job)
    yield from proof_problems(job)
    if job.unpushed:
        flag = "" if job.job == DEFAULT_JOB else f" --job {job.job}"
        yield (
            f"has mapping files here that differ from its version {job.mappings_version}. "
            f"`rowcast mappings push{flag}` stores them, and `rowcast mappings pull{flag}` replaces them."
        )
    if job.proposed:
        yield (
            f"is waiting for a lock to change its tables ({job.proposed}). The documents that "
            "need this wait too. Look for a long query on those tables."
        )
    if job.resyncing:
        yield "has a resync that is not finished. `rowcast run` or `rowcast resync` finishes it."
    if any(_has_other_mappings(applier, job) for applier in appliers):
        yield f"has appliers that have not taken version {job.mappings_version} of its mappings yet."
    if job.backfill and not appliers:
        yield "has a backfill and no applier. Start `rowcast run`."
    if not job.halted:
        yield from _delivery_problems(job, appliers)


def proof_problems(job: JobStatus) -> Iterator[str]:
    """What keeps a running job from checking its copy."""
    if job.proof and job.condition not in AT_REST:
        yield from pass_problems(job.proof, is_live=job.condition == "live")


def _has_other_mappings(applier: NodeStatus, job: JobFacts) -> bool:
    if not job.mappings or not applier.mappings:
        return False
    return job.mappings not in applier.mappings


def _delivery_problems(job: JobReport, appliers: Sequence[NodeStatus]) -> Iterator[str]:
    if job.held:
        yield f"has {job.held:,} waiting behind a failed event. Retry or discard that."
    to_apply = job.backlog - job.held
    if to_apply and not appliers:
        yield f"has {to_apply:,} to apply and no applier. Start `rowcast run` or `rowcast apply`."
    elif to_apply and (job.oldest_age_seconds or 0) > _OLD_ROW_SECONDS:
        yield f"lags by {duration(job.oldest_age_seconds)}. The view `stuck` may say why."
    if job.condition == "stopped" and appliers:
        yield "has no relay, so new changes stay at the source. Start `rowcast relay`."


# Parts of sentences


def describe_failing(errors: Mapping[str, str]) -> str:
    """Given the error of each database that cannot be read."""
    first_error = next(iter(errors.values()))
    return f"cannot read {_name_databases(errors)}. {first_error}"


def _name_databases(names: Collection[str]) -> str:
    noun = "databases" if len(names) > 1 else "database"
    text = f"the {noun} {', '.join(list(names)[:_LISTED_DATABASES])}"
    if len(names) > _LISTED_DATABASES:
        text += f" and {len(names) - _LISTED_DATABASES:,} more (see `rowcast.databases`)"
    return text


def describe_backfill(backfill: BackfillProgress) -> str:
    subject = f"the backfill for version {backfill.version} of its mappings"
    if not backfill.documents:
        return f"{subject} is looking for older documents"
    if not backfill.remaining:
        return f"{subject} is checking that no document is left"
    return f"{subject} has about {backfill.remaining:,} of {backfill.documents:,} documents left"


def describe_transaction(transaction: OpenTransaction) -> str:
    """Describe an open transaction, as the subject of a sentence that the caller completes."""
    who = ", ".join(name for name in (transaction.user, transaction.application_name) if name)
    age = duration(transaction.age_seconds)
    return f"The transaction of pid {transaction.pid} ({who}), open for {age},"


def duration(seconds: float | None) -> str:
    """Format seconds roughly, such as "45 s" or "3 h"."""
    if seconds is None:
        return "-"
    for unit, size in (("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"
