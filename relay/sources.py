"""One way to read either kind of source."""

import threading
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from outbox.changes import Change
from outbox.common.errors import RowcastError
from outbox.databases import Positions
from relay.feed.follow import Feed
from relay.files.reader import FileSource
from relay.many.follow import ManyFeeds
from relay.pages import Page
from relay.server.changes_request import changes_page
from relay.server.channels import empty_channels, empty_channels_warning
from relay.server.databases import database_names
from relay.server.server import SYNC_GATEWAY, Server
from relay.settings import RelaySettings

# A job may have thousands of databases, so `check` tries only the first.
_MOST_TRIED = 20


def read_source(
    settings: RelaySettings,
    cancel: threading.Event | None = None,
    *,
    checkpoint: str | None = None,
    identity: str | None = None,
    follow: bool = False,
    positions: Positions | None = None,
    is_congested: Callable[[], bool] = lambda: False,
    on_news: Callable[[], None] = lambda: None,
) -> Iterator[Page]:
    """The source's changes up to now, and with `follow` those still to come.

    Many databases start at their `positions`, and the large ones pause while `is_congested`.
    """
    if isinstance(settings.source, Path):
        yield from FileSource(settings.source, settings).pages()
        return
    with Server(settings.source, settings) as server:
        server.on_news = on_news
        if settings.many_databases:
            feeds = ManyFeeds(server, positions or {}, follow=follow, is_congested=is_congested)
            yield from feeds.pages(cancel or threading.Event())
            return
        feed = Feed(server, checkpoint, identity, cancel)
        yield from feed.follow() if follow else feed.catch_up()


def describe_source(settings: RelaySettings) -> str:
    """Read the first change, and say what gave it."""
    if isinstance(settings.source, Path):
        next(FileSource(settings.source, settings).pages())
        return f"{settings.source} can be read."
    one_row = replace(settings, feed=replace(settings.feed, throttle_feed=1))
    with Server(settings.source, one_row) as server:
        if settings.many_databases:
            names = database_names(server)
            errors = [_error_in(server.at(name)) for name in names[:_MOST_TRIED]]
            if errors and all(errors):
                raise RowcastError(f"No database can be read. {errors[0]}")
            return f"{server.kind.name} at {settings.source} has {len(names):,} to read."
        # The first page only brings the database's identity.
        list(islice(Feed(server, None).catch_up(), 2))
    return f"{server.kind.name} at {server.url} gives its feed."


def source_warnings(settings: RelaySettings) -> list[str]:
    """Reasons why a source that answers may still give nothing."""
    if isinstance(settings.source, Path):
        return []
    with Server(settings.source, settings) as server:
        if not settings.many_databases:
            return list(filter(None, [_why_empty(server)]))
        if not (names := database_names(server)):
            return ["No database fits the pattern yet."]
        tried = {name: server.at(name) for name in names[:_MOST_TRIED]}
        found = {name: _error_in(each) or _why_empty(each) for name, each in tried.items()}
        return [f"{name}: {text}" for name, text in found.items() if text]


def _why_empty(server: Server) -> str | None:
    if empty := empty_channels(server, server.channels):
        return empty_channels_warning(empty)
    if server.kind is SYNC_GATEWAY and not server.channels and empty_channels(server, ["*"]):
        return "The user can read no document. Check which channels it has been granted."
    return None


def _error_in(database: Server) -> str | None:
    try:
        changes_page(database, {"limit": "1"})
    except RowcastError as error:
        return str(error)
    return None


def list_documents(
    settings: RelaySettings,
    *,
    bodies: bool,
    since: str | None = None,
    positions: Positions | None = None,
) -> Iterator[Change]:
    """The feed's changes, from the start or from a checkpoint, through passing outages."""
    feed = replace(
        settings.feed, since=since or "0", include_docs=bodies and settings.feed.include_docs
    )
    checkpoint, reached = None, dict(positions or {})

    def read_on() -> Iterator[Page]:
        nonlocal checkpoint
        for page in read_source(
            replace(settings, feed=feed, fetch_bodies=bodies),
            checkpoint=checkpoint,
            positions=reached,
        ):
            if page.changes:
                yield page
            checkpoint = page.checkpoint or checkpoint
            reached.update(page.positions)

    for page in settings.retry.resuming(read_on):
        yield from page.changes
