"""Membership of the cluster: the heartbeat, and clearing up after the dead."""

import json
import logging
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import NamedTuple, Self

from outbox.common.errors import Outage
from outbox.common.pools import PoolSize, PostgresPool
from outbox.common.retry import RetryPolicy
from outbox.common.version import VERSION
from outbox.database import Database
from outbox.migrate import known_version
from outbox.settings import OutboxSettings
from outbox.watch import Watch

log = logging.getLogger(__name__)

# Most crashes are no document's fault. A row is tried alone once it was held in this many.
ALONE_AFTER_CRASHES = 2


class _Expiry(NamedTuple):
    id: str
    seconds_left: float


def new_node_id(role: str) -> str:
    return f"{role}-{secrets.token_hex(4)}"


def role_of(node: str) -> str:
    role, _, _ = node.partition("-")
    return role


def living_nodes(database: Database) -> list[str]:
    return [node.id for node in database.fetch_all(_Expiry, "expiries") if node.seconds_left > 0]


def connection_name(node: str, outbox: str = "") -> str:
    """What the server shows for a connection. In a target it also says which outbox the node uses."""
    if outbox:
        return f"rowcast {outbox[:8]} {node}"
    return f"rowcast {node}"


def backfill_of(job: str) -> str:
    """The name under which a backfill's outage is reported, so that the feed does not clear it."""
    return f"{job}'s backfill"


def remove_node(database: Database, node: str, *, crashed: bool, if_expired: bool = False) -> None:
    """Remove a node and free its claims and leases. A row that this misses frees at `lock_expiry`."""
    if not database.run("remove_node", node=node, if_expired=if_expired):
        return
    if crashed:
        database.run("end_connections", node=node)
    if role_of(node) == "relay":
        database.run("release_leases", node=node)
    else:
        database.run(
            "release_claims",
            node=node,
            crashed=crashed,
            alone_after=ALONE_AFTER_CRASHES,
            channel=database.settings.schema,
        )


class Node:
    """A node's row in `nodes`, kept alive by a thread while the context is open."""

    def __init__(
        self,
        settings: OutboxSettings,
        node_id: str,
        jobs: Sequence[str],
        pool_size: PoolSize | None = None,
    ) -> None:
        """With a `pool_size`, its jobs share connections, and one watch over the outbox."""
        self.id = node_id
        self.jobs = jobs
        self.settings = settings
        self.timeout = timedelta(seconds=settings.heartbeat_timeout_seconds)
        self._role = role_of(node_id)
        self._facts = {
            "role": self._role,
            "jobs": list(jobs),
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "version": VERSION,
            "mappings": None,
            "schema_version": known_version(),
        }
        # The jobs whose feed this node is reading. Only their leases are renewed.
        self.leases: set[str] = set()
        self._read_at: dict[str, float] = {}
        self._fingerprints = dict.fromkeys(jobs, "")
        self._outages: dict[str, str] = {}
        # The heartbeat must not wait for the pool.
        self._database = self.connect_alone()
        self._pool: PostgresPool | None = None
        self.watch: Watch | None = None
        if pool_size:
            self._pool = PostgresPool(settings.address, connection_name(node_id), pool_size)
            if len(jobs) > 1:
                self.watch = Watch(self.connect(), self._role, jobs)
        self._crashed = False
        self._leaving = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, name="heartbeat", daemon=True)

    def connect(self) -> Database:
        return Database(self.settings, connection_name(self.id), self._pool)

    def connect_alone(self) -> Database:
        return Database(self.settings, connection_name(self.id))

    def close_pool(self) -> None:
        """For a process that lives on, once no thread uses the node's connections."""
        if self._pool:
            self._pool.close()

    def is_quiet(self, job: str) -> bool:
        """Whether the watch has seen no reason lately for the job to ask the outbox anything."""
        return bool(self.watch and self.watch.is_quiet(job))

    def work(
        self,
        job: str,
        turn: Callable[[], bool],
        retry: RetryPolicy,
        stop: threading.Event,
        *,
        once: bool,
    ) -> None:
        """Repeat `turn` until it returns True or `stop` is set.

        An outage is reported and waited out: for ever, or with `once` for `retry.max_retries` tries.
        """
        retrying = retry.retrying(patient=not once, stop=stop, report=partial(self.report, job))
        while not retrying(lambda: stop.is_set() or turn()):
            pass

    def report(self, job: str, outage: str | None, level: int = logging.WARNING) -> None:
        """Log an outage and show it in `nodes.trouble`, or clear it."""
        if outage:
            log.log(level, "Job %s: %s", job, outage)
            self._outages[job] = outage
        elif self._outages.pop(job, None):
            log.info("Job %s: the %s is working again.", job, self._role)

    def note_mappings(self, database: Database, job: str, fingerprint: str) -> None:
        """Show in `nodes.mappings` which mappings this node uses for the job."""
        self._fingerprints[job] = fingerprint
        listed = " ".join(filter(None, self._fingerprints.values()))
        self._facts["mappings"] = listed
        database.run("note_node_mappings", node=self.id, mappings=listed)

    def note_reading(self, job: str) -> None:
        """The job's source has just answered. The next heartbeat puts that into `jobs.read_at`."""
        self._read_at[job] = time.monotonic()

    def note_crash(self) -> None:
        """When the node leaves, a crash counts against the rows that it still holds."""
        self._crashed = True

    def is_troubled(self, job: str) -> bool:
        return job in self._outages or backfill_of(job) in self._outages

    def __enter__(self) -> Self:
        with suppress(Outage):
            self._beat()
        self._heart.start()
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self._leaving.set()
        self._heart.join()
        with self._database, suppress(Outage):
            remove_node(self._database, self.id, crashed=self._crashed or error_type is not None)

    def _keep_beating(self) -> None:
        interval = self.timeout.total_seconds() / 4
        pause = 0.0
        while not self._leaving.wait(pause):
            try:
                self._beat()
                pause = min(interval, self._remove_expired())
            except Outage:
                # The job's own thread meets the same outage, and reports it.
                pause = min(interval, 0.5)

    def _beat(self) -> None:
        outages = self._outages.copy()
        trouble = " ".join(f"Job {job}: {text}" for job, text in outages.items())
        self._database.run(
            "heartbeat",
            node=self.id,
            timeout=self.timeout,
            trouble=trouble or None,
            troubled_jobs=[job for job in self.jobs if job in outages],
            **self._facts,
        )
        jobs = list(self.leases)
        if jobs:
            now = time.monotonic()
            silences = json.dumps({job: now - at for job, at in self._read_at.copy().items()})
            self._database.run(
                "renew_leases", node=self.id, jobs=jobs, timeout=self.timeout, silences=silences
            )

    def _remove_expired(self) -> float:
        """Remove the nodes that have expired. Returns the seconds until the next one could."""
        soonest = self.timeout.total_seconds()
        for node, seconds_left in self._database.fetch_all(_Expiry, "expiries"):
            if seconds_left > 0:
                soonest = min(soonest, seconds_left)
            elif self._role == "applier" or role_of(node) == "relay":
                # A relay's role has no right to touch claims.
                log.warning("Node %s has expired. What it held goes to the others.", node)
                remove_node(self._database, node, crashed=True, if_expired=True)
        return soonest
