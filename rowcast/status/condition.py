"""A job's state in one word. `status`, the console, `/readyz` and the metrics all take it from here."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from outbox.database import Database
from outbox.jobs import PAUSED

Condition = Literal["loading", "live", "behind", "backfilling", "paused", "stopped", "halted"]
Record = dict[str, Any]

# In these the job changes nothing until someone acts.
AT_REST = ("paused", "stopped", "halted")

# A healthy stream always has a few changes on their way, so only an older one means that it is behind.
_LAG_SECONDS = 5.0
# Two of the longest heartbeats that a feed may have.
_SILENT_SECONDS = 125.0


def read_jobs(database: Database, job: str | None) -> tuple[list[Record], list[Record]]:
    """The status of every job, or only of `job`, each with its `condition`. And their nodes."""
    jobs, nodes = database.records("job_status", job=job), database.records("node_status", job=job)
    for each in jobs:
        each["condition"] = condition(each, nodes)
    return jobs, nodes


def condition(job: Mapping[str, Any], nodes: Sequence[Mapping[str, Any]]) -> Condition:
    """`live` only if the tables are known to follow the source now."""
    if job["state"] == "halted":
        return "paused" if job["halted_by"] == PAUSED else "halted"
    own = [node for node in nodes if node["alive"] and job["job"] in node["jobs"]]
    appliers, relays = ([n for n in own if n["role"] == role] for role in ("applier", "relay"))
    # A relay that never got an answer has left no source, but has left the job not caught up.
    has_feed = bool(job["source"] or job["caught_up"] is False)
    if not appliers or (has_feed and not relays):
        return "stopped"
    readers = [node for node in relays if node["id"] == job["relay"]]
    if _all_troubled(job, appliers) or (has_feed and _all_troubled(job, readers)):
        return "behind"
    if has_feed and job["loading"]:
        return "loading"
    if job["backfill"]:
        return "backfilling"
    lags = (job["oldest_age_seconds"] or 0) > _LAG_SECONDS
    return "behind" if lags or (has_feed and not _follows_the_feed(job)) else "live"


def _all_troubled(job: Mapping[str, Any], nodes: Sequence[Mapping[str, Any]]) -> bool:
    return all(job["job"] in node["troubled_jobs"] for node in nodes)


def _follows_the_feed(job: Mapping[str, Any]) -> bool:
    def within(seconds: float | None, most: float) -> bool:
        return seconds is not None and seconds <= most

    return (
        (job["caught_up"] or within(job["seconds_since_caught_up"], _LAG_SECONDS))
        and within(job["seconds_since_read"], _SILENT_SECONDS)
        and not (job["databases"] or {}).get("failing")
    )
