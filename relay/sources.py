"""One way to read either kind of source."""

import threading
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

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
