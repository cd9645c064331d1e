"""Notices which of many databases have changed, with no connection to each."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from outbox.common.errors import Outage
from relay.parsing.json_stream import UNDECODABLE
from relay.server.changes_request import heartbeat
from relay.server.client import Rejected
from relay.server.databases import database_names, informations
from relay.server.server import COUCHDB, Server

# Opening thousands of databases is work for the server, so sweeps take at most a third of the time.
_PAUSE_PER_SWEEP = 2
_RECONNECT_SECONDS = 1.0

# What the server says of each database, as far as it is needed to tell that it has not changed.
Sweep = dict[str, dict[str, Any]]
_KEPT_FIELDS = ("update_seq", "instance_start_time")


def sweep(server: Server) -> Sweep:
    found = {}
    for name, information in informations(server, database_names(server)):
        found[name] = {key: information[key] for key in _KEPT_FIELDS if key in information}
    return found


class Lookout:
    """`sweeps` and `updates` each need a thread of their own, and end once the server is cancelled."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._cancel = server.cancel
        self._listing_interval = server.settings.intervals.database_listing
        # How far `_db_updates` has been read, and whether the last request to it was answered.
        self._since: str | None = None
        self._hears_updates = False
        # Asked before the first sweep, so that no write falls between the two.
        self._try_updates(lambda: None)

    def sweeps(self) -> Iterator[Sweep]:
        poll_interval = self._server.settings.feed.poll_interval_seconds
        while not self._cancel.is_set():
            started = time.monotonic()
            yield sweep(self._server)
            self._server.on_news()
            pause = max(poll_interval, _PAUSE_PER_SWEEP * (time.monotonic() - started))
            # `_db_updates` may lose an event, so even with it there is a sweep now and then.
            while not self._cancel.wait(pause) and self._hears_updates:
                if time.monotonic() > started + self._listing_interval:
                    break

    def updates(self) -> Iterator[str]:
        """The names of databases that were written, created or dropped."""
        while not self._cancel.is_set():
            yield from self._try_updates(self._on_chunk)
            if self._hears_updates:
                continue
            has_ever_answered = self._since is not None
            self._cancel.wait(_RECONNECT_SECONDS if has_ever_answered else self._listing_interval)

    def _try_updates(self, on_chunk: Callable[[], None]) -> list[str]:
        """A server that lacks the route, or refuses it, gives no names."""
        if self._server.kind is COUCHDB:
            with suppress(Rejected, Outage, KeyError, TypeError, *UNDECODABLE):
                return self._read_updates(on_chunk)
        self._hears_updates = False
        return []

    def _read_updates(self, on_chunk: Callable[[], None]) -> list[str]:
        server = self._server
        milliseconds, silence = heartbeat(server)
        query: dict[str, str | int] = {"since": self._since or "now"}
        if self._hears_updates:
            query |= {"feed": "longpoll", "heartbeat": milliseconds}
        answer = server.client.waiting_json(f"{server.url}/_db_updates", query, silence, on_chunk)
        names = dict.fromkeys(str(row["db_name"]) for row in answer["results"])
        self._since = str(answer["last_seq"])
        self._hears_updates = True
        return [name for name in names if server.client.settings.follows(name)]

    def _on_chunk(self) -> None:
        self._cancel.raise_if_set()
        self._server.on_news()
