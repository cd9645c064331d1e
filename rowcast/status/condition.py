"""A job's state in one word. `status`, the console, `/readyz` and the metrics all take it from here."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import asdict

from outbox.database import Database
from outbox.jobs import PAUSED
from rowcast.status.proof import ProofFacts, read_proofs
from rowcast.status.records import Condition, JobFacts, JobStatus, NodeStatus

# In these the job changes nothing until someone acts.
AT_REST = ("paused", "stopped", "halted")

# A healthy stream always has a few changes on their way, so only an older one means that it is behind.
_LAG_SECONDS = 5.0
# Two of the longest heartbeats that a feed may have.
_SILENT_SECONDS = 125.0


class JobsAndNodes(NamedTuple):
    jobs: list[JobStatus]
    nodes: list[NodeStatus]


def read_job_facts(
    database: Database, job: str | None, *, with_proof: bool = True
) -> list[JobFacts]:
    """Of every job, or only of `job`. A job's condition does not depend on its proof."""
    rows = database.fetch_all(dict, "job_status", job=job)
    proofs = {}
    if with_proof:
        proofs = read_proofs(database, job, [row["job"] for row in rows])
    for row in rows:
        facts = proofs.get(row["job"], ProofFacts(proof_unknown=True))
        row.update(facts._asdict())
        row["failed"] += facts.requested_retries
    # Some columns hold JSON, which `convert` turns into records too.
    return msgspec.convert(rows, list[JobFacts])


def read_jobs(database: Database, job: str | None, *, with_proof: bool = True) -> JobsAndNodes:
    """The status of every job, or only of `job`, and their nodes."""
    facts = read_job_facts(database, job, with_proof=with_proof)
    nodes = database.fetch_all(NodeStatus, "node_status", job=job)
    jobs = [JobStatus(**asdict(each), condition=condition(each, nodes)) for each in facts]
    return JobsAndNodes(jobs, nodes)


def condition(job: JobFacts, nodes: Sequence[NodeStatus]) -> Condition:
    """`live` only if the tables are known to follow the source now."""
    if job.halted:
        return "paused" if job.halted_by == PAUSED else "halted"

    appliers = [node for node in nodes if node.works_as("applier", job.job)]
    relays = [node for node in nodes if node.works_as("relay", job.job)]
    # A relay that never got an answer has left no source, but has left the job not caught up.
    has_feed = bool(job.source) or job.caught_up is False
    if not appliers or (has_feed and not relays):
        return "stopped"

    lease_holders = [node for node in relays if node.id == job.relay]
    if _all_troubled(job, appliers) or (has_feed and _all_troubled(job, lease_holders)):
        return "behind"
    if has_feed and job.loading:
        return "loading"
    if job.backfill:
        return "backfilling"
    if (job.oldest_age_seconds or 0) > _LAG_SECONDS:
        return "behind"
    if has_feed and not _follows_the_feed(job):
        return "behind"
    return "live"


def _all_troubled(job: JobFacts, nodes: Sequence[NodeStatus]) -> bool:
    return all(job.job in node.troubled_jobs for node in nodes)


def _follows_the_feed(job: JobFacts) -> bool:
    is_near_the_end = job.caught_up or _is_within(job.seconds_since_caught_up, _LAG_SECONDS)
    source_answers = _is_within(job.seconds_since_read, _SILENT_SECONDS)
    return is_near_the_end and source_answers and not job.failing_databases


def _is_within(seconds: float | None, most: float) -> bool:
    return seconds is not None and seconds <= most
