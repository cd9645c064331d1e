"""The relay's side of the outbox: the lease on a job, and appending under it."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from outbox.changes import Change
from outbox.common.errors import Outage, RowcastError
from outbox.database import Database
from outbox.databases import Positions, save_positions
from outbox.guard import Permit
from outbox.ids import escape_key
from outbox.jobs import job_state
from outbox.nodes import Node
from outbox.rereading import RereadReason, restart_feed

# In binary COPY, bytea and text look alike, so bodies pass through without being decoded.
_COPY_TYPES = ["text", "text", "text", "bool", "bytea", "bool", "text", "text"]


class LeaseLost(RowcastError):
    """Another relay took over, or the job was halted or sent back to an earlier checkpoint."""


def append(
    database: Database, job: str, changes: Sequence[Change], *, backfill: bool = False
) -> None:
    """COPY into the outbox. A `backfill` row takes the place of the same revision in the ledger."""
    if not changes:
        return
    statement = database.queries["append"].replace("%%", "%")
    with database.connection() as connection, connection.cursor().copy(statement) as copy:
        copy.set_types(_COPY_TYPES)
        for change in changes:
            code, message = change.defect or (None, None)
            doc_id = escape_key(change.doc_id)
            copy.write_row(
                (job, doc_id, change.rev, change.deleted, change.body, backfill, message, code)
            )


class _LeaseRow(NamedTuple):
    lease_term: int
    checkpoint: str | None
    source_identity: str | None
    rereading: bool
    reread_reason: str | None
    channels: list[str] | None
    selector: str | None


@dataclass
class Lease:
    """The right to read a job's feed, which one relay has at a time."""

    database: Database
    node: Node
    job: str
    term: int
    checkpoint: str | None
    source_identity: str | None
    rereading: bool
    reread_reason: str | None
    # Those that were followed up to the checkpoint. Empty for all, and None if not known.
    channels: list[str] | None
    selector: str | None

    @classmethod
    def take(cls, database: Database, node: Node, job: str) -> "Lease | None":
        row = database.fetch_one(
            _LeaseRow, "take_lease", job=job, node=node.id, timeout=node.timeout
        )
        if row is None:
            return None
        node.leases.add(job)
        return cls(
            database,
            node,
            job,
            term=row.lease_term,
            checkpoint=row.checkpoint,
            source_identity=row.source_identity,
            rereading=row.rereading,
            reread_reason=row.reread_reason,
            channels=row.channels,
            selector=row.selector,
        )

    @property
    def has_read_nothing(self) -> bool:
        return not (self.checkpoint or self.source_identity or self.rereading)

    def release(self, *, failed: bool) -> None:
        """Let a standby take over. If the outbox cannot be reached, the lease runs out instead."""
        self.node.leases.discard(self.job)
        with suppress(Outage):
            self.database.run("release_lease", job=self.job, node=self.node.id, failed=failed)

    def note_channels(self, channels: Sequence[str]) -> None:
        self.database.run("note_channels", job=self.job, node=self.node.id, channels=[*channels])

    def note_selector(self, selector: str | None) -> None:
        self.database.run("note_selector", job=self.job, node=self.node.id, selector=selector)

    def note_login(self, login: str) -> None:
        self.database.run("note_login", job=self.job, node=self.node.id, login=login)

    def restart_feed(self, permit: Permit, reason: RereadReason) -> None:
        """Go back to the start, and keep the lease."""
        with self.database.transaction():
            self.database.run("lock_job", job=self.job)
            self.confirm()
            restart_feed(self.database, permit, reason)
            state = job_state(self.database, self.job)
        self.term = state.lease_term
        self.checkpoint = state.checkpoint
        self.rereading = state.rereading
        self.reread_reason = state.reread_reason

    def confirm(self) -> None:
        """Raise `LeaseLost` if the lease is no longer ours. For a relay with nothing to commit."""
        state = job_state(self.database, self.job)
        is_ours = state.relay == self.node.id and state.lease_term == self.term
        if state.halted or not is_ours or state.checkpoint != self.checkpoint:
            raise LeaseLost

    def commit(
        self,
        changes: Sequence[Change],
        *,
        checkpoint: str | None,
        caught_up: bool,
        pending: int | None = None,
        source: str | None = None,
        identity: str | None = None,
        warnings: Mapping[str, str | None] | None = None,
        positions: Positions | None = None,
        complete: bool = True,
    ) -> None:
        """Store the changes and the checkpoint together, or neither. None keeps the checkpoint.

        A job with many databases has `positions`, and is not `complete` while one cannot be read.
        """
        if checkpoint is None:
            checkpoint = self.checkpoint
        has_read_all = caught_up and complete
        with self.database.transaction():
            append(self.database, self.job, changes)
            if positions is not None:
                # The job's row first, as the commands that change both do.
                self.database.run("lock_job", job=self.job)
                checkpoint = save_positions(self.database, self.job, self.checkpoint, positions)
            is_held = self.database.run(
                "checkpoint",
                job=self.job,
                node=self.node.id,
                term=self.term,
                timeout=self.node.timeout,
                previous=self.checkpoint,
                checkpoint=checkpoint,
                caught_up=caught_up,
                complete=has_read_all,
                pending=pending,
                source=source,
                identity=identity,
                warnings=json.dumps(warnings or {}),
            )
            if not is_held:
                raise LeaseLost
        self.checkpoint = checkpoint
        if has_read_all:
            self.rereading = False
