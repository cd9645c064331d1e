"""Lays out a status report for the terminal."""

from collections.abc import Sequence

from rich.console import Group, RenderableType

from rowcast.status.problems import describe_transaction, duration
from rowcast.status.records import (
    JobReport,
    NodeStatus,
    StatusReport,
    UnreachableReport,
    WatchedJob,
)
from rowcast.terminal.tables import plain, table


def status_view(status: StatusReport | UnreachableReport) -> RenderableType:
    """Render a status report: a table of jobs, a table of nodes, the proofs, and the problems."""
    remarks = [plain(problem, "yellow") for problem in status.problems]
    if isinstance(status, UnreachableReport):
        return Group(*remarks)
    remarks += [plain(notice) for notice in status.notices]

    parts = [_jobs_table(status.jobs), "", _nodes_table(status.nodes)]
    oldest = status.oldest_transaction
    if oldest and (oldest.age_seconds or 0) >= 1:
        parts += ["", plain(f"{describe_transaction(oldest)} is the oldest.")]
    proofs = [plain(f"Job {job.job} {job.proof.summary}") for job in status.jobs if job.proof]
    if proofs:
        parts += ["", *proofs]
    if remarks:
        parts += ["", *remarks]
    return Group(*parts)


def _jobs_table(jobs: Sequence[JobReport]) -> RenderableType:
    if not jobs:
        return "No job has run yet."
    rows = [_job_cells(job) for job in jobs]
    headings = list(rows[0])
    return table(headings, [list(row.values()) for row in rows])


def _job_cells(job: JobReport) -> dict[str, object]:
    """Return a job's row by heading."""
    last_read = "-"
    if job.seconds_since_read is not None:
        last_read = f"{duration(job.seconds_since_read)} ago"
    return {
        "job": job.job,
        "state": plain(job.condition, "green" if job.current else ""),
        **_backlog_cells(job),
        "failed": job.failed,
        "lag": duration(job.oldest_age_seconds),
        "last read": last_read,
    }


def _backlog_cells(job: JobReport) -> dict[str, object]:
    """With --watch, the total backlog and the rate replace the backlog's parts, to fit 80 columns."""
    if isinstance(job, WatchedJob):
        return {"backlog": job.behind, "per s": round(job.rate), "caught up": _when_caught_up(job)}
    return {"waiting": job.waiting, "claimed": job.claimed, "delayed": job.delayed}


def _when_caught_up(job: WatchedJob) -> str:
    if job.catch_up_seconds is None:
        return "not gaining" if job.backlog else "unknown"
    if job.catch_up_seconds == 0:
        return "yes"
    return f"in {duration(job.catch_up_seconds)}"


def _nodes_table(nodes: Sequence[NodeStatus]) -> RenderableType:
    if not nodes:
        return "No node is running."
    return table(["node", "host", "pid", "jobs", "up"], [_node_cells(node) for node in nodes])


def _node_cells(node: NodeStatus) -> list[object]:
    up = duration(node.uptime_seconds) if node.alive else "expired"
    return [node.id, node.host, node.pid, ", ".join(node.jobs), up]
