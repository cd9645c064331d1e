"""Delivers one job's rows to an HTTP target."""

import logging
import threading
import time
from collections.abc import Callable

from applier.publisher.requests import Requests
from applier.publisher.sender import Outcome, Sender
from applier.rollout.versions import roll_out_for_http
from applier.settings import ApplierSettings
from applier.versions.offered import OfferedMappings
from outbox.changes import Claimed
from outbox.claims import BEFORE_ALL, Claims, DelayOrFailure
from outbox.common.counters import Count, Counters
from outbox.common.errors import DocumentError, Halt, RowcastError
from outbox.common.postgres import integer_array
from outbox.jobs import halt, job_state
from outbox.migrate import ensure_current
from outbox.nodes import Node

log = logging.getLogger(__name__)

_DOCUMENTS_AT_ONCE = 2000
_DRAINING_SECONDS = 0.05
_QUIET_SECONDS = 600.0
_SHUTDOWN_SECONDS = 5.0


class Publisher:
    """Takes the place of `Applier` in a job whose target is HTTP.

    Only the first row of a channel can be claimed, so each channel's rows go out in order.
    """

    def __init__(
        self,
        settings: ApplierSettings,
        offer: OfferedMappings,
        node: Node,
        counters: Counters,
        stop: threading.Event,
        feed_ended: Callable[[], bool] | None = None,
    ) -> None:
        """With `feed_ended`, it stops once that is true and no channel can go on."""
        assert settings.http
        self.wake = threading.Event()
        self._settings, self._job = settings, settings.job
        self._concurrency = settings.http.concurrency
        self._node, self._counters, self._stop, self._feed_ended = node, counters, stop, feed_ended
        self._database = node.connect()
        self._claims = Claims(self._database, node, self._job, settings.limits, durable=False)
        self._who = {"job": self._job, "node": node.id}
        self._offer = offer
        self._version: int | None = None
        self._sender = Sender(settings.http, self.wake)
        self._in_flight: set[int] = set()
        # Kept until the outbox has recorded them, so that an outage there repeats no request.
        self._unsettled: list[Outcome] = []
        self._last_channel = BEFORE_ALL
        self._due: list[float] = []
        self._outages, self._paused_until = 0, 0.0

    def run(self) -> None:
        with self._database:
            for step in (self._prepare, self._step):
                self._node.work(
                    self._job, step, self._settings.retry, self._stop, once=bool(self._feed_ended)
                )
            deadline = time.monotonic() + _SHUTDOWN_SECONDS
            while self._in_flight and time.monotonic() < deadline:
                self.wake.wait(_DRAINING_SECONDS)
                self.wake.clear()
                self._settle()

    def _prepare(self) -> bool:
        ensure_current(self._database)
        self._take_mappings()
        self._database.run("forget_receipts", job=self._job)
        if self._feed_ended:
            self._database.run("fresh_attempts", job=self._job)
        return True

    def _take_mappings(self) -> None:
        history = roll_out_for_http(self._settings, self._database, self._offer)
        self._requests = Requests(self._settings, history.current.mappings)
        self._node.note_mappings(self._database, self._job, history.current.mappings.fingerprint)
        self._tried_with = history.stamp or ""
        self._claims.retry_after_change(history.number, self._tried_with)
        self._version = history.number

    def _step(self) -> bool:
        """Record answers, send what is due, and wait. True when there is nothing left to do."""
        self.wake.clear()
        ended = bool(self._feed_ended and self._feed_ended())
        self._settle()
        if time.monotonic() >= self._paused_until and not self._stop.is_set():
            self._database.run("give_channels", job=self._job, most_rows=_DOCUMENTS_AT_ONCE)
            self._claim()
        if self._feed_ended and not self._in_flight and self._finished(ended):
            return True
        if not self._outages:
            self._node.report(self._job, None)
        now = time.monotonic()
        self._due = [moment for moment in self._due if moment > now]
        patience = (
            _DRAINING_SECONDS if self._feed_ended else self._node.settings.poll_interval_seconds
        )
        if self._node.is_quiet(self._job) and not (
            self._feed_ended or self._in_flight or self._outages
        ):
            patience = _QUIET_SECONDS
        if not self._unsettled:
            self.wake.wait(min([patience, *(moment - now for moment in self._due)]))
        return False

    def _claim(self) -> None:
        """Claim the first rows of channels, starting where the last claim ended, so none starves."""
        for after in dict.fromkeys((self._last_channel, BEFORE_ALL)):
            if (room := self._concurrency - len(self._in_flight)) <= 0:
                return
            heads = self._database.rows(
                "claim_heads",
                after=after,
                most_rows=room,
                in_flight=integer_array(list(self._in_flight)),
                lease=self._node.timeout,
                document_bytes=self._settings.limits.document_bytes,
                **self._who,
            )
            # Read after the claim, so that no row goes out by mappings older than itself.
            if job_state(self._database, self._job).mappings_version != self._version:
                self._take_mappings()
            for channel_hash, event, *columns in heads:
                self._last_channel = channel_hash
                self._dispatch(Claimed(*columns), event)

    def _dispatch(self, row: Claimed, event: str | None) -> None:
        self._in_flight.add(row.sequence_id)
        try:
            if request := self._requests.request(row, event):
                self._sender.send(row, request)
                return
            self._counters.add(Count.DELETES_IGNORED if row.deleted else Count.SKIPPED)
            self._unsettled.append(Outcome(row, "dropped"))
        except DocumentError as error:
            self._unsettled.append(Outcome(row, "failed", str(error)))

    def _settle(self) -> None:
        while not self._sender.outcomes.empty():
            self._unsettled.append(self._sender.outcomes.get())
        outcomes = self._unsettled
        if done := [o.row.sequence_id for o in outcomes if o.verdict in ("delivered", "dropped")]:
            count = self._database.run("delivered", ids=integer_array(done), **self._who)
            self._database.run("note_deliveries", count=count, **self._who)
        if setbacks := [self._setback(o) for o in outcomes if o.error]:
            failed = [s for s in setbacks if s.delay is None and not s.row.failed_before]
            if failed and self._settings.halt_on_failure:
                cause = (
                    f"Channel {failed[0].row.doc_id!r} failed: {failed[0].error}. Retry or "
                    "discard that, then resume."
                )
                halt(self._database, self._job, Halt("document", cause))
            self._claims.set_aside(setbacks, self._tried_with)
        self._unsettled = []
        for outcome in outcomes:
            self._in_flight.discard(outcome.row.sequence_id)
            self._record(outcome)

    def _setback(self, outcome: Outcome) -> DelayOrFailure:
        row = outcome.row
        if outcome.verdict == "failed":
            return DelayOrFailure(row, outcome.error, row.attempts + 1, None)
        delay = max(self._settings.retry.delay(row.attempts), outcome.retry_after)
        self._due.append(time.monotonic() + delay + 0.005)
        return DelayOrFailure(
            row, outcome.error, row.attempts + (outcome.verdict == "again"), delay
        )

    def _record(self, outcome: Outcome) -> None:
        row, retry = outcome.row, self._settings.retry
        if outcome.verdict == "delivered":
            self._outages = 0
            self._counters.add(Count.DELETES_FORWARDED if row.deleted else Count.DOCUMENTS_WRITTEN)
            self._counters.end_to_end_seconds.observe(
                [max(0, time.time() - row.created_at.timestamp())]
            )
        elif outcome.verdict == "failed":
            self._counters.add(Count.FAILED)
            log.warning(
                "Job %s: channel %r is held, as its first row failed: %s",
                self._job,
                row.doc_id,
                outcome.error,
            )
        elif outcome.verdict == "again":
            self._counters.add(Count.RETRIES)
            if row.attempts.bit_count() == 1 and row.attempts > 1:
                log.warning(
                    "Job %s: channel %r is still being retried: %s",
                    self._job,
                    row.doc_id,
                    outcome.error,
                )
        elif outcome.verdict == "unreachable" and time.monotonic() >= self._paused_until:
            # No channel would fare better, so they all wait.
            if self._feed_ended and self._outages >= retry.max_retries:
                raise RowcastError(f"{outcome.error} Giving up, after retry.max_retries.")
            self._paused_until = time.monotonic() + retry.delay(self._outages)
            self._due.append(self._paused_until)
            self._outages += 1
            self._node.report(self._job, outcome.error)

    def _finished(self, feed_ended: bool) -> bool:
        if job_state(self._database, self._job).halted:
            return True
        if not feed_ended:
            return False
        ((more, error),) = self._database.rows(
            "channels_left", job=self._job, max_retries=self._settings.retry.max_retries
        )
        if error and not more:
            raise RowcastError(f"{error}. Giving up, after retry.max_retries.")
        return not more
