"""The relay of one job: stand by for the lease, then store what the source gives."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import datetime
from functools import partial

from outbox.changes import Change
from outbox.common.counters import Count, Counters
from outbox.common.errors import Halt, Outage
from outbox.database import Database
from outbox.databases import Positions, read_positions, settle_naming
from outbox.guard import Permit
from outbox.jobs import JobState, halt, job_state
from outbox.leases import Lease, LeaseLost, append
from outbox.migrate import ensure_current
from outbox.nodes import Node, backfill_of
from relay.backlog import Backlog, BacklogLimit, Congestion
from relay.cancellation import Cancellation
from relay.fetch_worker import FetchWorker
from relay.interface import ReadOptions, ResumePoint, Source
from relay.pages import Page
from relay.read_ahead import EndOfSource, ReadAhead
from relay.run_mode import RunMode, UntilCaughtUp, UntilStopped
from relay.server.channels import after_change_of_channels
from relay.settings import RelaySettings
from relay.sources import source_for

log = logging.getLogger(__name__)

_FATES = {"gone": "was dropped, or is no longer followed", "replaced": "is read from its start"}


class Relay:
    """Stores one job's changes in the outbox, each batch in one transaction with its checkpoint."""

    def __init__(
        self,
        settings: RelaySettings,
        node: Node,
        counters: Counters,
        stop: threading.Event,
        admit: Callable[[Database], Permit],
        *,
        once: bool,
        awaits_backfill: bool = False,
        first_pages: list[Page] | None = None,
    ) -> None:
        """With `once` and `awaits_backfill`, it goes on until the appliers have ended a backfill.

        `admit` has the guard pass reading the job with these settings, or raises `PlanRefused`.
        `first_pages` are the start of the feed, if that has just been read. It empties the list.
        """
        self._settings = settings
        self._job = settings.job
        self._intervals = settings.intervals
        self._node = node
        self._counters = counters
        self._stop = stop
        self._admit = admit
        self._first_pages = first_pages or []
        self._source = source_for(settings)
        self._mode: RunMode
        if once or not self._source.has_feed:
            self._mode = UntilCaughtUp(awaits_backfill=awaits_backfill)
        else:
            self._mode = UntilStopped(node, self._job)
        self._database = node.connect()
        backlog = Backlog(self._database, self._job)
        self._limit = BacklogLimit(backlog, self._database.settings.max_backlog, stop)
        self._congestion = Congestion(backlog)
        self._has_moved_checkpoint = False
        self._logged_warnings: dict[str, str | None] = {}

    def run(self) -> None:
        """Run until stopped, or with `once` until caught up or halted. Its threads end with it."""
        retry = self._settings.retry
        with self._database:
            self._node.work(self._job, self._attempt, retry, self._stop, once=self._mode.once)

    def _attempt(self) -> bool:
        """Wait for the lease, and read until it is lost. True if there is nothing left to do."""
        ensure_current(self._database)
        settle_naming(self._database, self._job, self._settings.naming)
        self._has_moved_checkpoint = False
        started = time.monotonic()
        try:
            if self._source.has_feed:
                self._serve_feed()
            else:
                self._store_whole_source()
            return True
        except LeaseLost:
            state = self._job_state()
            why = state.why_it_rests if state.halted else "was rewound, or its lease was lost."
            log.info("Job %s %s", self._job, why)
        except Halt as cause:
            halt(self._database, self._job, cause)
        except Outage as outage:
            was_steady = self._mode.was_steady(time.monotonic() - started)
            if not (self._has_moved_checkpoint or was_steady):
                raise
            # It worked until now, so retries count from zero.
            self._node.report(self._job, f"{outage} Going on from the checkpoint.")
            self._stop.wait(max(outage.retry_after, self._settings.retry.delay(0)))
        return False

    # A source with a feed.

    def _serve_feed(self) -> None:
        """Whatever ends the reading also ends the lease: another relay may be able to go on."""
        lease = self._await_lease()
        if lease is None:
            return
        failed = True
        try:
            permit = self._admit(self._database)
            self._adopt_channels(lease, permit)
            self._adopt_selector(lease, permit)
            lease.note_login(self._settings.login)
            with closing(FetchWorker(self._source, self._node, self._mode)) as fetch_worker:
                self._store_feed(lease, fetch_worker)
                if self._mode.once:
                    self._finish_backfill(lease, fetch_worker)
            failed = False
        except LeaseLost:
            failed = False
            raise
        finally:
            lease.release(failed=failed)

    def _await_lease(self) -> Lease | None:
        first_expiry: datetime | None = None
        while not self._stop.is_set():
            state = self._job_state()
            lease = Lease.take(self._database, self._node, self._job)
            if lease:
                return lease
            self._first_pages.clear()
            # Trust the holder's `caught_up` only after a renewal has shown that it is alive.
            has_renewed = first_expiry is not None and first_expiry != state.lease_expiry
            if self._mode.ends_standby(state, holder_is_alive=has_renewed):
                break
            if state.relay not in (None, self._node.id) and first_expiry is None:
                log.info("Job %s: standing by while %s reads the feed.", self._job, state.relay)
                first_expiry = state.lease_expiry
            if state.relay not in (None, self._node.id) and state.caught_up:
                self._withdraw_trouble()
            while not self._stop.wait(self._intervals.relay_tick):
                if not self._mode.is_quiet() or self._node.is_troubled(self._job):
                    break
        return None

    def _withdraw_trouble(self) -> None:
        """Another relay does the work, and this one reads nothing that would show it to be over."""
        self._node.report(self._job, None)
        self._node.report(backfill_of(self._job), None)

    def _adopt_channels(self, lease: Lease, permit: Permit) -> None:
        """A checkpoint holds only for the channels that it was reached with."""
        feed = self._settings.feed
        if lease.channels == feed.followed:
            return
        if lease.channels is not None and lease.checkpoint:
            page = after_change_of_channels(lease.channels, feed)
            lease.commit([], checkpoint=None, caught_up=False, warnings=page.warnings)
            self._log_new_warnings(page.warnings)
            if page.checkpoint:
                lease.restart_feed(permit, "channels")
        lease.note_channels(feed.followed)

    def _adopt_selector(self, lease: Lease, permit: Permit) -> None:
        """Likewise, it holds only for the selector."""
        selector = self._settings.feed.selector_text
        if lease.selector == selector:
            return
        if lease.checkpoint:
            log.info("Job %s: the selector has changed, so the feed is read again.", self._job)
            lease.restart_feed(permit, "selector")
        lease.note_selector(selector)

    def _store_feed(self, lease: Lease, fetch_worker: FetchWorker) -> None:
        """Store pages from the lease's checkpoint on, until the feed ends or the relay is stopped."""

        def confirm_lease() -> bool:
            lease.confirm()
            return True

        source = self._source
        if lease.rereading and lease.reread_reason != "channels":
            source = source.with_feed_options(since="0")
        start = self._resume_point(lease)
        already_read = list(self._first_pages) if lease.has_read_nothing else []
        self._first_pages.clear()

        confirmed_at = time.monotonic()
        with self._reading(source, start, already_read) as ahead:
            # If the source ends, `_take_page` raises `EndOfSource`, which `_reading` catches.
            while self._limit.await_room(confirm_lease):
                fetch_worker.raise_if_failed()
                page = self._take_page(ahead)
                is_check_due = time.monotonic() > confirmed_at + self._intervals.lease_check
                if page:
                    self._commit(page, lease)
                elif is_check_due and not self._mode.is_quiet():
                    lease.confirm()
                    confirmed_at = time.monotonic()

    def _resume_point(self, lease: Lease) -> ResumePoint:
        start = ResumePoint(lease.checkpoint, lease.source_identity)
        if self._source.has_positions:
            start.positions.update(read_positions(self._database, self._job, lease.checkpoint))
        return start

    def _commit(self, page: Page, lease: Lease) -> None:
        changes = self._changes_to_store(page)
        before = lease.checkpoint
        lease.commit(
            changes,
            checkpoint=page.checkpoint,
            caught_up=page.caught_up,
            pending=page.pending,
            source=str(self._settings.source),
            identity=page.identity,
            warnings=page.warnings,
            positions=page.positions if self._source.has_positions else None,
            complete=page.is_complete,
        )
        self._log_new_warnings(page.warnings | _database_warnings(page.positions))
        if lease.checkpoint != before:
            self._has_moved_checkpoint = True
        self._count(page, stored=len(changes))

    def _finish_backfill(self, lease: Lease, fetch_worker: FetchWorker) -> None:
        """Keep catching up meanwhile: a document that changes at the source comes by the feed."""
        state = self._job_state()
        while self._mode.awaits_backfill(state) and not state.halted and not self._stop.is_set():
            self._stop.wait(self._intervals.backfill_check)
            state = self._job_state()
            self._store_feed(lease, fetch_worker)
        fetch_worker.finish_what_fits()

    def _log_new_warnings(self, warnings: Mapping[str, str | None]) -> None:
        for topic, warning in warnings.items():
            if warning and warning != self._logged_warnings.get(topic):
                log.warning("Job %s: %s", self._job, warning)
        self._logged_warnings |= warnings

    # A source with no feed.

    def _store_whole_source(self) -> None:
        """It has no checkpoint, and so needs no lease."""
        self._admit(self._database)
        self._job_state()  # Adds the job, if it is new.
        with self._reading(self._source, ResumePoint()) as ahead:
            while self._limit.await_room(lambda: not self._job_state().halted):
                page = self._take_page(ahead)
                if page:
                    self._append(page)

    def _append(self, page: Page) -> None:
        changes = self._changes_to_store(page)
        with self._database.transaction():
            append(self._database, self._job, changes)
        self._count(page, stored=len(changes))

    # Either.

    @contextmanager
    def _reading(
        self, source: Source, start: ResumePoint, already_read: Sequence[Page] = ()
    ) -> Iterator[ReadAhead]:
        """Read the source on another thread. The block ends when a page is taken past the last."""

        def read(cancel: Cancellation) -> Iterator[Page]:
            options = ReadOptions(
                follow=not self._mode.once,
                cancel=cancel,
                is_congested=self._congestion.is_high,
                on_news=partial(self._node.note_reading, self._job),
            )
            return source.pages_after(already_read, start, options)

        try:
            with closing(ReadAhead(read)) as ahead:
                yield ahead
        except EndOfSource:
            self._counters[Count.PENDING_IS_UNKNOWN] = False

    def _take_page(self, ahead: ReadAhead) -> Page | None:
        self._congestion.measure_if_asked()
        timeout = min(self._intervals.relay_tick, self._congestion.seconds_valid)
        return ahead.take(timeout, self._limit.room)

    def _changes_to_store(self, page: Page) -> list[Change]:
        if self._settings.ignore_remove:
            return [change for change in page.changes if not change.removed]
        return page.changes

    def _count(self, page: Page, *, stored: int) -> None:
        self._limit.added(stored)
        self._counters.add(Count.CHANGES_READ, len(page.changes))
        self._counters.add(Count.DELETES_IGNORED, len(page.changes) - stored)
        # Of many databases, only those that are being read have said what they have left.
        is_known = page.pending is not None and not self._source.has_positions
        self._counters[Count.PENDING] = page.pending or 0
        self._counters[Count.PENDING_IS_UNKNOWN] = not (is_known or page.caught_up)
        self._node.report(self._job, None)

    def _job_state(self) -> JobState:
        return job_state(self._database, self._job)


def _database_warnings(positions: Positions) -> dict[str, str | None]:
    """What to log of many databases, by topic."""
    warnings: dict[str, str | None] = {}
    for name, position in positions.items():
        warning = position.error
        if not warning and position.lost:
            warning = f"The database {name} {_FATES[position.lost]}."
        warnings[f"database:{name}"] = warning
    return warnings
