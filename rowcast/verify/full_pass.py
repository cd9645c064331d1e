"""The full pass: a running job compares every document with its rows, and records what differs.

It works in *stretches*. After each it looks again at the suspects, records and mends what is
confirmed, and stores its place. Deletions wait for the end, when their number is known.
"""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from typing import NamedTuple

import msgspec

from applier.bound_mappings import bind_to_target
from applier.proof.mending import rewriting
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import RowcastError
from outbox.database import Database
from outbox.databases import read_positions
from outbox.differences import Difference, Differences, FoundBy, Subject
from outbox.guard import PlanRefused, own_work
from outbox.jobs import JobState, job_state
from outbox.proofs import ProofProgress, Proofs
from relay.backlog import Backlog
from relay.cancellation import Cancellation
from relay.interface import Listing, ResumePoint, Source
from rowcast.config.jobs import Job
from rowcast.verify.comparison import Comparison, SweepPlace
from rowcast.verify.documents import ComparisonRules
from rowcast.verify.findings import Finding, Findings
from rowcast.verify.in_flight import Allowance, InFlight, read_delivery
from rowcast.verify.pacing import Interrupted, Pacer
from rowcast.verify.repair import effects_of_deleting
from rowcast.verify.unasked_repair import BY_HAND, UnaskedRepair

log = logging.getLogger(__name__)

_IDLE_SECONDS = 60
_SUSPECTS_PER_STRETCH = 1000


class _Place(msgspec.Struct):
    """What a pass stores, so that any applier can go on with it."""

    sweep: SweepPlace = SweepPlace()
    # How many extra documents and rows it has found.
    extras: int = 0
    unreadable: list[str] = []


class PassResult(NamedTuple):
    documents: int
    differences: int


class _SecondLook(NamedTuple):
    confirmed: list[Finding]
    in_flight: int


def is_steady(state: JobState) -> bool:
    """Whether the tables should be right by now, apart from single changes on their way."""
    is_loading = bool(state.source) and not state.has_loaded
    is_rewriting = state.rereading or state.resync or state.backfilling
    return not (state.halted or is_loading or is_rewriting)


class FullPass:
    """With no `listing`, it compares the tables with the ledger alone."""

    def __init__(
        self,
        target: Target,
        database: Database,
        source: Source | None,
        listing: Listing | None,
        findings: Findings,
        stop: Cancellation,
    ) -> None:
        self._job = target.job
        self._target = target
        self._database = database
        self._listing = listing
        self._findings = findings
        self._differences = Differences(database, self._job)
        self._found_by: FoundBy = "full pass" if listing else "ledger pass"
        self._intervals = intervals = target.settings.intervals
        self._pacer = Pacer(Backlog(database, self._job), stop, intervals.proof_yield)
        self._state = job_state(database, self._job)
        self._bound = bind_to_target(target, MappingVersions.load(database, target.settings))
        self._rules = ComparisonRules(
            deep=True, allow_missing=self._state.verify_rules.allow_missing
        )
        self._in_flight = None
        if source:
            self._rules = self._rules._replace(
                ignore_remove=source.settings.ignore_remove,
                expects_every_document=str(source.settings.feed.since) in ("", "0"),
            )
            allowance = Allowance(
                intervals.proof_feed_delay, intervals.proof_relay_delay, self._pacer.wait
            )
            self._in_flight = InFlight(database, source, findings, allowance)
        self._comparison = Comparison(target, self._bound, listing, findings, self._rules)

    # The pass

    def run(self, proofs: Proofs, progress: ProofProgress) -> PassResult:
        """Go on from the stored place to the end."""
        place = msgspec.convert(progress.place or {}, _Place)
        self._refuse_other_source(self._findings)
        stretch_ends = time.monotonic() + self._intervals.proof_stretch
        for swept in self._comparison.sweep(place.sweep):
            place.sweep = swept.place
            progress = progress._replace(documents=progress.documents + swept.documents)
            after_rest = time.monotonic() + self._pacer.rest_due(self._state.verify_rules)
            if after_rest >= stretch_ends or self._findings.total() >= _SUSPECTS_PER_STRETCH:
                progress = self._end_stretch(proofs, progress, place)
                self.close_what_is_right(proofs)
                stretch_ends = time.monotonic() + self._intervals.proof_stretch
            self._rest()
        progress = self._end_stretch(proofs, progress, place)
        self._remove_extras(progress, place)
        return PassResult(progress.documents, proofs.finish(progress.id, self._unchecked(place)))

    def _rest(self) -> None:
        self._pacer.rest(self._state.verify_rules)
        self._refuse_unsteady_job()

    def _end_stretch(self, proofs: Proofs, progress: ProofProgress, place: _Place) -> ProofProgress:
        suspects = [finding.subject for finding in self._findings]
        repair = UnaskedRepair(self._target, self._bound, self._database, self._listing)
        confirmed, in_flight = self._look_again(suspects, repair)
        noted = self._record(confirmed, progress.id)
        extras = [each for each in noted.values() if each.category == "extra"]
        place.extras += len(extras)
        others = {id_: each for id_, each in noted.items() if each.category != "extra"}
        if others:
            repair.mend(others, self._state, own_work(self._job, rewriting(len(others))))
        if self._listing:
            place.unreadable = sorted({*place.unreadable, *self._listing.unreadable})
        progress = progress._replace(
            in_flight=progress.in_flight + in_flight, place=msgspec.to_builtins(place)
        )
        proofs.save(progress)
        return progress

    def _record(self, confirmed: Sequence[Finding], proof: int) -> dict[int, Finding]:
        """Returns those that the owner has not ruled on, by the ids of their differences."""
        by_subject = {each.subject: each for each in confirmed}
        found = [Difference(each.subject, each.category, each.detail) for each in confirmed]
        standing = self._differences.note(found, self._found_by, proof)
        return {each.id: by_subject[each.subject] for each in standing if each.may_be_mended}

    def _unchecked(self, place: _Place) -> str | None:
        if self._listing is None:
            why = "no applier could read the source"
            if not self._state.source:
                why = "the job has no feed"
            return f"values and lost changes, as {why}"
        gaps = []
        if place.unreadable:
            names = ", ".join(place.unreadable[:3])
            gaps.append(f"databases that could not be read ({len(place.unreadable):,}: {names})")
        if not self._rules.expects_every_document:
            gaps.append("documents and rows from before changes_feed.since")
        return "; ".join(gaps) or None

    # The second look

    def _look_again(self, suspects: Sequence[Subject], repair: UnaskedRepair) -> _SecondLook:
        self._findings.start_over()
        # The outbox speaks for a document that waits there, or has failed.
        queued = self._queued_among(suspects)
        unexplained = [each for each in suspects if each.doc_id not in queued]
        if not unexplained:
            return _SecondLook([], len(queued))
        with self._excusing_changes_in_flight():
            self._comparison.look_at(unexplained, lock=True, on_answer=repair.hear)
        if self._findings.total():
            self._refuse_unsteady_job()
            self._refuse_changed_tables()
            self._refuse_other_source(self._findings)
            # A change may have failed while we looked.
            failed = self._queued_among([each.subject for each in self._findings])
            self._findings.note_in_flight(failed)
        look = _SecondLook(list(self._findings), len(queued) + self._findings.in_flight())
        self._findings.start_over()
        return look

    def _queued_among(self, subjects: Sequence[Subject]) -> set[str]:
        doc_ids = [each.doc_id for each in subjects if each.doc_id is not None]
        if not doc_ids:
            return set()
        return set(self._database.column("queued_among", job=self._job, doc_ids=doc_ids))

    @contextmanager
    def _excusing_changes_in_flight(self) -> Iterator[None]:
        if self._in_flight is None:
            yield
            return
        with self._in_flight.around_look():
            yield
        if not self._in_flight.was_delivering and not self._findings.are_all_certain():
            raise RowcastError(
                "No relay or no applier is at work, so a lost change cannot be told from a late one."
            )

    def _refuse_unsteady_job(self) -> None:
        self._state = state = job_state(self._database, self._job)
        rules = state.verify_rules
        has_other_mappings = (state.mappings_version or 0) != self._bound.versions.number
        has_other_rules = rules.allow_missing != self._rules.allow_missing
        if has_other_mappings or has_other_rules or not rules.every_seconds or not is_steady(state):
            raise Interrupted

    def _refuse_changed_tables(self) -> None:
        now = bind_to_target(self._target, self._bound.versions, self._bound)
        if now.mapper is not self._bound.mapper:
            raise Interrupted

    def _refuse_other_source(self, findings: Findings) -> None:
        if self._listing is None:
            return
        state = self._state
        positions = dict(read_positions(self._database, self._job, state.checkpoint))
        reached = ResumePoint(state.checkpoint, state.source_identity, positions)
        why = self._listing.why_not_the_jobs(reached)
        if why:
            raise RowcastError(why)
        findings.note_unreadable(self._listing.unreadable)

    # Deletions

    def _remove_extras(self, progress: ProofProgress, place: _Place) -> None:
        if not place.extras:
            return
        if read_delivery(self._database, self._job).source_warnings:
            why = f"`rowcast status` has a warning about the source; if that is in order, {BY_HAND}"
            self._leave_extras(progress, why)
            return
        parts = self._differences.extras_of(progress.id)
        subjects = (each.subject for each in chain.from_iterable(parts))
        try:
            permit = own_work(self._job, *effects_of_deleting(self._target, self._bound, subjects))
        except PlanRefused as refusal:
            why = f"{refusal}; if the source is the right one, {BY_HAND} with --force"
            self._leave_extras(progress, why)
            return
        for extras in self._differences.extras_of(progress.id):
            # They may have been found hours ago.
            repair = UnaskedRepair(self._target, self._bound, self._database, self._listing)
            confirmed, _ = self._look_again([each.subject for each in extras], repair)
            repair.mend(self._record(confirmed, progress.id), self._state, permit)
            self._rest()

    def _leave_extras(self, progress: ProofProgress, why: str) -> None:
        for extras in self._differences.extras_of(progress.id):
            self._differences.leave_alone([each.id for each in extras], why)

    # Differences that stand

    def close_what_is_right(self, proofs: Proofs) -> None:
        """Compare those again that are due."""
        due = self._differences.due(proofs.may_close, 2 * _SUSPECTS_PER_STRETCH)
        if not due:
            return
        # With notes of its own, or the sweep would take these documents for seen.
        with closing(Findings()) as findings:
            comparison = Comparison(self._target, self._bound, self._listing, findings, self._rules)
            comparison.look_at([each.subject for each in due])
            self._refuse_other_source(findings)
            right = [each.id for each in due if findings.is_cleared(each.subject)]
        mended = self._differences.close(right)
        if mended:
            log.info("Job %s: differences mended: %d.", self._job, mended)

    def rest_between_looks(self) -> None:
        self._pacer.rest(self._state.verify_rules)


@contextmanager
def open_full_pass(
    job: Job, database: Database, source: Source | None, stop: Cancellation
) -> Iterator[FullPass]:
    """It has a connection of its own to the target, so that it keeps no applier waiting for one."""
    with ExitStack() as stack:
        target = stack.enter_context(closing(Target(job.applier)))
        target.engine.connect("rowcast proof", _IDLE_SECONDS)
        listing = None
        if source:
            listing = stack.enter_context(source.open_listing(stop))
        findings = stack.enter_context(closing(Findings()))
        yield FullPass(target, database, source, listing, findings, stop)
