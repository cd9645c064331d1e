"""What an applier needs to know."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import msgspec

from applier.engines import dialect_for
from applier.engines.settings import TargetSettings
from applier.mapping.files.draft import Draft
from applier.mapping.files.loading import parse_files, read_mappings
from applier.mapping.files.mapping_set import JsonTable, MappingSet, Unmatched, mapping_set
from applier.mapping.spec import Inference, MappingSpec, Problem
from applier.publisher.settings import HttpSettings
from outbox.common.intervals import Intervals
from outbox.common.limits import Limits, Positive
from outbox.common.retry import RetryPolicy, Seconds
from outbox.naming import BY_ID, Naming


class Processing(msgspec.Struct, frozen=True):
    """The keys of the configuration's `processing` section that concern the applier."""

    ignore_delete: bool = False
    seconds_per_batch: Seconds = 0.5
    minimum_batch_size: Positive = 10
    max_batch_size: Positive = 2000
    max_attempts: Positive = 5
    skip_unchanged: bool = True
    backfill: bool = True
    confirm_losses: bool = False
    tombstone_retention_seconds: Annotated[float, msgspec.Meta(ge=0, le=1e10)] = 86_400.0


class ApplierSettings(msgspec.Struct, frozen=True):
    """Everything that the appliers of one job need."""

    job: str
    target: TargetSettings
    # If set, rows go there and `target` is not used.
    http: HttpSettings | None = None
    # The outbox is in the target's database, so one transaction can write and acknowledge.
    shares_outbox: bool = False
    mappings: Path | None = None
    # If set, it stands in for the files at that path.
    draft: Draft | None = None
    # Nobody named that path, and it counts only for a job that has no mappings stored yet.
    mappings_only_to_start: bool = False
    # The configuration asks for every document to be kept as JSON.
    wants_no_mappings: bool = False
    # Which of `json_table`, `unmatched` and `backfill` the configuration states. For the others,
    # the job keeps what it has stored.
    stated_rules: frozenset[str] = frozenset()
    # `--infer` or `--no-infer`, if either was given. Otherwise the job goes on as it has stored.
    infers: bool | None = None
    inference: Inference = Inference()
    # The kinds given with `--only` and `--skip`, under those two names.
    stated_kinds: dict[str, list[str]] = {}
    # How the command's own source names documents. With no source, the job's row says it.
    naming: Naming = BY_ID
    json_table: JsonTable = JsonTable()
    unmatched: Unmatched = "jsonb"
    create_tables: bool = False
    halt_on_failure: bool = False
    processing: Processing = Processing()
    # The keys of the `verify` section that were given. For the others, the job keeps what it has.
    stated_verify_rules: dict[str, Any] = {}
    retry: RetryPolicy = RetryPolicy()
    limits: Limits = Limits()
    intervals: Intervals = Intervals()

    @property
    def has_tables(self) -> bool:
        """False for a job that sends HTTP requests."""
        return self.http is None

    @property
    def commits_durably(self) -> bool:
        """A commit may skip the disk only if a crash would undo the acknowledgement too."""
        return self.target.sync_commit or not self.shares_outbox

    def load_mappings(self) -> MappingSet:
        """The files alone, whatever the job has stored."""
        problems: list[Problem] = []
        if self.draft:
            mappings = parse_files(self.draft.files, self.draft.folder, problems)
        else:
            mappings = read_mappings(self.mappings, self.limits, problems)
        return self.complete(mappings, problems)

    def complete(self, mappings: Sequence[MappingSpec], problems: list[Problem]) -> MappingSet:
        """Add the JSON table, and check the names against the engine."""
        name_problem = dialect_for(self.target).name_problem
        return mapping_set(
            mappings,
            problems,
            self.json_table,
            self.unmatched,
            name_problem,
            naming=self.naming,
        )
