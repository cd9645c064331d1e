"""What an applier's batches and background tasks work with."""

from dataclasses import dataclass, field

from applier.bound_mappings import BoundMappings, bind_to_target
from applier.ledger.schema import LedgerEntry
from applier.settings import ApplierSettings
from applier.target import Target
from outbox.claims import Claims
from outbox.common.counters import Counters
from outbox.database import Database
from outbox.jobs import JobState


@dataclass
class RecentWrites:
    """A little of what was written since the last audit, which looks for it in the target."""

    # One of each transaction.
    entries: list[LedgerEntry] = field(default_factory=list)
    # For each table, the ids of a few documents that have got rows in it.
    with_rows: dict[str, list[str]] = field(default_factory=dict)

    def clear(self) -> None:
        self.entries.clear()
        self.with_rows.clear()


@dataclass
class Session:
    """It lasts from connecting to the target until an outage, or a new version of the mappings."""

    target: Target
    claims: Claims
    counters: Counters
    recent: RecentWrites
    bound: BoundMappings
    # The job's row, as it was last read.
    state: JobState

    @property
    def job(self) -> str:
        return self.target.job

    @property
    def settings(self) -> ApplierSettings:
        return self.target.settings

    @property
    def outbox(self) -> Database:
        return self.claims.database

    @property
    def has_written(self) -> bool:
        """Since the last audit."""
        return bool(self.recent.entries or self.recent.with_rows)

    def rebind(self) -> bool:
        """Read the tables again. True if they have changed."""
        earlier = self.bound
        self.bound = bind_to_target(self.target, earlier.versions, earlier)
        return self.bound.mapper is not earlier.mapper
