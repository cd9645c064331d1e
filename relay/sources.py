"""One way to read either kind of source."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from outbox.changes import Change
from outbox.errors import Outage
from relay.feed import Feed
from relay.fetch import fetch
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


def list_documents(
    settings: RelaySettings, *, bodies: bool, since: str | None = None
) -> Iterator[Change]:
    """The latest change of each document, from the start or from a checkpoint.

    It reads the feed and not `_all_docs`, which knows nothing of channels and may be switched off.
    """
    feed = replace(
        settings.feed, since=since or "0", include_docs=bodies and settings.feed.include_docs
    )
    checkpoint, retries = None, 0
    while True:
        try:
            for page in read_source(
                replace(settings, feed=feed, fetch_bodies=bodies), checkpoint=checkpoint
            ):
                yield from page.changes
                if page.checkpoint not in (None, checkpoint):
                    checkpoint, retries = page.checkpoint, 0
            return
        except Outage as outage:
            if retries >= settings.retry.max_retries:
                raise
            time.sleep(max(settings.retry.delay(retries), outage.retry_after))
            retries += 1


def fetch_documents(settings: RelaySettings, doc_ids: Sequence[str]) -> dict[str, Change]:
    """What the source has for these ids now."""
    if isinstance(settings.source, Path):
        wanted = set(doc_ids)
        return {
            c.doc_id: c
            for c in FileSource(settings.source, settings).changes()
            if c.doc_id in wanted
        }
    server = Server(settings.source, settings)
    with closing(server.client):
        return fetch(server, doc_ids)
