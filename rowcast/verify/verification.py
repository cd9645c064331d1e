"""`rowcast verify`: brings the source, the outbox and the target together."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from applier.bound_mappings import BoundMappings, bind_to_target
from applier.ledger.upgrade import upgrade_ledger
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.changes import Change
from outbox.common.errors import RowcastError, UsageError
from outbox.database import Database
from outbox.databases import Positions, read_positions, settle_naming
from outbox.ids import escape_key, unescape_key
from outbox.jobs import job_state
from relay.listing import Listing, ManyListings, open_listing
from relay.sources import list_documents
from rowcast.config.jobs import Job
from rowcast.lookup import mappings_in_use
from rowcast.service.launch import launch
from rowcast.status.problems import describe_backfill, describe_failing
from rowcast.status.records import BackfillProgress
from rowcast.verify.documents import Comparison, bounded, chunked
from rowcast.verify.findings import KINDS, Finding, Findings
from rowcast.verify.repair import IDS_PER_LOOK_UP, Repair, refuse_large_deletions

_IDLE_SECONDS = 3600
# A relay that is caught up stores a new change within this time, besides its poll interval.
_DELIVERY_SECONDS = 8.0


class Delivery(NamedTuple):
    """How far a job has read, and who is at work to bring its changes to the target."""

    checkpoint: str | None
    relay: bool
    applier: bool
    caught_up: bool
    # Those that its relay follows, or None if that is not known.
    channels: list[str] | None
    source_warnings: dict[str, str]
    selector: str | None


class Verification:
    """Compares a job's target with its source, and mends it on request.

    The first look lists the whole source. What differs is then looked up by id and compared once
    more, since a listing is no snapshot. A document is in flight, and no difference, if it had a
    change in the outbox or in the unread feed during a look, and nodes are at work to deliver that.
    """

    def __init__(
        self,
        job: Job,
        database: Database,
        listing: Listing,
        target: Target,
        scanner: Target,
        bound: BoundMappings,
        *,
        deep: bool,
        in_service: bool,
    ) -> None:
        """`in_service`, it waits for that service's appliers, and never starts one of its own."""
        assert job.relay
        self._job, self._source = job, job.relay
        self._database = database
        self._target = target
        self._bound = bound
        self._deep, self._in_service = deep, in_service
        self._backfill = self._backfill_now()
        self.listing = listing
        self.findings = Findings()
        self._comparison = Comparison(
            target,
            scanner,
            bound,
            self.findings,
            deep=deep,
            ignore_remove=job.relay.ignore_remove,
            backfilling=bool(self._backfill),
        )

    def run(self) -> None:
        with self._look():
            for changes in bounded(self.listing.documents(bodies=self._deep)):
                self._comparison.source_documents(changes)
            self.findings.unreadable(self.unreadable)
            self._comparison.ledger_entries()
        # Taken now, as a second look would count some documents twice.
        self.unmapped = self._comparison.values.unmapped.most_common()
        self.displaced = +self._comparison.displaced
        if self.findings.total():
            self.look_again(KINDS)

    @property
    def unreadable(self) -> dict[str, str]:
        """Those of many databases that could not be listed, and why."""
        return self.listing.unreadable if isinstance(self.listing, ManyListings) else {}

    def unfinished(self) -> str | None:
        """Why the copy is not complete, even where no difference was found."""
        if self.unreadable:
            return f"it {describe_failing(self.unreadable).rstrip('.')}"
        for tree, count in self.displaced.items() if self._source.many_databases else ():
            if tree.root.spec.lacks_database_in_key:
                return (
                    f"{count:,} documents have no row in {tree.name}, as another database has their "
                    'ids. Add a column with "$._source_db" to that table\'s key'
                )
        if backfill := self._backfill_now():
            return describe_backfill(backfill)
        state = job_state(self._database, self._job.name)
        if self._backfill or (state.mappings_version or 0) != self._bound.versions.number:
            return "its mappings or its backfill moved on meanwhile, so verify it again"
        return None

    def _backfill_now(self) -> BackfillProgress | None:
        return self._database.fetch_one(BackfillProgress, "backfill_progress", job=self._job.name)

    def uses_unpushed_mappings(self) -> bool:
        """Whether the comparison is by files that give other rows than the job's current version."""
        *earlier, used = self._bound.versions.all
        if used.stored or not earlier:
            return False
        ours, theirs = used.mappings, earlier[-1].mappings
        return (ours.fingerprint, ours.unmatched) != (theirs.fingerprint, theirs.unmatched)

    def look_again(self, kinds: Sequence[str]) -> None:
        """Replace the differences of those kinds with what their documents show now."""
        with self._look():
            for doc_ids in chunked(self.findings.reopen(kinds), IDS_PER_LOOK_UP):
                unknown = set(doc_ids)
                for changes in bounded(self.listing.look_up([*map(unescape_key, doc_ids)])):
                    self._comparison.source_documents(changes)
                    unknown -= {escape_key(change.doc_id) for change in changes}
                for some in chunked(sorted(unknown)):
                    self._comparison.unknown_documents(some)

    @contextmanager
    def _look(self) -> Iterator[None]:
        """Around a comparison of documents: adds stray rows and failures, and notes what moved."""
        name, before = self._job.name, self.delivery()
        positions = read_positions(self._database, name, before.checkpoint)
        if before.applier:
            self.findings.moving(id_ for (id_,) in self._database.stream("in_flight", job=name))
        yield
        self._comparison.table_rows()
        not_at_source = set(self._database.column("not_at_source", job=name))
        for _, doc_id, error, *_ in self._database.stream("failures", job=name):
            # For a document that a backfill could not fetch, the difference says more.
            self.findings.add(
                [Finding("failed", doc_id, "", error)], replace=doc_id not in not_at_source
            )
        after = self.delivery()
        if not after.applier:
            self.findings.forget_moving()
        elif after.relay and self.findings.total() and not isinstance(self._source.source, Path):
            self._note_unread(before.checkpoint, positions)

    def _note_unread(self, checkpoint: str | None, positions: Positions) -> None:
        """Changes after the checkpoint are in flight, if the relay is reading the same feed."""
        if self.follows_other_channels():
            return
        since = None if self._source.many_databases else checkpoint
        changes = list_documents(self._source, bodies=False, since=since, positions=positions)
        # The relay has no way to bring those of a database that it cannot read.
        failing = tuple(
            self._source.naming.name("", name) for name in positions if positions[name].error
        )
        later = (change.doc_id for change in changes if not change.doc_id.startswith(failing))
        if (first := next(later, None)) is not None and self._relay_moves_on(checkpoint):
            self.findings.moving(map(escape_key, chain([first], later)))

    def _relay_moves_on(self, checkpoint: str | None) -> bool:
        """False if it keeps saying that it is caught up. It may have another login or source."""
        deadline = time.monotonic() + _DELIVERY_SECONDS + self._source.feed.poll_interval_seconds
        while (now := self.delivery()).caught_up and now.checkpoint == checkpoint:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.1)
        return True

    def follows_other_channels(self) -> bool:
        """Whether the job last ran with other channels, or another selector, than this command has."""
        job, feed = self.delivery(), self._source.feed
        return job.channels is not None and (job.channels, job.selector) != (
            feed.followed,
            feed.selector_text,
        )

    def delivery(self) -> Delivery:
        if not (rows := self._database.rows("delivery", job=self._job.name)):
            raise UsageError(
                f'The job "{self._job.name}" has never run here. Check --job, or run it first.'
            )
        return Delivery(*rows[0])

    def mend(self, kinds: Sequence[str], *, force: bool, may_go_back: bool) -> Repair:
        """Repair the differences of those kinds, wait for that, and compare them again."""
        if self.follows_other_channels():
            raise RowcastError(
                "The job follows other channels or another selector than those given here, so a repair "
                "would not last. Give the same changes_feed, or run the job with this one first."
            )
        if self.uses_unpushed_mappings():
            raise RowcastError(
                "The mappings here are not those that the job writes with, so a repair would not "
                "match them. Run `rowcast mappings push` or `rowcast mappings pull` first."
            )
        if not force:
            refuse_large_deletions(self.findings, self._comparison.table_sizes)
        lowest = self._database.value("last_sequence_id")
        repair = Repair(
            self._target,
            self._bound,
            self._database,
            self._to_write,
            replicated=self.listing.replicated,
            may_go_back=may_go_back,
        )
        repair.mend(finding for finding in self.findings if finding.kind in kinds)
        span = {"job": self._job.name, "lowest": lowest, "highest": repair.highest}
        while self._database.value("unapplied_repairs", **span):
            if self._in_service or self.delivery().applier:
                time.sleep(0.1)
            elif launch([self._job], "repair", once=True) == 1:
                raise RowcastError(
                    "The repairs are in the outbox, but could not be applied yet. See `rowcast "
                    "status`."
                )
        self.look_again(kinds)
        if repair.rewound_feed:
            # The whole feed is unread now, which must not excuse a repair that did not take.
            self.findings.forget_moving(only_reopened=True)
        return repair

    def withdraw_warnings(self) -> None:
        """For when the copy has proved right."""
        self._database.run("forget_lost_databases", job=self._job.name)
        if warnings := self.delivery().source_warnings:
            with self._database.transaction():
                self._database.run("withdraw_warnings", job=self._job.name)
                # After a real restore, the old checkpoint would go on skipping new changes.
                if any(topic.startswith("restored") for topic in warnings):
                    self._database.run("rewind", job=self._job.name)

    def _to_write(self, doc_ids: Sequence[str]) -> Iterator[Change]:
        keeps_removed = self._source.ignore_remove
        return (c for c in self.listing.look_up(doc_ids) if not (c.removed and keeps_removed))


@contextmanager
def verification(
    job: Job, database: Database, *, deep: bool, in_service: bool = False
) -> Iterator[Verification]:
    """A service compares by the job's current version, whatever files it was started with."""
    assert job.relay
    if database.rows("job", job=job.name):
        settle_naming(database, job.name, job.relay.naming)
    history = (
        MappingVersions.load(database, job.applier)
        if in_service
        else mappings_in_use(job, database)
    )
    with ExitStack() as stack:
        target, scanner = (stack.enter_context(closing(Target(job.applier))) for _ in range(2))
        for each in (target, scanner):
            each.engine.connect("rowcast verify", _IDLE_SECONDS)
        upgrade_ledger(target.engine)
        bound = bind_to_target(target, history)
        listing = stack.enter_context(open_listing(job.relay))
        done = Verification(
            job, database, listing, target, scanner, bound, deep=deep, in_service=in_service
        )
        stack.enter_context(closing(done.findings))
        done.run()
        yield done
