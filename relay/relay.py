"""The relay of one job: stand by for the lease, then store what the source gives."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from datetime import datetime
from functools import partial

from outbox.common.counters import Count, Counters
from outbox.common.errors import Halt, Outage
from outbox.databases import Positions, read_positions, settle_naming
from outbox.jobs import halt, job_state
from outbox.leases import Lease, LeaseLost, append
from outbox.migrate import ensure_current
from outbox.nodes import Node
from relay.backfill import Fetching
from relay.interface import ReadOptions, ResumePoint
from relay.many.congestion import Congestion
from relay.pages import Page
from relay.read_ahead import ReadAhead
from relay.server.channels import after_change_of_channels
from relay.settings import RelaySettings
from relay.sources import source_for

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.5
_CONFIRM_SECONDS = 2.0
_STEADY_SECONDS = 60.0
_BACKFILL_POLL_SECONDS = 0.25
_FATES = {"gone": "was dropped, or is no longer followed", "replaced": "is read from its start"}


class Relay:
    """Stores one job's changes in the outbox, each batch in one transaction with its checkpoint."""

    def __init__(
        self,
        settings: RelaySettings,
        node: Node,
        counters: Counters,
        stop: threading.Event,
        *,
        once: bool,
        awaits_backfill: bool = False,
        first_pages: list[Page] | None = None,
    ) -> None:
        """With `once` and `awaits_backfill`, it goes on until the appliers have ended a backfill.

        `first_pages` are the start of the feed, if that has just been read. It empties the list.
        """
        self._first_pages = first_pages or []
        self._awaits_backfill = awaits_backfill
        self._settings = settings
        self._job = settings.job
        self._node = node
        self._counters = counters
        self._stop = stop
        self._source = source_for(settings)
        self._once = once or not self._source.has_feed
        self._database = node.connect()
        self._room = 0
        self._congestion = Congestion(self._database, self._job)
        self._progressed = False
        self._warnings: dict[str, str | None] = {}

    def run(self) -> None:
        """Run until stopped, or with `once` until caught up or halted."""
        with self._database:
            self._node.work(
                self._job, self._step, self._settings.retry, self._stop, once=self._once
            )

    def _step(self) -> bool:
        """Wait for the lease, and read until it is lost. True if there is nothing left to do."""
        ensure_current(self._database)
        settle_naming(self._database, self._job, self._settings.naming)
        self._progressed, started = False, time.monotonic()
        try:
            if not self._source.has_feed:
                job_state(self._database, self._job)
                self._store(None)
            elif lease := self._await_lease():
                self._hold(lease)
            return True
        except LeaseLost:
            state = job_state(self._database, self._job)
            why = state.why_it_rests if state.halted else "was rewound, or its lease was lost."
            log.info("Job %s %s", self._job, why)
        except Halt as cause:
            halt(self._database, self._job, cause)
        except Outage as outage:
            lasted = not self._once and time.monotonic() - started > _STEADY_SECONDS
            if not (self._progressed or lasted):
                raise
            # It worked until now, so retries count from zero.
            self._node.report(self._job, f"{outage} Going on from the checkpoint.")
            self._stop.wait(max(outage.retry_after, self._settings.retry.delay(0)))
        return False

    def _await_lease(self) -> Lease | None:
        first_seen: datetime | None = None
        while not self._stop.is_set():
            state = job_state(self._database, self._job)
            if lease := Lease.take(self._database, self._node, self._job):
                return lease
            self._first_pages.clear()
            if self._once and state.halted:
                break
            if state.relay not in (None, self._node.id) and not first_seen:
                log.info("Job %s: standing by while %s reads the feed.", self._job, state.relay)
                first_seen = state.lease_expiry
            # Trust the holder's `caught_up` only after a renewal has shown that it is alive.
            done = state.caught_up and not (state.backfilling and self._awaits_backfill)
            if self._once and done and first_seen not in (None, state.lease_expiry):
                break
            while not self._stop.wait(_TICK_SECONDS) and self._is_quiet():
                pass
        return None

    def _is_quiet(self) -> bool:
        return not self._once and self._node.is_quiet(self._job)

    def _hold(self, lease: Lease) -> None:
        """Whatever ends the reading also ends the lease: another relay may be able to go on."""
        failed = True
        try:
            self._adopt_filters(lease)
            with closing(Fetching(self._source, self._node, once=self._once)) as fetching:
                self._store(lease, fetching.raise_if_failed)
                if self._once:
                    self._finish_backfill(lease, fetching)
            failed = False
        except LeaseLost:
            failed = False
            raise
        finally:
            lease.release(failed=failed)

    def _finish_backfill(self, lease: Lease, fetching: Fetching) -> None:
        """Keep catching up meanwhile: a document that changes at the source comes by the feed."""
        state = job_state(self._database, self._job)
        while (
            self._awaits_backfill
            and state.backfilling
            and not (state.halted or self._stop.is_set())
        ):
            self._stop.wait(_BACKFILL_POLL_SECONDS)
            state = job_state(self._database, self._job)
            self._store(lease, fetching.raise_if_failed)
        fetching.finish_what_fits()

    def _adopt_filters(self, lease: Lease) -> None:
        """A checkpoint holds only for the channels and the selector that it was reached with."""
        feed = self._settings.feed
        if lease.channels != feed.followed:
            if lease.channels is not None and lease.checkpoint:
                page = after_change_of_channels(lease.channels, feed)
                lease.commit(
                    [], checkpoint=page.checkpoint, caught_up=False, warnings=page.warnings
                )
                self._log_new(page.warnings)
            lease.note_channels(feed.followed)
        if lease.selector != feed.selector_text:
            if lease.checkpoint:
                log.info("Job %s: the selector has changed, so the feed is read again.", self._job)
                lease.commit([], checkpoint="0", caught_up=False)
            lease.note_selector(feed.selector_text)

    def _store(self, lease: Lease | None, check: Callable[[], None] = lambda: None) -> None:
        """Store pages until the source ends. A file has no checkpoint, and so needs no lease."""
        source, start = self._source, ResumePoint()
        if lease:
            start = ResumePoint(lease.checkpoint, lease.source_identity)
            if lease.rereading:
                source = source.with_feed_options(since="0")
            if source.has_positions:
                start.positions = dict(read_positions(self._database, self._job, lease.checkpoint))
        already_read = [*self._first_pages] if lease and lease.has_read_nothing else []

        def read(cancel: threading.Event) -> Iterator[Page]:
            on_news = partial(self._node.note_reading, self._job)
            options = ReadOptions(not self._once, cancel, self._congestion.is_high, on_news)
            return source.pages_after(already_read, start, options)

        self._first_pages.clear()
        confirmed = time.monotonic()
        with closing(ReadAhead(read)) as ahead:
            while self._await_room(lease):
                check()
                self._congestion.measure_if_asked()
                try:
                    page = ahead.take(
                        min(_TICK_SECONDS, self._congestion.seconds_valid), self._room
                    )
                except EOFError:
                    self._counters[Count.PENDING_IS_UNKNOWN] = False
                    return
                if page:
                    self._commit(page, lease)
                elif (
                    lease
                    and time.monotonic() > confirmed + _CONFIRM_SECONDS
                    and not self._is_quiet()
                ):
                    lease.confirm()
                    confirmed = time.monotonic()

    def _commit(self, page: Page, lease: Lease | None) -> None:
        read = len(page.changes)
        if self._settings.ignore_remove:
            page.changes = [change for change in page.changes if not change.removed]
        if lease:
            before = lease.checkpoint
            lease.commit(
                page.changes,
                checkpoint=page.checkpoint,
                caught_up=page.caught_up,
                pending=page.pending,
                source=str(self._settings.source),
                identity=page.identity,
                warnings=page.warnings,
                positions=page.positions if self._source.has_positions else None,
                complete=page.is_complete,
            )
            self._log_new(page.warnings | _about(page.positions))
            self._progressed |= lease.checkpoint != before
        else:
            rewrite = job_state(self._database, self._job).rereading
            with self._database.transaction():
                append(self._database, self._job, page.changes, rewrite=rewrite)
        self._room -= len(page.changes)
        self._counters.add(Count.CHANGES_READ, read)
        self._counters.add(Count.DELETES_IGNORED, read - len(page.changes))
        # Of many databases, only those that are being read have said what they have left.
        is_known = page.pending is not None and not self._source.has_positions
        self._counters[Count.PENDING] = page.pending or 0
        self._counters[Count.PENDING_IS_UNKNOWN] = not (is_known or page.caught_up)
        self._node.report(self._job, None)

    def _log_new(self, warnings: Mapping[str, str | None]) -> None:
        for topic, warning in warnings.items():
            if warning and warning != self._warnings.get(topic):
                log.warning("Job %s: %s", self._job, warning)
        self._warnings |= warnings

    def _await_room(self, lease: Lease | None) -> bool:
        """Pause while the backlog is past its limit. False once stopped."""
        most = self._database.settings.max_backlog or sys.maxsize
        paused = False
        # Counting is slow, so count only when all the room of the last count is used up.
        while self._room <= 0 and not self._stop.is_set():
            started = time.monotonic()
            room = most - self._database.value("count_waiting", job=self._job)
            if room > most // 10:
                self._room = room
                break
            if lease:
                lease.confirm()
            elif job_state(self._database, self._job).halted:
                return False
            if not paused:
                log.info("Job %s: pausing, as the backlog is near outbox.max_backlog.", self._job)
                paused = True
            self._stop.wait(max(0.05, 10 * (time.monotonic() - started)))
        return not self._stop.is_set()


def _about(positions: Positions) -> dict[str, str | None]:
    """What to log of many databases, by topic."""
    return {
        f"database:{name}": each.error
        or (each.lost and f"The database {name} {_FATES[each.lost]}.")
        for name, each in positions.items()
    }
