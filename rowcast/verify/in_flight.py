"""Tells a change that is on its way from one that was lost.

Before a look, it notes the job's checkpoint and what is in the outbox. After it, it reads the feed
from that checkpoint. Every change of any other document had been applied when the look began.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

import msgspec

from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.databases import Positions, read_positions
from outbox.ids import escape_key
from relay.interface import Source
from rowcast.verify.findings import Findings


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

    def follows_other_channels_than(self, source: Source) -> bool:
        """Or another selector."""
        if self.channels is None:
            return False
        feed = source.settings.feed
        return self.channels != feed.followed or self.selector != feed.selector_text


class Allowance(NamedTuple):
    """How long a change may take, in seconds."""

    # To show in the feed, once its document shows it.
    for_feed: float = 0.0
    # To be stored by a relay that says it is caught up, besides its poll interval.
    for_relay: float = 8.0
    wait: Callable[[float], object] = time.sleep


class _QueuedChange(msgspec.Struct, gc=False):
    """A row of the query `in_flight`."""

    doc_id: str


def read_delivery(database: Database, job: str) -> Delivery:
    delivery = database.fetch_one(Delivery, "delivery", job=job)
    if delivery is None:
        raise UsageError(f'The job "{job}" has never run here. Check --job, or run it first.')
    return delivery


class InFlight:
    """Notes in the findings which documents have a change on its way."""

    def __init__(
        self, database: Database, source: Source, findings: Findings, allowance: Allowance
    ) -> None:
        self._database = database
        self._source = source
        self._job = source.settings.job
        self._findings = findings
        self._allowance = allowance
        # False if, at the last look, no relay or no applier was there to bring a change.
        self.was_delivering = False

    @contextmanager
    def around_look(self) -> Iterator[None]:
        checkpoint = read_delivery(self._database, self._job).checkpoint
        positions = read_positions(self._database, self._job, checkpoint)
        queued = self._database.fetch_many(_QueuedChange, "in_flight", job=self._job)
        self._findings.note_in_flight(change.doc_id for change in queued)

        yield

        after = read_delivery(self._database, self._job)
        self.was_delivering = after.applier_at_work and after.relay_at_work
        if not after.applier_at_work:
            self._findings.forget_in_flight()
        is_same_feed = self._source.has_feed and not after.follows_other_channels_than(self._source)
        if not (self.was_delivering and is_same_feed):
            return
        self._note_unread(checkpoint, positions)
        if self._allowance.for_feed and not self._findings.are_all_certain():
            self._allowance.wait(self._allowance.for_feed)
            self._note_unread(checkpoint, positions)

    def _note_unread(self, checkpoint: str | None, positions: Positions) -> None:
        if self._findings.are_all_certain():
            return
        changes = self._source.changes(bodies=False, since=checkpoint, positions=positions)
        # The relay has no way to bring those of a database that it cannot read.
        failing = [name for name, position in positions.items() if position.error]
        prefixes = tuple(self._source.settings.naming.name("", name) for name in failing)
        unread = (change.doc_id for change in changes if not change.doc_id.startswith(prefixes))
        # Only if something is unread is it worth waiting for the relay.
        first = next(unread, None)
        if first is not None and self._relay_moves_on(checkpoint):
            self._findings.note_in_flight(escape_key(doc_id) for doc_id in chain([first], unread))

    def _relay_moves_on(self, checkpoint: str | None) -> bool:
        """False if it keeps saying that it is caught up. It may have another login or source."""
        poll_seconds = self._source.settings.feed.poll_interval_seconds
        deadline = time.monotonic() + self._allowance.for_relay + poll_seconds
        while True:
            now = read_delivery(self._database, self._job)
            if not now.caught_up or now.checkpoint != checkpoint:
                return True
            if time.monotonic() > deadline:
                return False
            self._allowance.wait(0.1)
