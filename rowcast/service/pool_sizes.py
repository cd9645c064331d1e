"""Which jobs of a process share a pool of connections, and how large it is."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import astuple, replace

from outbox.common.pools import PoolSize, SharedPool
from rowcast.config.jobs import Job


def outbox_pool(role: str, jobs: Sequence[Job]) -> PoolSize:
    """A relay's job reads its feed and its backfill at once. An applier needs the outbox only briefly."""
    least, most = _size(jobs, per_job=2 if role == "relay" else 1)
    if role == "applier":
        most = min(most, (min(job.pool.most for job in jobs) + 1) // 2)
    return PoolSize(min(least, most, len(jobs)), most)


def target_pools(jobs: Sequence[Job]) -> dict[str, SharedPool]:
    """By job. These are never the outbox's: a job asks that while it holds a target's connection."""
    sharing: dict[str, list[Job]] = defaultdict(list)
    for job in jobs:
        target = job.applier.target
        login = replace(
            target, schema=None if target.database else target.schema, sync_commit=False
        )
        sharing[repr(astuple(login))].append(job)
    pools = [(SharedPool(_size(group, per_job=1)), group) for group in sharing.values()]
    return {job.name: pool for pool, group in pools for job in group}


def _size(jobs: Sequence[Job], *, per_job: int) -> PoolSize:
    """If the jobs' settings differ, the lowest holds."""
    most = min(per_job * len(jobs), *(job.pool.most for job in jobs))
    return PoolSize(min(most, *(job.pool.least for job in jobs)), most)
