"""`rowcast verify`: one comparison from start to end, and the repair that may follow."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import datetime
from typing import NamedTuple

from applier.bound_mappings import BoundMappings, bind_to_target
from applier.ledger.upgrade import upgrade_ledger
from applier.mapping.rows.trees import Tree
from applier.proof.mending import rewriting
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import Denied, RowcastError
from outbox.database import Database
from outbox.databases import settle_naming
from outbox.differences import Differences
from outbox.guard import Guard, own_work
from outbox.jobs import find_job, job_state
from outbox.plans import Plan
from outbox.rereading import rereading, restart_feed
from relay.cancellation import Cancellation
from relay.interface import Listing, Source
from relay.sources import source_for
from rowcast.config.jobs import Job
from rowcast.lookup import mappings_in_use
from rowcast.plans.of_source import SourcePlanner
from rowcast.service.launch import launch
from rowcast.status.failed_changes import all_failures
from rowcast.status.problems import describe_backfill, describe_failing
from rowcast.status.records import BackfillProgress
from rowcast.verify.comparison import Comparison, SweepPlace
from rowcast.verify.documents import ComparisonRules
from rowcast.verify.findings import CATEGORIES, Category, Finding, Findings
from rowcast.verify.in_flight import Allowance, Delivery, InFlight, read_delivery
from rowcast.verify.repair import Repair, effects_of_deleting
from rowcast.verify.values import PathWithoutColumn

_IDLE_SECONDS = 3600


class _Discard(NamedTuple):
    doc_id: str
    detail: str


class Verification:
    """Runs a whole comparison at once, and mends what it found on request.

    A document is in flight, and no difference, only while nodes are at work to deliver its change.
    """

    def __init__(
        self,
        job: Job,
        database: Database,
        source: Source,
        listing: Listing,
        target: Target,
        bound: BoundMappings,
        *,
        deep: bool,
        service_stop: Cancellation | None,
        watermark: int | None,
    ) -> None:
        """In a service it ends at `service_stop`, and never starts an applier of its own."""
        self._job = job
        self._database = database
        self._target = target
        self._bound = bound
        self._service_stop = service_stop
        self._began_at: datetime = database.value("now")
        self._has_repaired = False
        self.source = source
        self.listing = listing
        self.findings = Findings()
        self._rules = ComparisonRules(
            deep,
            allow_missing=self._allow_missing(),
            ignore_remove=source.settings.ignore_remove,
            backfilling=self._backfill_now() is not None,
            watermark=watermark,
        )
        self._comparison = Comparison(target, bound, listing, self.findings, self._rules)
        self._in_flight = InFlight(database, source, self.findings, Allowance())
        # `run` fills these, with a count of documents for each path and table.
        self.unmapped: list[tuple[PathWithoutColumn, int]] = []
        self.displaced: dict[Tree, int] = {}

    def _allow_missing(self) -> Sequence[str]:
        """As this command's configuration says, or else as the job has it."""
        state = find_job(self._database, self._job.name)
        stored = state.verify if state else {}
        rules = stored | self._job.applier.stated_verify_rules
        return tuple(rules.get("allow_missing", ()))

    def run(self) -> None:
        with self._look():
            for _ in self._comparison.sweep(SweepPlace(), in_a_hurry=True):
                pass
        # Taken now, as a second look would count some documents twice.
        documents = self._comparison.documents
        self.unmapped = documents.contents.values.unmapped.most_common()
        self.displaced = dict(documents.displaced)
        if self.findings.total():
            self.look_again([*CATEGORIES, "unwritten"])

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
        if self._rules.backfilling or version_now != self._bound.versions.number:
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
            self._comparison.look_at(self.findings.reopen(categories))

    @contextmanager
    def _look(self) -> Iterator[None]:
        with self._in_flight.around_look():
            yield
            self._note_failures()
            self._note_discards()

    def _note_failures(self) -> None:
        not_at_source = set(self._database.column("not_at_source", job=self._job.name))
        for failure in all_failures(self._database, self._job.name):
            difference = Finding("failed", failure.doc_id, failure.error)
            if failure.doc_id in not_at_source:
                # For a document that a backfill could not fetch, any other difference says more.
                self.findings.add(difference)
            else:
                self.findings.add_or_replace(difference)

    def _note_discards(self) -> None:
        """Where a change was discarded, that is why its document differs."""
        with suppress(Denied):
            for each in self._database.fetch_many(_Discard, "discards", job=self._job.name):
                self.findings.explain(each.doc_id, each.detail)

    def follows_other_channels(self) -> bool:
        """Whether the job last ran with other channels, or another selector, than this command has."""
        return self.delivery().follows_other_channels_than(self.source)

    def delivery(self) -> Delivery:
        return read_delivery(self._database, self._job.name)

    def mend(
        self, categories: Sequence[Category], guard: Guard, of_source: Plan, *, may_go_back: bool
    ) -> Repair:
        """Repair the differences of those categories, wait for that, and compare them again."""
        self._refuse_futile_repair()
        permit = guard.admit(of_source.joined_with(self._plan_repair(categories)))
        lowest = self._database.value("last_sequence_id")
        repair = Repair(
            self._target,
            self._bound,
            self._database,
            self.listing,
            permit,
            ignore_remove=self._rules.ignore_remove,
            may_go_back=may_go_back,
        )
        repair.mend(each for each in self.findings if each.category in categories)
        self._has_repaired = True
        self._await_repairs(lowest + 1, self._database.value("last_sequence_id"))
        self.look_again(categories)
        if repair.rewound_feed:
            # The whole feed is unread now, which must not excuse a repair that did not take.
            self.findings.forget_reopened_in_flight()
        return repair

    def _plan_repair(self, categories: Sequence[Category]) -> Plan:
        extras = (each.subject for each in self.findings if each.category == "extra")
        effects = effects_of_deleting(self._target, self._bound, extras)
        others = sum(self.findings.count(each) for each in categories if each != "extra")
        if others:
            effects.insert(0, rewriting(others))
        return Plan(self._job.name, effects)

    def plan_source(self) -> Plan:
        """Whether a repair may go by this source. A resync asks that before it begins."""
        state = job_state(self._database, self._job.name)
        return SourcePlanner(
            self._job, self._database, state, "repair", may_read_target=True
        ).plan()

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

    def _await_repairs(self, lowest: int, highest: int) -> None:
        """Wait for the repairs between two sequence ids. Apply them here if no applier is at work."""
        job = self._job
        while self._database.value(
            "unapplied_repairs", job=job.name, lowest=lowest, highest=highest
        ):
            if self._service_stop:
                self._service_stop.raise_if_set()
            if self._service_stop or self.delivery().applier_at_work:
                time.sleep(0.1)
                continue
            exit_status = launch([job], "repair", once=True)
            if exit_status == 1:
                raise RowcastError(
                    "The repairs are in the outbox, but could not be applied yet. See `rowcast "
                    "status`."
                )

    def close_differences(self) -> None:
        """Bring the job's record up to date with what has proved right."""
        state = job_state(self._database, self._job.name)
        is_its_source = not state.source or state.source == str(self.source.settings.source)
        is_like_a_pass = not (self.follows_other_channels() or self.uses_unpushed_mappings())
        differences = Differences(self._database, self._job.name)
        # Someone who may only read can still verify.
        with suppress(Denied):
            differences.make_all_due()
            if self._rules.deep and is_its_source and is_like_a_pass and not self.unfinished():
                for some in differences.found_before(self._began_at):
                    right = [each.id for each in some if self.findings.is_cleared(each.subject)]
                    if self._has_repaired:
                        differences.note_repair(right)
                    differences.close(right)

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
                restart_feed(
                    self._database, own_work(self._job.name, rereading("restored")), "restored"
                )


@contextmanager
def verification(
    job: Job,
    database: Database,
    *,
    deep: bool,
    service_stop: Cancellation | None = None,
    watermark: int | None = None,
) -> Iterator[Verification]:
    """Run a verification, and keep its connections open for a repair."""
    assert job.relay
    if find_job(database, job.name):
        settle_naming(database, job.name, job.relay.naming)
    if service_stop:
        # A service compares by the job's current version, whatever files it was started with.
        versions = MappingVersions.load(database, job.applier)
    else:
        versions = mappings_in_use(job, database)
    with ExitStack() as stack:
        target = stack.enter_context(closing(Target(job.applier)))
        target.engine.connect("rowcast verify", _IDLE_SECONDS)
        upgrade_ledger(target.engine)
        bound = bind_to_target(target, versions)
        source = source_for(job.relay)
        listing = stack.enter_context(source.open_listing(service_stop))
        found = Verification(
            job,
            database,
            source,
            listing,
            target,
            bound,
            deep=deep,
            service_stop=service_stop,
            watermark=watermark,
        )
        stack.enter_context(closing(found.findings))
        found.run()
        yield found
