"""What a status report is made of.

The fields, in their order, are the keys of `rowcast status --json` and of the console's API.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

import msgspec

Condition = Literal["loading", "live", "behind", "backfilling", "paused", "stopped", "halted"]


class BackfillProgress(msgspec.Struct, frozen=True):
    """A row of the view `backfill_progress`."""

    version: int
    # Nothing is counted until the older documents have been looked for.
    documents: int | None
    remaining: int | None


class UnmappedField(msgspec.Struct, frozen=True):
    """A row of the view `unmapped`."""

    mapping: str
    path: str
    reason: str
    documents: int
    example_id: str | None
    kept: bool


class UnmappedFields(msgspec.Struct, frozen=True):
    """How many paths have no column, by whether their values are kept as JSON."""

    kept: int
    left_out: int
    commonest: list[UnmappedField]


class UnmatchedDocuments(msgspec.Struct, frozen=True):
    """The documents that no mapping takes for one reason."""

    reason: str
    documents: int
    example_id: str | None


class DatabasesStatus(msgspec.Struct, frozen=True):
    """Of a job that reads many databases."""

    followed: int
    # The error of each that cannot be read.
    failing: dict[str, str]
    gone: list[str]
    replaced: list[str]


class ProofStatus(msgspec.Struct, frozen=True, kw_only=True):
    """What a job's checks of its own copy have found. The defaults are those of a new job.

    The comments on the view `proof_status` explain the fields that come from there.
    """

    # The last full pass.
    checked_at: datetime | None = None
    seconds_since_checked: float | None = None
    documents: int | None = None
    in_flight: int | None = None
    differences: int | None = None
    mended: int = 0
    unchecked: str | None = None

    # The differences that stand, whatever found them.
    open: int = 0
    accepted: int = 0
    # The commonest reason why an open one is left, if the role may read the differences.
    not_repaired: str | None = None
    # Whether that is the reason of discarded changes.
    mostly_discarded: bool = False

    # The pass that is under way.
    running_since: datetime | None = None
    running_documents: int | None = None
    error: str | None = None

    spot_checked_at: datetime | None = None
    seconds_since_spot_check: float | None = None
    # Since the last pass ended, or since the first could begin.
    seconds_unchecked: float = 0.0

    # The job's `verify` settings.
    every_seconds: float
    repair: str
    allow_missing: tuple[str, ...]

    # The last pass and the next, in whole sentences.
    summary: str = ""


class JobFacts(msgspec.Struct, frozen=True):
    """What the outbox says of a job: a row of the query `job_status`, with its proof.

    The comments on `jobs` and `backlog` in sql/schema.sql explain the fields that come from there.
    """

    job: str
    state: str
    waiting: int
    claimed: int
    delayed: int
    # With the `requested_retries`, which count as failed until they are fetched.
    failed: int
    oldest_age_seconds: float | None
    halted_by: str | None
    seconds_since_read: float | None
    seconds_since_caught_up: float | None
    # Whether some changes of the first reading, or of a resync, have yet to be applied.
    loading: bool
    pending: int | None
    # None for a job that has rows in the outbox, and none in `jobs` yet.
    caught_up: bool | None
    checkpoint: str | None
    source: str | None
    resyncing: bool
    mappings: str | None
    mappings_changed: bool
    mappings_version: int | None
    backfill: BackfillProgress | None
    unmapped: UnmappedFields | None
    unmatched: list[UnmatchedDocuments] | None
    databases: DatabasesStatus | None
    # The changes to its tables that wait for a lock, in words.
    proposed: str | None
    # The node that holds the lease.
    relay: str | None
    reason: str | None
    warning: str | None
    source_warnings: dict[str, str]
    # How many events wait behind a failed one.
    held: int
    applied: int
    # Why the feed is being read again, if it is.
    reread_reason: str | None
    # How many documents the relay has yet to fetch for repairs and retries, and for retries alone.
    requested: int
    requested_retries: int
    # None for a job that sends HTTP requests, and if it is unknown.
    proof: ProofStatus | None
    # True if the role may not read that, nor what is requested.
    proof_unknown: bool

    @property
    def halted(self) -> bool:
        """True also of a paused job."""
        return self.state == "halted"

    @property
    def backlog(self) -> int:
        """How many of its rows in the outbox have not failed."""
        return self.waiting + self.claimed + self.delayed

    @property
    def behind(self) -> int:
        """The backlog, and the changes that are still to be read from the source."""
        return self.backlog + self.requested + (self.pending or 0)

    @property
    def failing_databases(self) -> dict[str, str]:
        return self.databases.failing if self.databases else {}


class JobStatus(JobFacts, frozen=True):
    """With the word that sums up the job and its nodes."""

    condition: Condition


class JobReport(JobStatus, frozen=True):
    """With what `status` finds out from the configuration."""

    # Whether the mapping files here differ from the current version.
    unpushed: bool
    # By file, the paths that are excluded because their columns were taken out.
    removed_fields: dict[str, list[str]]
    # Those that the console does not show as a table.
    notices: list[str]
    # Whether it is live, and nothing casts doubt on its tables.
    current: bool


class WatchedJob(JobReport, frozen=True):
    """With what successive reports show. See `Throughput`."""

    rate: float
    catch_up_seconds: float | None


class NodeStatus(msgspec.Struct, frozen=True):
    """A row of the query `node_status`."""

    id: str
    role: str
    jobs: list[str]
    host: str | None
    pid: int | None
    version: str | None
    # The fingerprints of its jobs' mappings, in one text.
    mappings: str | None
    trouble: str | None
    troubled_jobs: list[str]
    alive: bool
    uptime_seconds: float

    def works_as(self, role: str, job: str) -> bool:
        return self.alive and self.role == role and job in self.jobs


class OpenTransaction(msgspec.Struct, frozen=True):
    """A row of the query `oldest_transaction`. Postgres hides some fields of other roles' sessions."""

    pid: int
    user: str | None
    application_name: str | None
    state: str | None
    age_seconds: float | None
    transactions_behind: int


class StatusReport(msgspec.Struct, frozen=True):
    jobs: Sequence[JobReport]
    nodes: list[NodeStatus]
    oldest_transaction: OpenTransaction | None
    problems: list[str]
    notices: list[str]


class UnreachableReport(msgspec.Struct, frozen=True, kw_only=True):
    """Takes the place of a `StatusReport` while an outbox cannot be read."""

    jobs: tuple[()] = ()
    nodes: tuple[()] = ()
    oldest_transaction: None = None
    problems: list[str]
    unreachable: bool = True
