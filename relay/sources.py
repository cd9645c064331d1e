"""One way to read either kind of source."""

import threading
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from outbox.changes import Change
from relay.feed.follow import Feed
from relay.files.reader import FileSource
from relay.pages import Page
from relay.server.channels import empty_channels, empty_channels_warning
from relay.server.server import SYNC_GATEWAY, Server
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
    with Server(settings.source, settings) as server:
        feed = Feed(server, checkpoint, identity, cancel)
        yield from feed.follow() if follow else feed.catch_up()


def describe_source(settings: RelaySettings) -> str:
    """Read the first change, and say what gave it."""
    if isinstance(settings.source, Path):
        next(FileSource(settings.source, settings).pages())
        return f"{settings.source} can be read."
    one_row = replace(settings, feed=replace(settings.feed, throttle_feed=1))
    with Server(settings.source, one_row) as server:
        # The first page only brings the database's identity.
        list(islice(Feed(server, None).catch_up(), 2))
    return f"{server.kind.name} at {server.url} gives its feed."


def source_warnings(settings: RelaySettings) -> list[str]:
    """Reasons why a source that answers may still give nothing."""
    if isinstance(settings.source, Path):
        return []
    with Server(settings.source, settings) as server:
        if empty := empty_channels(server, server.channels):
            return [empty_channels_warning(empty)]
        if server.kind is SYNC_GATEWAY and not server.channels and empty_channels(server, ["*"]):
            return ["The user can read no document. Check which channels it has been granted."]
    return []


def list_documents(
    settings: RelaySettings, *, bodies: bool, since: str | None = None
) -> Iterator[Change]:
    """The feed's changes, from the start or from a checkpoint, through passing outages."""
    feed = replace(
        settings.feed, since=since or "0", include_docs=bodies and settings.feed.include_docs
    )
    checkpoint = None

    def read_on() -> Iterator[Page]:
        nonlocal checkpoint
        for page in read_source(
            replace(settings, feed=feed, fetch_bodies=bodies), checkpoint=checkpoint
        ):
            if page.changes:
                yield page
            checkpoint = page.checkpoint or checkpoint

    for page in settings.retry.resuming(read_on):
        yield from page.changes
