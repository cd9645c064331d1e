"""A job's row in the outbox database."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

import msgspec

from outbox.common.errors import Denied, Halt, Outage, RowcastError
from outbox.database import Database
from outbox.ids import replace_unstorable
from outbox.naming import Naming, naming_for
from outbox.verify_rules import VerifyRules

log = logging.getLogger(__name__)

# `halted_by` of a job that an operator has paused.
PAUSED = "pause"


class JobState(msgspec.Struct, frozen=True):
    """A row of the table `jobs`. The comments on its columns say what each means."""

    job: str
    state: str
    halted_by: str | None
    halted_source: str | None
    reason: str | None
    adopt: str | None
    warning: str | None
    checkpoint: str | None
    source_identity: str | None
    caught_up: bool
    rereading: bool
    reread_reason: str | None
    resync: str | None
    relay: str | None
    lease_term: int
    lease_expiry: datetime | None
    outbox: str
    source: str | None
    mappings: str | None
    mappings_version: int | None
    created_tables: list[str]
    backfilling: bool
    many_databases: bool
    watermark: int | None
    spot_checked_at: datetime | None
    verify: dict[str, Any]
    # Whether the relay has ever reached the end of the feed.
    has_loaded: bool
    channels: list[str] | None
    selector: str | None
    login: str | None

    @property
    def verify_rules(self) -> VerifyRules:
        return msgspec.convert(self.verify, VerifyRules)

    @property
    def naming(self) -> Naming:
        return naming_for(many_databases=self.many_databases)

    @property
    def halted(self) -> bool:
        return self.state == "halted"

    @property
    def why_it_rests(self) -> str:
        return describe_halt(self.halted_by, self.reason)


def describe_halt(halted_by: str | None, reason: str | None) -> str:
    """Completes a sentence that starts with the job."""
    if halted_by == PAUSED:
        return f"is paused. {reason}"
    return f"is halted: {reason}"


def find_job(database: Database, job: str) -> JobState | None:
    return database.fetch_one(JobState, "job", job=job)


def job_state(database: Database, job: str) -> JobState:
    """Read the job's row, adding it first if the job is new."""
    while True:
        state = find_job(database, job)
        if state:
            return state
        database.run("add_job", job=job)


@contextmanager
def leaving_no_unused_job(database: Database, job: str) -> Iterator[None]:
    """If the block adds the job and then fails, the job goes again, unless something uses it."""
    is_new = find_job(database, job) is None
    try:
        yield
    except RowcastError as error:
        # A halt is stored in the job's row, and an outage is waited out.
        is_waited_for = isinstance(error, Halt | Outage) and not isinstance(error, Denied)
        if is_new and not is_waited_for:
            with suppress(Outage):
                database.run("forget_unused_job", job=job)
        raise


def halt(database: Database, job: str, cause: Halt) -> None:
    reason, _ = replace_unstorable(str(cause))
    if database.run(
        "halt", job=job, halted_by=cause.halted_by, halted_source=cause.source, reason=reason
    ):
        log.error("Job %s is halted: %s", job, reason)
