"""`rowcast verify`: brings the source, the outbox and the target together."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from typing import NamedTuple

import msgspec

from applier.bound_mappings import BoundMappings, bind_to_target
from applier.ledger.upgrade import upgrade_ledger
from applier.mapping.rows.trees import Tree
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.changes import Change
from outbox.common.errors import RowcastError, UsageError
from outbox.database import Database
from outbox.databases import Positions, read_positions, settle_naming
from outbox.ids import escape_key, unescape_key
from outbox.jobs import find_job, job_state
from relay.interface import Listing, Source
from relay.sources import source_for
from rowcast.config.jobs import Job
from rowcast.lookup import mappings_in_use
from rowcast.service.launch import launch
from rowcast.status.failed_changes import all_failures
from rowcast.status.problems import describe_backfill, describe_failing
from rowcast.status.records import BackfillProgress
from rowcast.verify.chunks import chunked, chunked_by_bytes
from rowcast.verify.documents import DocumentComparison
from rowcast.verify.findings import CATEGORIES, Category, Difference, Findings
from rowcast.verify.repair import IDS_PER_LOOK_UP, Repair, refuse_large_deletions
from rowcast.verify.stray_rows import StrayRowSearch
from rowcast.verify.values import PathWithoutColumn

_IDLE_SECONDS = 3600
# A relay that is caught up stores a new change within this time, besides its poll interval.
_DELIVERY_SECONDS = 8.0


class Delivery(NamedTuple):
    """How far a job has read, and who is at work to bring its changes to the target."""

    checkpoint: str | None
    relay_at_work: bool
    applier_at_work: bool
    caught_up: bool
    # Those that its relay follows, or None if that is not known.
    channels: list[str] | None
    source_warnings: dict[str, str]
    selector: str | None


class _QueuedChange(msgspec.Struct, gc=False):
    """A row of the query `in_flight`."""

    doc_id: str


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
        source: Source,
        listing: Listing,
        target: Target,
        scanner: Target,
        bound: BoundMappings,
        *,
        deep: bool,
        in_service: bool,
    ) -> None:
        """`in_service`, it waits for that service's appliers, and never starts one of its own."""
        self._job = job
        self._database = database
        self._target = target
        self._scanner = scanner
        self._bound = bound
        self._deep = deep
        self._in_service = in_service
        self._began_in_backfill = self._backfill_now() is not None
        self.source = source
        self.listing = listing
        self.findings = Findings()
        self._documents = DocumentComparison(
            target,
            bound,
            self.findings,
            deep=deep,
            ignore_remove=source.settings.ignore_remove,
            backfilling=self._began_in_backfill,
        )
        self._stray_rows = StrayRowSearch(target, scanner, bound, self.findings, deep=deep)
        # `run` fills these, with a count of documents for each path and table.
        self.unmapped: list[tuple[PathWithoutColumn, int]] = []
        self.displaced: dict[Tree, int] = {}

    def run(self) -> None:
        with self._look():
            for changes, _ in self.listing.ranges(bodies=self._deep):
                self._documents.compare(changes)
            self.findings.note_unreadable(self.listing.unreadable)
            self._documents.find_unlisted(self._scanner)
        # Taken now, as a second look would count some documents twice.
        self.unmapped = self._documents.contents.values.unmapped.most_common()
        self.displaced = self._documents.contents.displaced
        if self.findings.total():
            self.look_again(CATEGORIES)

    def unfinished(self) -> str | None:
        """Why the copy is not complete, even where no difference was found."""
        if self.listing.unreadable:
            return f"it {describe_failing(self.listing.unreadable).rstrip('.')}"
        for tree, count in self.displaced.items():
            if self.source.has_positions and tree.root.spec.lacks_database_in_key:
                return (
                    f"{count:,} documents have no row in {tree.name}, as another database has their "
                    'ids. Add a column with "$._source_db" to that table\'s key'
                )
        backfill = self._backfill_now()
        if backfill:
            return describe_backfill(backfill)
        version_now = job_state(self._database, self._job.name).mappings_version or 0
        if self._began_in_backfill or version_now != self._bound.versions.number:
            return "its mappings or its backfill moved on meanwhile, so verify it again"
        return None

    def _backfill_now(self) -> BackfillProgress | None:
        return self._database.fetch_one(BackfillProgress, "backfill_progress", job=self._job.name)

    def uses_unpushed_mappings(self) -> bool:
        """Whether the comparison is by files that give other rows than the job's current version."""
        *earlier, used = self._bound.versions.all
        if used.stored or not earlier:
            return False
        here = used.mappings
        pushed = earlier[-1].mappings
        return here.fingerprint != pushed.fingerprint or here.unmatched != pushed.unmatched

    def look_again(self, categories: Sequence[Category]) -> None:
        """Replace the differences of those categories with what their documents show now."""
        with self._look():
            for doc_ids in chunked(self.findings.reopen(categories), IDS_PER_LOOK_UP):
                self._compare_by_id(doc_ids)

    def _compare_by_id(self, doc_ids: Sequence[str]) -> None:
        unknown = set(doc_ids)
        found = self.listing.look_up([unescape_key(doc_id) for doc_id in doc_ids])
        for changes in chunked_by_bytes(found):
            self._documents.compare(changes)
            unknown -= {escape_key(change.doc_id) for change in changes}
        for chunk in chunked(sorted(unknown)):
            self._documents.compare_unknown(chunk)

    @contextmanager
    def _look(self) -> Iterator[None]:
        """Around a comparison of documents: adds stray rows and failures, and notes what moved."""
        before = self.delivery()
        positions = read_positions(self._database, self._job.name, before.checkpoint)
        if before.applier_at_work:
            self.findings.note_in_flight(self._queued_ids())

        yield

        self._stray_rows.run()
        self._note_failures()
        after = self.delivery()
        if not after.applier_at_work:
            self.findings.forget_in_flight()
        elif after.relay_at_work and self.source.has_feed and self.findings.total():
            self._note_unread(before.checkpoint, positions)

    def _queued_ids(self) -> Iterator[str]:
        for change in self._database.fetch_many(_QueuedChange, "in_flight", job=self._job.name):
            yield change.doc_id

    def _note_failures(self) -> None:
        not_at_source = set(self._database.column("not_at_source", job=self._job.name))
        for failure in all_failures(self._database, self._job.name):
            difference = Difference("failed", failure.doc_id, failure.error)
            if failure.doc_id in not_at_source:
                # For a document that a backfill could not fetch, any other difference says more.
                self.findings.add(difference)
            else:
                self.findings.add_or_replace(difference)

    def _note_unread(self, checkpoint: str | None, positions: Positions) -> None:
        """Changes after the checkpoint are in flight, if the relay is reading the same feed."""
        if self.follows_other_channels():
            return
        changes = self.source.changes(bodies=False, since=checkpoint, positions=positions)
        # The relay has no way to bring those of a database that it cannot read.
        failing = [name for name, position in positions.items() if position.error]
        prefixes = tuple(self.source.settings.naming.name("", name) for name in failing)
        unread = (change.doc_id for change in changes if not change.doc_id.startswith(prefixes))
        # Only if something is unread is it worth waiting for the relay.
        first = next(unread, None)
        if first is not None and self._relay_moves_on(checkpoint):
            self.findings.note_in_flight(escape_key(doc_id) for doc_id in chain([first], unread))

    def _relay_moves_on(self, checkpoint: str | None) -> bool:
        """False if it keeps saying that it is caught up. It may have another login or source."""
        poll_seconds = self.source.settings.feed.poll_interval_seconds
        deadline = time.monotonic() + _DELIVERY_SECONDS + poll_seconds
        while True:
            now = self.delivery()
            if not now.caught_up or now.checkpoint != checkpoint:
                return True
            if time.monotonic() > deadline:
                return False
            time.sleep(0.1)

    def follows_other_channels(self) -> bool:
        """Whether the job last ran with other channels, or another selector, than this command has."""
        last_run = self.delivery()
        if last_run.channels is None:
            return False
        feed = self.source.settings.feed
        return last_run.channels != feed.followed or last_run.selector != feed.selector_text

    def delivery(self) -> Delivery:
        delivery = self._database.fetch_one(Delivery, "delivery", job=self._job.name)
        if delivery is None:
            raise UsageError(
                f'The job "{self._job.name}" has never run here. Check --job, or run it first.'
            )
        return delivery

    def mend(self, categories: Sequence[Category], *, force: bool, may_go_back: bool) -> Repair:
        """Repair the differences of those categories, wait for that, and compare them again."""
        self._refuse_futile_repair()
        if not force:
            refuse_large_deletions(self.findings, self._stray_rows.table_sizes)
        lowest = self._database.value("last_sequence_id")
        repair = Repair(
            self._target,
            self._bound,
            self._database,
            self._look_up_for_repair,
            replicated=self.listing.replicated,
            may_go_back=may_go_back,
        )
        repair.mend(each for each in self.findings if each.category in categories)
        self._await_repairs(lowest, repair.highest_sequence_id)
        self.look_again(categories)
        if repair.rewound_feed:
            # The whole feed is unread now, which must not excuse a repair that did not take.
            self.findings.forget_reopened_in_flight()
        return repair

    def _refuse_futile_repair(self) -> None:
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

    def _look_up_for_repair(self, doc_ids: Sequence[str]) -> Iterator[Change]:
        keeps_removed = self.source.settings.ignore_remove
        for change in self.listing.look_up(doc_ids):
            if not (change.removed and keeps_removed):
                yield change

    def _await_repairs(self, lowest: int, highest: int) -> None:
        """Wait for the repairs between two sequence ids. Apply them here if no applier is at work."""
        job = self._job
        while self._database.value(
            "unapplied_repairs", job=job.name, lowest=lowest, highest=highest
        ):
            if self._in_service or self.delivery().applier_at_work:
                time.sleep(0.1)
                continue
            exit_status = launch([job], "repair", once=True)
            if exit_status == 1:
                raise RowcastError(
                    "The repairs are in the outbox, but could not be applied yet. See `rowcast "
                    "status`."
                )

    def withdraw_warnings(self) -> None:
        """For when the copy has proved right."""
        self._database.run("forget_lost_databases", job=self._job.name)
        warnings = self.delivery().source_warnings
        if not warnings:
            return
        with self._database.transaction():
            self._database.run("withdraw_warnings", job=self._job.name)
            # After a real restore, the old checkpoint would go on skipping new changes.
            if any(topic.startswith("restored") for topic in warnings):
                self._database.run("rewind", job=self._job.name)


@contextmanager
def verification(
    job: Job, database: Database, *, deep: bool, in_service: bool = False
) -> Iterator[Verification]:
    """Run a verification, and keep its connections open for a repair."""
    assert job.relay
    if find_job(database, job.name):
        settle_naming(database, job.name, job.relay.naming)
    if in_service:
        # A service compares by the job's current version, whatever files it was started with.
        versions = MappingVersions.load(database, job.applier)
    else:
        versions = mappings_in_use(job, database)
    with ExitStack() as stack:
        target = stack.enter_context(closing(Target(job.applier)))
        scanner = stack.enter_context(closing(Target(job.applier)))
        target.engine.connect("rowcast verify", _IDLE_SECONDS)
        scanner.engine.connect("rowcast verify", _IDLE_SECONDS)
        upgrade_ledger(target.engine)
        bound = bind_to_target(target, versions)
        source = source_for(job.relay)
        listing = stack.enter_context(source.open_listing())
        found = Verification(
            job, database, source, listing, target, scanner, bound, deep=deep, in_service=in_service
        )
        stack.enter_context(closing(found.findings))
        found.run()
        yield found
