"""Reads many databases as one feed, on a few threads, however many there are."""

import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from msgspec.structs import replace

from outbox.common.errors import Halt, Outage, RowcastError, UsageError
from outbox.databases import Position, Positions
from outbox.ids import replace_unstorable
from relay.feed.follow import Feed
from relay.feed.identity import is_unchanged
from relay.many.lookout import Lookout, Sweep, sweep
from relay.many.turns import Turns
from relay.pages import Page
from relay.server.client import Unreachable
from relay.server.databases import named
from relay.server.server import NoDatabase, Server

_READERS = 4
_CHANGES_PER_TURN = 1000
_WAIT_SECONDS, _CONGESTED_WAIT_SECONDS = 0.5, 0.05

# What a thread has found, as work for the main one, which alone keeps the state.
_Event = Callable[[], Page | None]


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
        self._server, self._follow = server, follow
        self._positions = {name: each._replace(lost=None) for name, each in positions.items()}
        self._turns = Turns(server.settings.retry, gives_up=not follow, is_congested=is_congested)
        self._events: queue.Queue[_Event] = queue.Queue(2 * _READERS)
        self._orders: queue.SimpleQueue[tuple[str, Feed] | None] = queue.SimpleQueue()
        self._stop = threading.Event()
        # The feeds of the databases that have more to read, and how much they say that is.
        self._feeds: dict[str, Feed] = {}
        self._pending: dict[str, int] = {}
        self._has_swept = False
        self._warnings: dict[str, str | None] = {}

    def pages(self, cancel: threading.Event) -> Iterator[Page]:
        try:
            self._start()
            was_caught_up = None
            while not cancel.is_set() and (self._follow or not was_caught_up):
                page = self._next_event()()
                caught_up = self._has_swept and not self._turns.behind
                if page or caught_up != was_caught_up:
                    page = page or Page([])
                    page.caught_up = was_caught_up = caught_up
                    page.pending = sum(self._pending.values())
                    page.is_complete = caught_up and not any(
                        p.error for p in self._positions.values()
                    )
                    yield page
        finally:
            self._stop.set()
            for _ in range(_READERS):
                self._orders.put(None)

    def _start(self) -> None:
        if self._follow:
            lookout = Lookout(self._server, self._stop)
            self._run(partial(self._swept, found) for found in lookout.sweeps())
            self._run(partial(self._turns.wake, name) for name in lookout.updates())
        else:
            self._events.put(partial(self._swept, sweep(self._server)))
        for _ in range(_READERS):
            self._run(
                event for order in iter(self._orders.get, None) for event in self._read(*order)
            )

    def _run(self, events: Iterable[_Event]) -> None:
        def send(event: _Event) -> None:
            while not self._stop.is_set():
                with suppress(queue.Full):
                    return self._events.put(event, timeout=_WAIT_SECONDS)
            return None

        def run() -> None:
            try:
                for event in events:
                    send(event)
            except BaseException as error:
                send(partial(_raise, error))

        threading.Thread(target=run, name="databases", daemon=True).start()

    def _next_event(self) -> _Event:
        while len(self._turns.running) < _READERS and (name := self._turns.next()):
            self._orders.put((name, self._feeds.get(name) or self._new_feed(name)))
        patience = _CONGESTED_WAIT_SECONDS if self._feeds else _WAIT_SECONDS
        with suppress(queue.Empty):
            return self._events.get(timeout=self._turns.seconds_to_wait(patience))
        return lambda: None

    def _new_feed(self, name: str) -> Feed:
        server, position = self._server.at(name), self._positions.get(name, Position())
        options = server.settings.feed
        options = replace(options, throttle_feed=min(options.page_size, _CHANGES_PER_TURN))
        server.settings = replace(server.settings, feed=options)
        self._feeds[name] = Feed(server, position.checkpoint, position.identity, self._stop)
        return self._feeds[name]

    def _read(self, name: str, feed: Feed) -> Iterator[_Event]:
        """One turn, on a reader's thread."""
        try:
            has_more = True
            for page in feed.catch_up(settled=name in self._turns.behind, one_page=True):
                has_more = not page.caught_up
                yield partial(self._got, name, page)
            yield partial(self._ended, name, has_more=has_more)
        except (Unreachable, UsageError):
            raise
        except RowcastError as error:
            yield partial(self._failed, name, error)

    def _swept(self, found: Sweep) -> Page | None:
        for name, information in found.items():
            position = self._positions.get(name, Position())
            if position.error or not _is_current(position, information):
                self._turns.add(name, is_behind=not self._has_swept)
        self._has_swept, page = True, Page([])
        # It may have been created since the list was made, so the database itself must say.
        for name, position in self._positions.items():
            if name not in found and position != Position():
                if self._server.client.settings.follows(name):
                    self._turns.add(name, is_behind=not self._follow)
                else:
                    page.positions[name] = Position(lost="gone" if position.checkpoint else None)
        self._positions |= dict.fromkeys(page.positions, Position())
        return page if page.positions else None

    def _got(self, name: str, page: Page) -> Page | None:
        before = self._positions.get(name, Position())
        after = Position(page.checkpoint or before.checkpoint, page.identity or before.identity)
        after = after._replace(error=None if page.checkpoint or page.caught_up else before.error)
        if page.pending is not None:
            self._pending[name] = page.pending
        warnings = {
            f"{topic}:{name}": text and f"{name}: {text}" for topic, text in page.warnings.items()
        }
        warnings = {
            topic: text for topic, text in warnings.items() if self._warnings.get(topic, "") != text
        }
        # Thousands of CouchDB databases would each withdraw a warning that none can have.
        warnings = warnings if self._server.kind.couchbase else {}
        self._warnings |= warnings
        if after == before and not (page.changes or warnings):
            return None
        self._positions[name] = after
        return Page(list(named(name, page.changes)), positions={name: after}, warnings=warnings)

    def _ended(self, name: str, *, has_more: bool) -> None:
        self._turns.end(name, has_more=has_more)
        if not has_more:
            del self._feeds[name]
            self._pending.pop(name, None)

    def _failed(self, name: str, error: RowcastError) -> Page | None:
        del self._feeds[name]
        self._pending.pop(name, None)
        before = self._positions.get(name, Position())
        after = before._replace(error=replace_unstorable(str(error))[0])
        is_named = name in self._server.client.settings.databases
        if isinstance(error, Halt):
            # It was replaced, so it is read from its start.
            self._turns.end(name, has_more=True)
            after = Position(lost="replaced")
        elif isinstance(error, NoDatabase):
            after = Position(error=after.error if is_named else None)
            after = after._replace(lost="gone" if before.checkpoint else None)
            self._turns.fail(name, may_pass=False)
            if not is_named:
                self._turns.forget(name)
        else:
            self._turns.fail(name, may_pass=isinstance(error, Outage))
        self._positions[name] = after._replace(lost=None)
        return Page([], positions={name: after}) if after != before else None


def _is_current(position: Position, information: dict[str, Any]) -> bool:
    return bool(information) and is_unchanged(information, position.checkpoint, position.identity)


def _raise(error: BaseException) -> None:
    raise error
