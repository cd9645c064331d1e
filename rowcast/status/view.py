"""Lays out a status report for the terminal."""

from rich.console import Group, RenderableType

from rowcast.status.condition import Record
from rowcast.status.report import describe_transaction, duration
from rowcast.terminal.tables import plain, table


def status_view(status: Record) -> RenderableType:
    """Render a status report: a table of jobs, a table of nodes, and then the problems."""
    problems = [plain(problem, "yellow") for problem in status["problems"]]
    problems += map(plain, status.get("notices", ()))
    if status.get("unreachable"):
        return Group(*problems)
    jobs, nodes = [*map(_job_cells, status["jobs"])], [*map(_node_cells, status["nodes"])]
    parts: list[RenderableType] = [
        table(list(jobs[0]), (list(job.values()) for job in jobs))
        if jobs
        else "No job has run yet.",
        "",
        table(["node", "host", "pid", "jobs", "up"], nodes) if nodes else "No node is running.",
    ]
    if (old := status["oldest_transaction"]) and (old["age_seconds"] or 0) >= 1:
        parts += ["", plain(f"{describe_transaction(old)} is the oldest.")]
    return Group(*parts, *([""] if problems else []), *problems)


def _job_cells(job: Record) -> dict[str, object]:
    """Return a job's row by heading.

    With --watch, the total backlog and the rate replace the backlog's parts, to fit 80 columns.
    """
    parts = {name: job[name] for name in ("waiting", "claimed", "delayed")}
    if "rate" in job:
        left = job["catch_up_seconds"]
        stuck = "not gaining" if sum(parts.values()) else "unknown"
        caught_up = stuck if left is None else f"in {duration(left)}" if left else "yes"
        parts = {
            "backlog": sum(parts.values()) + (job["pending"] or 0),
            "per s": round(job["rate"]),
            "caught up": caught_up,
        }
    read = job["seconds_since_read"]
    return {
        "job": job["job"],
        "state": plain(job["condition"], "green" if job["current"] else ""),
        **parts,
        "failed": job["failed"],
        "lag": duration(job["oldest_age_seconds"]),
        "last read": "-" if read is None else f"{duration(read)} ago",
    }


def _node_cells(node: Record) -> list[object]:
    up = duration(node["uptime_seconds"]) if node["alive"] else "expired"
    return [node["id"], node["host"], node["pid"], ", ".join(node["jobs"]), up]
