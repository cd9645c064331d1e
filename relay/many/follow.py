"""Reads many databases as one feed, on a few threads, however many there are.

The thread that asks for the pages alone keeps the state. The others talk to the server, and send it
what they find as calls for it to make.
"""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from outbox.common.errors import Halt, Outage, RowcastError, UsageError
from outbox.databases import Position, Positions
from outbox.ids import replace_unstorable
from relay.cancellation import join_cancelled
from relay.feed.follow import Feed
from relay.many.lookout import Lookout, Sweep, sweep
from relay.many.turns import Turns
from relay.pages import Page
from relay.server.client import Unreachable
from relay.server.databases import named
from relay.server.identity import is_unchanged
from relay.server.server import NoDatabase, Server

_READERS = 4
_CHANGES_PER_TURN = 1000
_WAIT_SECONDS = 0.5
# While a database has more to read, it may be waiting only for congestion to end.
_BUSY_WAIT_SECONDS = 0.05

# What a thread has found, as a call that takes it into the state and may give a page.
_News = Callable[[], Page | None]


class _Turn(NamedTuple):
    """An order for a reader: read one page of this database."""

    name: str
    feed: Feed


class ManyFeeds:
    """Its pages have ids with their database in front, and `positions` in place of a checkpoint."""

    def __init__(
        self,
        server: Server,
        positions: Positions,
        *,
        follow: bool,
        is_congested: Callable[[], bool],
    ) -> None:
        self._server = server
        self._cancel = server.cancel
        self._follow = follow
        self._positions = {name: each._replace(lost=None) for name, each in positions.items()}
        self._turns = Turns(server.settings.retry, gives_up=not follow, is_congested=is_congested)
        self._threads: list[threading.Thread] = []
        self._news: queue.Queue[_News] = queue.Queue(2 * _READERS)
        # None tells a reader to end.
        self._orders: queue.SimpleQueue[_Turn | None] = queue.SimpleQueue()
        # The feeds of the databases that have more to read, and how much they say that is.
        self._feeds: dict[str, Feed] = {}
        self._pending: dict[str, int] = {}
        self._has_swept = False
        self._warnings: dict[str, str | None] = {}

    def pages(self) -> Iterator[Page]:
        """As it ends, it cancels the server's requests, and with those its own threads."""
        try:
            self._start_threads()
            yield from self._gather_pages()
        finally:
            self._end_threads()

    def _gather_pages(self) -> Iterator[Page]:
        was_caught_up = None
        while not self._cancel.is_set():
            self._hand_out_turns()
            page = self._take_news()
            caught_up = self._has_swept and not self._turns.behind
            if page is None and caught_up == was_caught_up:
                continue
            was_caught_up = caught_up
            page = page or Page([])
            page.caught_up = caught_up
            page.pending = sum(self._pending.values())
            page.is_complete = caught_up and not self._has_errors()
            yield page
            if caught_up and not self._follow:
                return

    def _has_errors(self) -> bool:
        return any(position.error for position in self._positions.values())

    def _hand_out_turns(self) -> None:
        while len(self._turns.running) < _READERS:
            name = self._turns.next()
            if not name:
                return
            if name not in self._feeds:
                self._feeds[name] = self._new_feed(name)
            self._orders.put(_Turn(name, self._feeds[name]))

    def _new_feed(self, name: str) -> Feed:
        database = self._server.at(name)
        options = database.settings.feed
        options = replace(options, throttle_feed=min(options.page_size, _CHANGES_PER_TURN))
        database.settings = replace(database.settings, feed=options)
        position = self._positions.get(name, Position())
        return Feed(database, position.checkpoint, position.identity)

    def _take_news(self) -> Page | None:
        patience = _BUSY_WAIT_SECONDS if self._feeds else _WAIT_SECONDS
        try:
            news = self._news.get(timeout=self._turns.seconds_to_wait(patience))
        except queue.Empty:
            return None
        return news()

    # The other threads.

    def _start_threads(self) -> None:
        if self._follow:
            lookout = Lookout(self._server)
            self._start_thread(partial(self._watch_sweeps, lookout))
            self._start_thread(partial(self._watch_updates, lookout))
        else:
            self._news.put(partial(self._on_sweep, sweep(self._server)))
        for _ in range(_READERS):
            self._start_thread(self._read_turns)

    def _start_thread(self, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                work()
            except BaseException as error:
                self._send(partial(_raise, error))

        thread = threading.Thread(target=run, name="databases", daemon=True)
        thread.start()
        self._threads.append(thread)

    def _end_threads(self) -> None:
        self._cancel.set()
        for _ in range(_READERS):
            self._orders.put(None)
        # Wakes those that wait to send.
        with suppress(queue.Empty):
            while True:
                self._news.get_nowait()
        join_cancelled(self._threads)
        if not any(thread.is_alive() for thread in self._threads):
            for feed in self._feeds.values():
                feed.close()

    def _send(self, news: _News) -> None:
        while not self._cancel.is_set():
            with suppress(queue.Full):
                self._news.put(news, timeout=_WAIT_SECONDS)
                return

    def _watch_sweeps(self, lookout: Lookout) -> None:
        for found in lookout.sweeps():
            self._send(partial(self._on_sweep, found))

    def _watch_updates(self, lookout: Lookout) -> None:
        for name in lookout.updates():
            self._send(partial(self._turns.wake, name))

    def _read_turns(self) -> None:
        while turn := self._orders.get():
            try:
                self._read_turn(turn)
            except (Unreachable, UsageError):
                # These are no fault of the one database.
                raise
            except RowcastError as error:
                self._send(partial(self._on_failure, turn.name, error))

    def _read_turn(self, turn: _Turn) -> None:
        has_more = True
        for page in turn.feed.catch_up(settled=turn.name in self._turns.behind, one_page=True):
            has_more = not page.caught_up
            self._send(partial(self._on_page, turn.name, page))
        self._send(partial(self._on_end_of_turn, turn.name, has_more=has_more))

    # Their news.

    def _on_sweep(self, found: Sweep) -> Page | None:
        for name, information in found.items():
            position = self._positions.get(name, Position())
            if position.error or not _is_current(position, information):
                self._turns.add(name, is_behind=not self._has_swept)
        self._has_swept = True

        no_longer_followed = {}
        for name, position in self._positions.items():
            if name in found or position == Position():
                continue
            if self._server.client.settings.follows(name):
                # It may have been created since the list was made, so the database itself must say.
                self._turns.add(name, is_behind=not self._follow)
            else:
                no_longer_followed[name] = _gone(position)
        if not no_longer_followed:
            return None
        for name in no_longer_followed:
            self._positions[name] = Position()
        return Page([], positions=no_longer_followed)

    def _on_page(self, name: str, page: Page) -> Page | None:
        before = self._positions.get(name, Position())
        was_read = page.checkpoint or page.caught_up
        after = Position(
            checkpoint=page.checkpoint or before.checkpoint,
            identity=page.identity or before.identity,
            error=None if was_read else before.error,
        )
        if page.pending is not None:
            self._pending[name] = page.pending
        warnings = self._new_warnings(name, page)
        if after == before and not (page.changes or warnings):
            return None
        self._positions[name] = after
        return Page(list(named(name, page.changes)), positions={name: after}, warnings=warnings)

    def _new_warnings(self, name: str, page: Page) -> dict[str, str | None]:
        # Thousands of CouchDB databases would each withdraw a warning that none can have.
        if not self._server.kind.couchbase:
            return {}
        new = {}
        for own_topic, own_text in page.warnings.items():
            topic = f"{own_topic}:{name}"
            text = f"{name}: {own_text}" if own_text else None
            if topic not in self._warnings or self._warnings[topic] != text:
                new[topic] = text
        self._warnings |= new
        return new

    def _on_end_of_turn(self, name: str, *, has_more: bool) -> None:
        self._turns.end(name, has_more=has_more)
        if not has_more:
            self._drop_feed(name)

    def _on_failure(self, name: str, error: RowcastError) -> Page | None:
        self._drop_feed(name)
        before = self._positions.get(name, Position())
        message, _ = replace_unstorable(str(error))
        if isinstance(error, Halt):
            # It was replaced, so it is read from its start.
            self._turns.end(name, has_more=True)
            after = Position(lost="replaced")
        elif isinstance(error, NoDatabase):
            self._turns.fail(name, may_pass=False)
            after = _gone(before)
            # It is an error only if the job names the database. One that fits a pattern may go.
            if name in self._server.client.settings.databases:
                after = after._replace(error=message)
            else:
                self._turns.forget(name)
        else:
            self._turns.fail(name, may_pass=isinstance(error, Outage))
            after = before._replace(error=message)
        self._positions[name] = after._replace(lost=None)
        if after == before:
            return None
        return Page([], positions={name: after})

    def _drop_feed(self, name: str) -> None:
        self._feeds.pop(name).close()
        self._pending.pop(name, None)


def _gone(before: Position) -> Position:
    """A database counts as lost only if something was read from it."""
    return Position(lost="gone") if before.checkpoint else Position()


def _is_current(position: Position, information: dict[str, Any]) -> bool:
    return bool(information) and is_unchanged(information, position.checkpoint, position.identity)


def _raise(error: BaseException) -> None:
    raise error
