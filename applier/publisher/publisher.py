"""Delivers one job's rows to an HTTP target."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from applier.publisher.requests import RequestBuilder
from applier.publisher.sender import RequestSender, SendResult
from applier.schema_changes.pushing import Push, roll_out_for_http
from applier.settings import ApplierSettings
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


class _ChannelHead(Claimed, kw_only=True):
    """The first row of a channel, claimed. Its `doc_id` is the channel's name."""

    # Channels are claimed in the order of this.
    channel_hash: int
    # The row as JSON, if it is an event and not a document.
    event: str | None


class _ChannelsLeft(NamedTuple):
    # Whether anything may still be delivered.
    can_go_on: bool
    # Of a channel that is being retried, or whose retries are used up.
    error: str | None


class Publisher:
    """Takes the place of `Applier` in a job whose target is HTTP.

    Only the first row of a channel can be claimed, so each channel's rows go out in order.
    """

    def __init__(
        self,
        settings: ApplierSettings,
        push: Push,
        node: Node,
        counters: Counters,
        stop: threading.Event,
        feed_ended: Callable[[], bool] | None = None,
    ) -> None:
        """With `feed_ended`, it stops once that is true and no channel can go on."""
        assert settings.http
        self._settings = settings
        self._job = settings.job
        self._concurrency = settings.http.concurrency
        self._push = push
        self._node = node
        self._counters = counters
        self._stop = stop
        self._once = feed_ended is not None
        self._feed_ended = feed_ended or (lambda: False)
        # Setting this makes it look for rows at once.
        self.wake = threading.Event()
        self._database = node.connect()
        self._claims = Claims(self._database, node, self._job, settings.limits, durable=False)
        self._sender = RequestSender(settings.http, self.wake)

        # `_take_mappings` sets these, before any row is claimed.
        self._requests: RequestBuilder
        self._mappings_version: int | None = None
        self._mappings_stamp = ""

        # The sequence ids of the rows that are claimed and not yet settled.
        self._in_flight: set[int] = set()
        # Kept until the outbox has recorded them, so that an outage there repeats no request.
        self._unsettled: list[SendResult] = []
        self._last_channel_hash = BEFORE_ALL
        # When a delayed row comes due, or a pause ends.
        self._wake_times: list[float] = []
        # How often the receiver could not be reached since the last delivery.
        self._outages = 0
        self._paused_until = 0.0

    def run(self) -> None:
        retry = self._settings.retry
        with self._database, self._sender:
            self._node.work(self._job, self._start, retry, self._stop, once=self._once)
            self._node.work(self._job, self._turn, retry, self._stop, once=self._once)
            self._await_last_answers()

    def _start(self) -> bool:
        """Always True, as it is done once."""
        ensure_current(self._database)
        self._take_mappings()
        self._database.run("forget_receipts", job=self._job)
        if self._once:
            self._database.run("fresh_attempts", job=self._job)
        return True

    def _take_mappings(self) -> None:
        versions = roll_out_for_http(self._settings, self._database, self._push)
        mappings = versions.current.mappings
        self._requests = RequestBuilder(self._settings, mappings)
        self._node.note_mappings(self._database, self._job, mappings.fingerprint)
        self._mappings_stamp = versions.stamp or ""
        self._claims.retry_after_change(versions.number, self._mappings_stamp)
        self._mappings_version = versions.number

    def _turn(self) -> bool:
        """Record answers, send what is due, and wait. True when there is nothing left to do."""
        self.wake.clear()
        feed_ended = self._feed_ended()
        self._settle()
        if not self._is_paused() and not self._stop.is_set():
            self._database.run("give_channels", job=self._job, most_rows=_DOCUMENTS_AT_ONCE)
            self._send_heads()
        if self._once and not self._in_flight and self._is_finished(feed_ended=feed_ended):
            return True
        if not self._outages:
            self._node.report(self._job, None)
        self._wait()
        return False

    def _is_paused(self) -> bool:
        return time.monotonic() < self._paused_until

    def _is_finished(self, *, feed_ended: bool) -> bool:
        if job_state(self._database, self._job).halted:
            return True
        if not feed_ended:
            return False
        max_retries = self._settings.retry.max_retries
        (left,) = self._database.fetch_all(
            _ChannelsLeft, "channels_left", job=self._job, max_retries=max_retries
        )
        if left.can_go_on:
            return False
        if left.error:
            raise RowcastError(f"{left.error}. Giving up, after retry.max_retries.")
        return True

    def _wait(self) -> None:
        now = time.monotonic()
        self._wake_times = [moment for moment in self._wake_times if moment > now]
        seconds = self._longest_wait()
        if self._wake_times:
            seconds = min(seconds, min(self._wake_times) - now)
        if not self._unsettled:
            self.wake.wait(seconds)

    def _longest_wait(self) -> float:
        if self._once:
            return _DRAINING_SECONDS
        if self._node.is_quiet(self._job) and not self._in_flight and not self._outages:
            return _QUIET_SECONDS
        return self._node.settings.poll_interval_seconds

    def _await_last_answers(self) -> None:
        deadline = time.monotonic() + _SHUTDOWN_SECONDS
        while self._in_flight and time.monotonic() < deadline:
            self.wake.wait(_DRAINING_SECONDS)
            self.wake.clear()
            self._settle()

    # Sending

    def _send_heads(self) -> None:
        """Start where the last claim ended and then go round, so that no channel starves."""
        start = self._last_channel_hash
        self._send_heads_after(start)
        if start != BEFORE_ALL:
            self._send_heads_after(BEFORE_ALL)

    def _send_heads_after(self, channel_hash: int) -> None:
        free_threads = self._concurrency - len(self._in_flight)
        if free_threads <= 0:
            return
        heads = self._database.fetch_all(
            _ChannelHead,
            "claim_heads",
            job=self._job,
            node=self._node.id,
            after=channel_hash,
            most_rows=free_threads,
            in_flight=integer_array(list(self._in_flight)),
            lease=self._node.timeout,
            document_bytes=self._settings.limits.document_bytes,
        )
        # Read after the claim, so that no row goes out by mappings older than itself.
        if job_state(self._database, self._job).mappings_version != self._mappings_version:
            self._take_mappings()
        for head in heads:
            self._last_channel_hash = head.channel_hash
            self._send(head)

    def _send(self, row: _ChannelHead) -> None:
        self._in_flight.add(row.sequence_id)
        try:
            request = self._requests.request(row, row.event)
        except DocumentError as error:
            self._unsettled.append(SendResult(row, "failed", str(error)))
            return
        if request:
            self._sender.send(row, request)
        else:
            self._counters.add(Count.DELETES_IGNORED if row.deleted else Count.SKIPPED)
            self._unsettled.append(SendResult(row, "dropped"))

    # Recording the answers

    def _settle(self) -> None:
        while not self._sender.results.empty():
            self._unsettled.append(self._sender.results.get())
        results = self._unsettled
        self._acknowledge([each for each in results if each.verdict in ("delivered", "dropped")])
        self._set_aside([each for each in results if each.error])
        self._unsettled = []
        for result in results:
            self._in_flight.discard(result.row.sequence_id)
            self._note(result)

    def _acknowledge(self, results: Sequence[SendResult]) -> None:
        if not results:
            return
        ids = integer_array([result.row.sequence_id for result in results])
        count = self._database.run("delivered", node=self._node.id, ids=ids)
        self._database.run("note_deliveries", job=self._job, node=self._node.id, count=count)

    def _set_aside(self, results: Sequence[SendResult]) -> None:
        if not results:
            return
        undelivered = [self._delay_or_fail(result) for result in results]
        failed = [each for each in undelivered if each.delay is None and not each.row.failed_before]
        if failed and self._settings.halt_on_failure:
            first = failed[0]
            cause = (
                f"Channel {first.row.doc_id!r} failed: {first.error}. Retry or discard that, "
                "then resume."
            )
            halt(self._database, self._job, Halt("document", cause))
        self._claims.set_aside(undelivered, self._mappings_stamp)

    def _delay_or_fail(self, result: SendResult) -> DelayOrFailure:
        row = result.row
        if result.verdict == "failed":
            return DelayOrFailure(row, result.error, row.attempts + 1, None)
        delay = max(self._settings.retry.delay(row.attempts), result.retry_after)
        # A little late, so that the outbox's clock also finds the row due.
        self._wake_times.append(time.monotonic() + delay + 0.005)
        attempts = row.attempts
        # A receiver that cannot be reached is no fault of the row.
        if result.verdict == "again":
            attempts += 1
        return DelayOrFailure(row, result.error, attempts, delay)

    def _note(self, result: SendResult) -> None:
        """In the counters and the log."""
        row = result.row
        if result.verdict == "delivered":
            self._outages = 0
            self._counters.add(Count.DELETES_FORWARDED if row.deleted else Count.DOCUMENTS_WRITTEN)
            seconds = max(0, time.time() - row.created_at.timestamp())
            self._counters.end_to_end_seconds.observe([seconds])
        elif result.verdict == "failed":
            self._counters.add(Count.FAILED)
            log.warning(
                "Job %s: channel %r is held, as its first row failed: %s",
                self._job,
                row.doc_id,
                result.error,
            )
        elif result.verdict == "again":
            self._counters.add(Count.RETRIES)
            # After 2, 4, 8 and so on.
            if row.attempts > 1 and row.attempts.bit_count() == 1:
                log.warning(
                    "Job %s: channel %r is still being retried: %s",
                    self._job,
                    row.doc_id,
                    result.error,
                )
        elif result.verdict == "unreachable" and not self._is_paused():
            self._pause(result.error)

    def _pause(self, error: str) -> None:
        """The receiver cannot be reached. No channel would fare better, so they all wait."""
        retry = self._settings.retry
        if self._once and self._outages >= retry.max_retries:
            raise RowcastError(f"{error} Giving up, after retry.max_retries.")
        self._paused_until = time.monotonic() + retry.delay(self._outages)
        self._wake_times.append(self._paused_until)
        self._outages += 1
        self._node.report(self._job, error)
