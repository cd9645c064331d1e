"""Which jobs of a node share a pool of connections, and how large it is."""

from collections import defaultdict
from collections.abc import Sequence
from math import ceil

from msgspec.structs import astuple, replace

from outbox.common.pools import PoolSize, SharedPool
from rowcast.config.jobs import Job
from rowcast.service.assignments import NodeType


def outbox_pool(node_type: NodeType, jobs: Sequence[Job]) -> PoolSize:
    size = _size(jobs, per_job=node_type.outbox_connections_per_job)
    allowed = ceil(min(job.pool.most for job in jobs) * node_type.outbox_pool_share)
    most = min(size.most, allowed)
    return PoolSize(min(size.least, most, len(jobs)), most)


def target_pools(jobs: Sequence[Job]) -> dict[str, SharedPool]:
    """By job. These are never the outbox's: a job asks that while it holds a target's connection."""
    by_login: dict[str, list[Job]] = defaultdict(list)
    for job in jobs:
        by_login[_login(job)].append(job)
    pools = {}
    for group in by_login.values():
        pool = SharedPool(_size(group, per_job=1))
        for job in group:
            pools[job.name] = pool
    return pools


def _login(job: Job) -> str:
    """The target's settings, without those that do not belong to a connection."""
    target = replace(job.applier.target, sync_commit=False)
    if target.database:
        target = replace(target, schema=None)
    return repr(astuple(target))


def _size(jobs: Sequence[Job], *, per_job: int) -> PoolSize:
    """If the jobs' settings differ, the lowest holds."""
    most = min(per_job * len(jobs), min(job.pool.most for job in jobs))
    least = min(most, min(job.pool.least for job in jobs))
    return PoolSize(least, most)
