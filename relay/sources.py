"""One way to read either kind of source."""

import threading
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from relay.feed import Feed
from relay.files import FileSource
from relay.pages import Page
from relay.servers import Server
from relay.settings import RelaySettings


def read_source(
    settings: RelaySettings,
    cancel: threading.Event | None = None,
    *,
    checkpoint: str | None = None,
    identity: str | None = None,
    follow: bool = False,
) -> Iterator[Page]:
    """The source's changes up to now, and with `follow` those still to come."""
    if isinstance(settings.source, Path):
        yield from FileSource(settings.source, settings).pages()
        return
    server = Server(settings.source, settings)
    with closing(server.client):
        feed = Feed(server, checkpoint, identity, cancel)
        yield from feed.follow() if follow else feed.catch_up()


def describe_source(settings: RelaySettings) -> str:
    """Read the first change, and say what gave it."""
    if isinstance(settings.source, Path):
        next(FileSource(settings.source, settings).pages())
        return f"{settings.source} can be read."
    server = Server(
        settings.source, replace(settings, feed=replace(settings.feed, throttle_feed=1))
    )
    with closing(server.client):
        # The first page only brings the database's identity.
        list(islice(Feed(server, None).catch_up(), 2))
    return f"{server.kind.name} at {server.url} gives its feed."
