"""Follows a `_changes` feed: page by page until caught up, then in the configured mode.

This file decides what to ask for, and when. `cursor.py` turns each answer into pages, and
`../server/changes_request.py` makes the HTTP request.
"""

import logging
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import cache

from relay.feed.cursor import FeedAnswer, FeedCursor
from relay.feed.websocket import wake_ups
from relay.pages import Page
from relay.server.server import SYNC_GATEWAY, Server

log = logging.getLogger(__name__)

# Spares a server that answers at once, with nothing.
_EMPTY_ANSWER_PAUSE = 0.25
_IDLE_PAGES_BEFORE_A_PAUSE = 2
# Sync Gateway hides an internal error behind a short page, so one does not show the end.
_SHORT_PAGES_AT_THE_END = 3
# Two names for one thing.
_EVENT_STREAMS = ("sse", "eventsource")


class Feed:
    """Reads one database's changes from a checkpoint on, as pages for the outbox."""

    def __init__(self, server: Server, checkpoint: str | None, identity: str | None = None) -> None:
        self._server = server
        self._options = server.settings.feed
        self._cursor = FeedCursor(server, checkpoint, identity)
        if self._options.channels and not server.kind.couchbase:
            _warn_once(f"{server.kind.name} has no channels, so changes_feed.channels is ignored.")

    def close(self) -> None:
        self._cursor.close()

    def catch_up(self, *, settled: bool = True, one_page: bool = False) -> Iterator[Page]:
        """Read to the end. `settled` also waits for writes that the feed does not show yet.

        With `one_page` it stops after a full one, and may be called again.
        """
        if self._server.kind is SYNC_GATEWAY:
            reached_end = yield from self._page_through_gateway(settled=settled, one_page=one_page)
        else:
            reached_end = yield from self._page_through(one_page=one_page)
        if reached_end:
            yield self._cursor.caught_up_page()

    def follow(self) -> Iterator[Page]:
        """Catch up, and then give changes as they come, until cancelled."""
        mode = self._live_mode()
        yield from self.catch_up()
        if mode == "websocket":
            yield from self._follow_by_websocket()
        elif mode == "normal":
            yield from self._follow_by_polling()
        else:
            yield from self._follow_by_waiting(mode)

    # Catching up. Both return whether they reached the end.

    def _page_through(self, *, one_page: bool) -> Generator[Page, None, bool]:
        idle_pages = 0
        while True:
            answer = yield from self._cursor.request("normal", self._options.page_size)
            if _has_caught_up(answer):
                return True
            if answer.has_advanced:
                if one_page and answer.is_full:
                    return False
                idle_pages = 0
            else:
                idle_pages += 1
            if idle_pages > _IDLE_PAGES_BEFORE_A_PAUSE:
                self._server.cancel.wait(_EMPTY_ANSWER_PAUSE)

    def _page_through_gateway(
        self, *, settled: bool, one_page: bool
    ) -> Generator[Page, None, bool]:
        """Revocations that jump ahead move no checkpoint, so one page must hold them all."""
        limit = self._options.page_size
        short_pages = 0
        # That of the revocations on which the last page ended, if it was short.
        unconfirmed_trigger = None
        while short_pages < _SHORT_PAGES_AT_THE_END or unconfirmed_trigger:
            settles = settled and short_pages == 1
            answer = yield from self._cursor.request("normal", limit, settled=settles)
            if one_page and answer.is_full and not answer.jump:
                return False
            short_pages = 0 if answer.is_full else short_pages + 1

            if not answer.jump:
                limit = self._options.page_size
                unconfirmed_trigger = None
            elif answer.is_full:
                limit *= 2
                unconfirmed_trigger = None
            elif answer.jump.trigger == unconfirmed_trigger:
                # Nothing follows the revocations, and a second answer has said the same.
                self._cursor.move_past(answer.jump)
                unconfirmed_trigger = None
            else:
                unconfirmed_trigger = answer.jump.trigger
        return True

    # Following.

    def _live_mode(self) -> str:
        wanted = self._options.feed_type
        kind = self._server.kind
        names = _EVENT_STREAMS if wanted in _EVENT_STREAMS else (wanted,)
        for name in names:
            if name in kind.feeds:
                return name
        _warn_once(f"{kind.name} has no {wanted} feed. Using a continuous one.")
        return "continuous"

    def _follow_by_websocket(self) -> Iterator[Page]:
        with closing(wake_ups(self._server, self._cursor.since())) as messages:
            for _ in messages:
                yield from self._poll()

    def _follow_by_polling(self) -> Iterator[Page]:
        while True:
            self._server.cancel.wait(self._options.poll_interval_seconds)
            yield from self._poll()

    def _poll(self) -> Iterator[Page]:
        answer = yield from self._cursor.request("normal", self._options.page_size, at_end=True)
        if _has_fallen_behind(answer):
            yield from self.catch_up(settled=False)

    def _follow_by_waiting(self, mode: str) -> Iterator[Page]:
        """The server keeps each request open: until there is a change, or as a stream."""
        limit = self._options.page_size if mode == "longpoll" else None
        while True:
            answer = yield from self._cursor.request(mode, limit, at_end=True)
            if _has_fallen_behind(answer):
                yield from self.catch_up(settled=False)
            elif not answer.moved_checkpoint:
                self._server.cancel.wait(_EMPTY_ANSWER_PAUSE)


def _has_caught_up(answer: FeedAnswer) -> bool:
    if answer.pending is None:
        # The server does not say what is left, so only a page with no news shows the end.
        return not answer.has_advanced
    return answer.pending == 0 and not answer.is_full


def _has_fallen_behind(answer: FeedAnswer) -> bool:
    return bool(answer.pending or answer.jump or answer.is_full)


@cache
def _warn_once(message: str) -> None:
    """However often the feed reconnects."""
    log.warning(message)
