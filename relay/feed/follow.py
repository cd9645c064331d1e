"""Follows a `_changes` feed: page by page until caught up, then in the configured mode."""

import logging
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache

from outbox.common.errors import RowcastError, UsageError
from relay.feed.identity import Identity
from relay.feed.resolve import resolve
from relay.feed.selection import Selection
from relay.feed.websocket import wake_ups
from relay.pages import Page
from relay.parsing.rows import Row
from relay.parsing.sequences import GatewaySequence, sequence_text, write_count
from relay.server.changes_request import channel_filter, request_rows
from relay.server.channels import ChannelWatch
from relay.server.client import Rejected
from relay.server.server import COUCHDB, SYNC_GATEWAY, Server

log = logging.getLogger(__name__)

# Spares a server that answers a waiting request at once, with nothing.
_EMPTY_ANSWER_PAUSE = 0.25
# Sync Gateway hides an internal error behind a short page, so one does not show the end.
_SHORT_PAGES_AT_THE_END = 3
_SELECTED_AT_ONCE = 500
# Working out a row's sequence is a sixth of CouchDB's cost. A crash repeats at most these rows.
_ROWS_PER_SEQUENCE = 100


class Cancelled(RowcastError):
    """Nobody wants the rest of the feed."""


class _WatchIsDue(Exception):
    """Ends a waiting request, so that the channels can be looked at."""


@dataclass
class _Answer:
    """What one response held."""

    rows: int = 0
    pending: int | None = None
    moved_checkpoint: bool = False
    # At most how many changes the feed had left before it. `pending` comes only at its end.
    expected: int | None = None
    # Set if it ended on a sequence that the feed cannot be resumed from.
    jump: GatewaySequence | None = None


class Feed:
    """Reads one server's changes from a checkpoint on, as pages for the outbox."""

    def __init__(
        self,
        server: Server,
        checkpoint: str | None,
        identity: str | None = None,
        cancel: threading.Event | None = None,
    ) -> None:
        self._server = server
        self._options = server.settings.feed
        self._checkpoint = checkpoint
        self._identity = Identity(server, identity)
        self._channels = ChannelWatch(server)
        self._cancel = cancel or threading.Event()
        # Whether rows have just shown that the source is not behind the checkpoint.
        self._advancing = False
        self._pending: int | None = None
        self._selection: Selection | None = None
        if self._options.channels and not server.kind.couchbase:
            _notice(f"{server.kind.name} has no channels, so changes_feed.channels is ignored.")

    def catch_up(self, *, settled: bool = True, one_page: bool = False) -> Iterator[Page]:
        """Read to the end. `settled` also waits for writes that the feed does not show yet.

        With `one_page` it stops after a full one, and may be called again.
        """
        if self._server.kind is SYNC_GATEWAY:
            ended = yield from self._page_through_gateway(settled=settled, one_page=one_page)
        else:
            ended = yield from self._page_through(one_page=one_page)
        if ended:
            yield Page([], self._checkpoint, 0, caught_up=True, warnings=self._channels.warnings())

    def follow(self) -> Iterator[Page]:
        mode, size = self._live_mode(), self._options.page_size
        yield from self.catch_up()
        request_mode = "normal" if mode == "websocket" else mode
        paged = request_mode in ("normal", "longpoll")
        with closing(self._occasions(mode)) as occasions:
            for _ in occasions:
                answer = yield from self._request(request_mode, size if paged else 0, live=True)
                if answer.pending or answer.jump or (paged and answer.rows >= size):
                    yield from self.catch_up(settled=False)
                elif mode == request_mode != "normal" and not answer.moved_checkpoint:
                    self._cancel.wait(_EMPTY_ANSWER_PAUSE)

    def _occasions(self, mode: str) -> Generator[None, None, None]:
        """Yields whenever it is time for the next live request."""
        if mode == "websocket":
            yield from wake_ups(self._server, self._since())
        while True:
            if mode == "normal":
                self._cancel.wait(self._options.poll_interval_seconds)
            yield

    def _live_mode(self) -> str:
        wanted, kind = self._options.feed_type, self._server.kind
        # Two names for one thing.
        alike = ("sse", "eventsource") if wanted in ("sse", "eventsource") else (wanted,)
        for mode in alike:
            if mode in kind.feeds:
                return mode
        _notice(f"{kind.name} has no {wanted} feed. Using a continuous one.")
        return "continuous"

    def _page_through(self, *, one_page: bool) -> Generator[Page, None, bool]:
        size, idle_pages = self._options.page_size, 0
        while True:
            answer = yield from self._request("normal", size)
            idle_pages = 0 if answer.rows and answer.moved_checkpoint else idle_pages + 1
            if idle_pages if answer.pending is None else answer.rows < size and not answer.pending:
                return True
            if one_page and not idle_pages and answer.rows >= size:
                return False
            if idle_pages > 2:
                self._cancel.wait(_EMPTY_ANSWER_PAUSE)

    def _page_through_gateway(
        self, *, settled: bool, one_page: bool
    ) -> Generator[Page, None, bool]:
        size, short_pages, unconfirmed = self._options.page_size, 0, None
        while short_pages < _SHORT_PAGES_AT_THE_END or unconfirmed:
            answer = yield from self._request("normal", size, settled=settled and short_pages == 1)
            jump, full = answer.jump, answer.rows >= size
            if one_page and full and not jump:
                return False
            short_pages = 0 if full else short_pages + 1
            # Revocations that jump ahead move no checkpoint, so one page must hold them all.
            size = (size * 2 if full else size) if jump else self._options.page_size
            if jump and not full and jump.trigger == unconfirmed:
                # Nothing follows them, and a second answer has said the same.
                self._checkpoint, jump = str(jump.past_trigger()), None
            unconfirmed = jump.trigger if jump and not full else None
        return True

    def _request(
        self, mode: str, limit: int, *, live: bool = False, settled: bool = False
    ) -> Generator[Page, None, _Answer]:
        """Yields the pages of one response. A `limit` of 0 is none."""
        self._check_cancelled()
        yield from self._check_identity(live=live)
        server, before, since = self._server, self._checkpoint, self._since()
        query = {"since": since, **channel_filter(server.channels)}
        query |= {"limit": str(limit)} if limit else {}
        if mode == "normal" and not live and server.kind is COUCHDB:
            query["seq_interval"] = str(_ROWS_PER_SEQUENCE)
        selects = bool(self._options.selector)
        query |= {"include_docs": "true"} if self._options.include_docs and not selects else {}
        query |= {"revocations": "true"} if server.kind.couchbase else {}
        answer = _Answer(expected=None if live else self._most_changes_left(since))
        on_chunk = self._check_cancelled if mode == "normal" else self._check_waiting
        try:
            groups = request_rows(server, mode, query, on_chunk, settled=settled)
            if selects:
                groups = self._selecting(groups, since, whole=bool(limit), live=live)
            for rows in groups:
                if not limit and (jump := self._first_jump(rows)):
                    # The server itself would go on from there. Paging reads these rows again.
                    return _Answer(jump=jump)
                yield self._page(rows, answer, live=live)
        except _WatchIsDue:
            yield Page([], caught_up=True, warnings=self._channels.warnings())
        except Rejected as error:
            raise self._explained(error, since) from None
        answer.moved_checkpoint, self._pending = self._checkpoint != before, answer.pending
        self._advancing = bool(answer.rows) and answer.moved_checkpoint
        if server.kind is COUCHDB and _fell(before, self._checkpoint):
            log.warning(
                "The feed of %s went back, as it does when another replica answers. Changes come "
                "again, and may be older ones until that replica has caught up.",
                server.url,
            )
        return answer

    def _selecting(
        self, groups: Iterator[list[Row]], since: str, *, whole: bool, live: bool
    ) -> Iterator[list[Row]]:
        """Each group costs a request for what matches, so those of a page are joined."""
        if live and self._selection:
            # From the feed's own sequence, so that the same replicas answer both.
            self._selection.close()
            self._selection = None
        self._selection = self._selection or Selection(self._server, since)
        for rows in [[row for group in groups for row in group]] if whole else groups:
            if any(row.is_document and not row.deleted for row in rows):
                self._selection.read_on(self._check_cancelled)
            yield from (
                rows[at : at + _SELECTED_AT_ONCE] for at in range(0, len(rows), _SELECTED_AT_ONCE)
            )

    def _page(self, rows: Sequence[Row], answer: _Answer, *, live: bool) -> Page:
        changes = self._selection.changes(rows) if self._selection else resolve(rows, self._server)
        self._channels.notice(rows)
        answer.rows += len(rows) - (rows[-1].id is None)
        answer.pending = rows[-1].pending
        marks = (row.last_seq if row.seq is None else row.seq for row in reversed(rows))
        if reached := sequence_text(next((mark for mark in marks if mark is not None), None)):
            answer.jump = self._jump(reached)
            self._checkpoint = reached = str(answer.jump.held_back()) if answer.jump else reached
        caught_up = live and not (answer.pending or answer.jump)
        warnings = self._channels.warnings() if caught_up else {}
        pending = answer.pending
        if pending is None and answer.expected is not None:
            pending = max(0, answer.expected - answer.rows)
        return Page(changes, reached, pending, caught_up, warnings=warnings)

    def _most_changes_left(self, since: str) -> int | None:
        said = self._identity.information
        latest, reached = write_count(said.get("update_seq")), write_count(since)
        if self._server.kind.couchbase or latest is None or reached is None:
            return None
        documents = said.get("doc_count", latest) + said.get("doc_del_count", 0)
        bounds = (latest - reached, documents, self._pending or documents)
        return int(max(0, min(bounds)))

    def _check_identity(self, *, live: bool) -> Iterator[Page]:
        known = self._identity.text
        skip = self._advancing and self._server.kind is SYNC_GATEWAY
        warning = self._identity.check(None if skip else self._checkpoint)
        if warning or self._identity.text != known:
            warnings: dict[str, str | None] = {"restored": warning} if warning else {}
            yield Page([], identity=self._identity.text, caught_up=live, warnings=warnings)

    def _jump(self, sequence: object) -> GatewaySequence | None:
        parts = GatewaySequence.parse(sequence) if self._server.kind is SYNC_GATEWAY else None
        return parts if parts and parts.jumps_ahead else None

    def _first_jump(self, rows: Sequence[Row]) -> GatewaySequence | None:
        return next(filter(None, (self._jump(row.seq) for row in rows if row.revoked)), None)

    def _since(self) -> str:
        server, since = self._server, self._checkpoint or str(self._options.since) or "0"
        if since == "now" and (server.kind.couchbase or self._options.selector):
            if (latest := server.update_seq(server.information())) is None:
                raise UsageError(
                    f'{server.url} does not say where "now" is. Check the name of the collection, '
                    "or set changes_feed.since to a number."
                )
            return str(latest)
        # An earlier release may have stored such a checkpoint.
        return str(jump.held_back()) if (jump := self._jump(since)) else since

    def _explained(self, error: Rejected, since: str) -> RowcastError:
        if error.status == 404:
            self._server.information(expected=True)
        if error.status != 400:
            return error
        way_out = "Run `rowcast resync`" if self._checkpoint else "Check changes_feed.since"
        return UsageError(f"{error} It was asked for changes since {since[:40]}. {way_out}.")

    def _check_cancelled(self) -> None:
        if self._cancel.is_set():
            raise Cancelled

    def _check_waiting(self) -> None:
        self._check_cancelled()
        if self._channels.is_overdue():
            raise _WatchIsDue


def _fell(before: str | None, after: str | None) -> bool:
    return (write_count(after) or 0) < (write_count(before) or 0)


@cache
def _notice(message: str) -> None:
    """Said once, however often the feed reconnects."""
    log.warning(message)
