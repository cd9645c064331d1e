"""Lays out a status report for the terminal."""

from rich.console import Group, RenderableType

from rowcast.status.report import Record, describe_transaction, duration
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
        caught_up = "not gaining" if left is None else f"in {duration(left)}" if left else "yes"
        parts = {
            "backlog": sum(parts.values()),
            "per s": round(job["rate"]),
            "caught up": caught_up,
        }
    ending = {
        "failed": job["failed"],
        "lag": duration(job["oldest_age_seconds"]),
        "feed": _feed(job),
    }
    backfills = job["backfill"] and job["state"] == "running"
    return {
        "job": job["job"],
        "state": "backfilling" if backfills else job["state"],
        **parts,
        **ending,
    }


def _node_cells(node: Record) -> list[object]:
    up = duration(node["uptime_seconds"]) if node["alive"] else "expired"
    return [node["id"], node["host"], node["pid"], ", ".join(node["jobs"]), up]


def _feed(job: Record) -> str:
    if not job["source"]:
        return "none"
    if not job["relay"]:
        return "no relay"
    return (
        "caught up"
        if job["caught_up"]
        else f"{job['pending']:,} to read"
        if job["pending"]
        else "reading"
    )
