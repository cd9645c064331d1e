"""Follows a `_changes` feed: page by page until caught up, then in the configured mode."""

import logging
import threading
from collections.abc import Generator, Iterator
from functools import cache, partial

from outbox.errors import Outage, RowcastError, UsageError
from relay.client import Rejected
from relay.fetch import fetch
from relay.modes import request_rows
from relay.pages import Page, to_changes
from relay.rows import sequence_text
from relay.servers import EDGE_SERVER, SYNC_GATEWAY, Server

log = logging.getLogger(__name__)

# Spares a server that answers a waiting request at once, with nothing.
_EMPTY_ANSWER_PAUSE = 0.25


class Cancelled(RowcastError):
    """Nobody wants the rest of the feed."""


class Feed:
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
        self._identity = identity
        self._cancel = cancel or threading.Event()
        if self._options.channels and server.kind not in (SYNC_GATEWAY, EDGE_SERVER):
            _notice(f"{server.kind.name} has no channels, so changes_feed.channels is ignored.")

    def catch_up(self) -> Iterator[Page]:
        empty_pages = 0
        while True:
            before = self._checkpoint
            count, pending = yield from self._request("normal", caught_up=False)
            empty_pages = 0 if count and self._checkpoint != before else empty_pages + 1
            if self._server.kind is SYNC_GATEWAY:
                # It hides an internal error behind a short page, so ask until it says nothing twice.
                if empty_pages == 2:
                    break
            elif (count < self._options.page_size and pending == 0) or (
                pending is None and empty_pages
            ):
                break
            if empty_pages > 2:
                self._cancel.wait(_EMPTY_ANSWER_PAUSE)
        yield Page([], self._checkpoint, 0, caught_up=True)

    def follow(self) -> Iterator[Page]:
        mode = self._live_mode()
        yield from self.catch_up()
        while True:
            if mode == "normal":
                self._cancel.wait(self._options.poll_interval_seconds)
                yield from self.catch_up()
                continue
            before = self._checkpoint
            count, pending = yield from self._request(mode, caught_up=True)
            if pending or (mode == "longpoll" and count >= self._options.page_size):
                yield from self.catch_up()
            elif not count or self._checkpoint == before:
                self._cancel.wait(_EMPTY_ANSWER_PAUSE)

    def _live_mode(self) -> str:
        wanted, kind = self._options.feed_type, self._server.kind
        # Two names for one thing.
        alike = ("sse", "eventsource") if wanted in ("sse", "eventsource") else (wanted,)
        for mode in alike:
            if mode in kind.feeds:
                return mode
        _notice(f"{kind.name} has no {wanted} feed. Using a continuous one.")
        return "continuous"

    def _request(
        self, mode: str, *, caught_up: bool
    ) -> Generator[Page, None, tuple[int, int | None]]:
        """Yields the pages of one response. Returns its number of rows, and of those pending."""
        self._check_cancelled()
        server = self._server
        identity = server.identify(self._identity, self._checkpoint)
        if identity != self._identity:
            self._identity = identity
            yield Page([], identity=identity, caught_up=caught_up)
        since = self._checkpoint or self._start()
        count, pending = 0, None
        try:
            for rows in request_rows(server, mode, since, self._check_cancelled):
                for row in rows:
                    if row.id is None and row.error:
                        raise Outage(
                            f"The feed of {server.url} broke off: {row.error} ({row.reason})."
                        )
                    if row.id is None and row.seq is not None:
                        raise Outage(f"The feed of {server.url} has a row with no id at {row.seq}.")
                if not rows:
                    continue
                changes = to_changes(rows, server.settings, partial(fetch, server))
                count += len(rows) - (rows[-1].id is None)
                pending = rows[-1].pending
                marks = (row.last_seq if row.seq is None else row.seq for row in reversed(rows))
                reached = sequence_text(next((m for m in marks if m is not None), None))
                self._checkpoint = reached or self._checkpoint
                yield Page(changes, reached, pending, caught_up and not pending)
        except Rejected as error:
            if error.status == 404:
                server.information(expected=True)
            if error.status != 400:
                raise
            way_out = "Run `rowcast resync`" if self._checkpoint else "Check changes_feed.since"
            raise UsageError(
                f"{error} It was asked for changes since {since[:40]}. {way_out}."
            ) from None
        return count, pending

    def _start(self) -> str:
        since = str(self._options.since) or "0"
        if since == "now" and self._server.kind in (SYNC_GATEWAY, EDGE_SERVER):
            return str(self._server.information().get("update_seq", 0))
        return since

    def _check_cancelled(self) -> None:
        if self._cancel.is_set():
            raise Cancelled


@cache
def _notice(message: str) -> None:
    """Said once, however often the feed reconnects."""
    log.warning(message)
