"""One way to read either kind of source."""

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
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
    already_read: Sequence[Page] = (),
) -> Iterator[Page]:
    """The source's changes up to now, and with `follow` those still to come.

    Many databases start at their `positions`, and the large ones pause while `is_congested`.
    The pages that are `already_read` come first, and the feed goes on from where they end.
    """
    for page in already_read:
        checkpoint, identity = page.checkpoint or checkpoint, page.identity or identity
        # The source may have moved on since.
        yield replace(page, caught_up=False)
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
    for page in _list_pages(settings, bodies=bodies, since=since, positions=positions):
        yield from page.changes


def first_pages(settings: RelaySettings, documents: int, most_bytes: int) -> list[Page]:
    """The start of one database's feed, with more than that many documents if those fit.

    A relay that begins at the start can store these pages, instead of reading them again.
    """
    starts_at_zero = str(settings.feed.since) in ("", "0")
    if isinstance(settings.source, Path) or settings.many_databases or not starts_at_zero:
        return []
    pages = []
    with closing(_list_pages(settings, bodies=True)) as feed:
        for page in feed:
            pages.append(page)
            documents -= sum([not change.deleted for change in page.changes])
            most_bytes -= page.weight
            # Only the empty page at the end of a response has a checkpoint for all of its rows.
            if most_bytes < 0 or (documents < 0 and not page.changes):
                break
    return pages


def _list_pages(
    settings: RelaySettings,
    *,
    bodies: bool,
    since: str | None = None,
    positions: Positions | None = None,
) -> Generator[Page, None, None]:
    feed = replace(
        settings.feed, since=since or "0", include_docs=bodies and settings.feed.include_docs
    )
    checkpoint, identity, reached = None, None, dict(positions or {})

    def read_on() -> Iterator[Page]:
        nonlocal checkpoint, identity
        for page in read_source(
            replace(settings, feed=feed, fetch_bodies=bodies),
            checkpoint=checkpoint,
            identity=identity,
            positions=reached,
        ):
            # Yielding resets the count of retries, so a page with no news is left out.
            is_news = page.identity or page.checkpoint not in (None, checkpoint)
            if page.changes or page.caught_up or is_news:
                yield page
            checkpoint, identity = page.checkpoint or checkpoint, page.identity or identity
            reached.update(page.positions)

    yield from settings.retry.resuming(read_on)
