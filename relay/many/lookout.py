"""Notices which of many databases have changed, with no connection to each."""

import threading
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

# `_db_updates` may lose an event, so all databases are looked at this often even with it.
_SWEEP_SECONDS = 60.0
# Opening thousands of databases is work for the server, so sweeps take at most a third of the time.
_PAUSE_PER_SWEEP = 2

# What the server says of each database, as far as it is needed to tell that it has not changed.
Sweep = dict[str, dict[str, Any]]


def sweep(server: Server) -> Sweep:
    keys = ("update_seq", "instance_start_time")
    found = informations(server, database_names(server))
    return {name: {key: info[key] for key in keys if key in info} for name, info in found}


class Lookout:
    """Its two methods each need a thread of their own."""

    def __init__(self, server: Server, stop: threading.Event) -> None:
        self._server, self._stop = server, stop
        self._since: str | None = None
        self._hears_updates = False
        # Asked before the first sweep, so that no write falls between the two.
        self._try_updates(lambda: None)

    def sweeps(self) -> Iterator[Sweep]:
        interval = self._server.settings.feed.poll_interval_seconds
        while not self._stop.is_set():
            started = time.monotonic()
            yield sweep(self._server)
            self._server.on_news()
            pause = max(interval, _PAUSE_PER_SWEEP * (time.monotonic() - started))
            while not self._stop.wait(pause) and self._hears_updates:
                if time.monotonic() > started + _SWEEP_SECONDS:
                    break

    def updates(self) -> Iterator[str]:
        """The names of databases that were written, created or dropped."""
        while not self._stop.is_set():
            yield from self._try_updates(self._on_chunk)
            if not self._hears_updates:
                self._stop.wait(_SWEEP_SECONDS if self._since is None else 1)

    def _try_updates(self, on_chunk: Callable[[], None]) -> list[str]:
        server, self._hears_updates = self._server, self._hears_updates and self._since is not None
        query: dict[str, str | int] = {"since": self._since or "now"}
        milliseconds, silence = heartbeat(server)
        if self._hears_updates:
            query |= {"feed": "longpoll", "heartbeat": milliseconds}
        if server.kind is COUCHDB:
            with suppress(Rejected, Outage, KeyError, TypeError, *UNDECODABLE):
                answer = server.client.waiting_json(
                    f"{server.url}/_db_updates", query, silence, on_chunk
                )
                names = [str(row["db_name"]) for row in answer["results"]]
                self._since, self._hears_updates = str(answer["last_seq"]), True
                return [
                    name for name in dict.fromkeys(names) if server.client.settings.follows(name)
                ]
        self._hears_updates = False
        return []

    def _on_chunk(self) -> None:
        if self._stop.is_set():
            raise Outage("Nobody is listening.")
        self._server.on_news()
