"""The sources: a file, one database, or many databases. `interface.py` says what each method does."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path

from outbox.changes import Change
from outbox.common.errors import RowcastError
from relay.cancellation import Cancellation
from relay.feed.follow import Feed
from relay.fetchers import DatabaseFetcher, ManyFetcher
from relay.files.reader import FileReader
from relay.interface import Fetcher, Listing, ReadOptions, ResumePoint, Source
from relay.listing import FileListing, ManyListings, ServerListing
from relay.many.follow import ManyFeeds
from relay.pages import Page
from relay.server.changes_request import changes_page
from relay.server.channels import empty_channels, empty_channels_warning
from relay.server.databases import database_names
from relay.server.server import SYNC_GATEWAY, Server
from relay.settings import RelaySettings, ServerSettings

# A job may have thousands of databases, so `check` tries only the first.
_MOST_TRIED = 20


def source_for(settings: RelaySettings) -> Source:
    """The source that the settings name. Nothing is opened yet."""
    if isinstance(settings.source, Path):
        return OneFile(settings.source, settings)
    if settings.many_databases:
        return ManyDatabases(settings.source, settings)
    return OneDatabase(settings.source, settings)


class OneFile(Source):
    """JSON lines, a JSON array, an export, or a saved response of a server."""

    has_feed = False

    def __init__(self, path: Path, settings: RelaySettings) -> None:
        super().__init__(settings)
        self._path = path

    def pages(self, start: ResumePoint, options: ReadOptions) -> Iterator[Page]:
        return FileReader(self._path, self.settings).pages()

    @contextmanager
    def open_listing(self, cancel: Cancellation | None = None) -> Iterator[Listing]:
        yield FileListing(FileReader(self._path, self.settings), cancel)

    def describe(self) -> str:
        next(FileReader(self._path, self.settings).pages())
        return f"{self._path} can be read."

    def sample(self, documents: int, most_bytes: int, keep: list[Page]) -> Iterator[Change]:
        return FileReader(self._path, self.settings, need_ids=False).changes()


class _OnServer(Source):
    """What one database and many have in common."""

    has_feed = True

    def __init__(self, address: ServerSettings, settings: RelaySettings) -> None:
        super().__init__(settings)
        self._address = address

    def sample(self, documents: int, most_bytes: int, keep: list[Page]) -> Iterator[Change]:
        # One more than the sample shows whether there are more, with no second page.
        page_size = min(self.settings.feed.page_size, documents) + 1
        source = self.with_feed_options(throttle_feed=page_size)
        keep[:] = source.first_pages(documents, most_bytes)
        reached = ResumePoint()
        for page in keep:
            yield from page.changes
            reached.move_past(page)
        if not (keep and keep[-1].caught_up):
            yield from source.changes(bodies=True, since=reached.checkpoint)

    def _connect(self, cancel: Cancellation | None = None) -> Server:
        return Server(self._address, self.settings, cancel)

    def _connect_with_retries(self, cancel: Cancellation | None) -> Server:
        return self.settings.retry.call(partial(self._connect, cancel), cancel)


class OneDatabase(_OnServer):
    """A database of CouchDB, or a collection of Sync Gateway or Edge Server."""

    def pages(self, start: ResumePoint, options: ReadOptions) -> Iterator[Page]:
        with self._connect(options.cancel) as server:
            server.on_news = options.on_news
            with closing(Feed(server, start.checkpoint, start.identity)) as feed:
                if options.follow:
                    yield from feed.follow()
                else:
                    yield from feed.catch_up()

    @contextmanager
    def open_listing(self, cancel: Cancellation | None = None) -> Iterator[Listing]:
        with self._connect_with_retries(cancel) as server:
            yield ServerListing(server)

    @contextmanager
    def open_fetcher(self, cancel: Cancellation) -> Iterator[Fetcher]:
        with self._connect(cancel) as server:
            yield DatabaseFetcher(server)

    def describe(self) -> str:
        one_row = self.with_feed_options(throttle_feed=1)
        with one_row._connect() as server, closing(Feed(server, None)) as feed:
            # The first page only brings the database's identity.
            list(islice(feed.catch_up(), 2))
        return f"{server.kind.name} at {server.url} gives its feed."

    def warnings(self) -> list[str]:
        with self._connect() as server:
            warning = _why_empty(server)
        return [warning] if warning else []

    def first_pages(self, documents: int, most_bytes: int) -> list[Page]:
        if str(self.settings.feed.since) not in ("", "0"):
            return []
        pages = []
        with closing(self._pages_through_outages(bodies=True)) as feed:
            for page in feed:
                pages.append(page)
                documents -= len([change for change in page.changes if not change.deleted])
                most_bytes -= page.weight
                # Only the empty page at the end of a response has a checkpoint for all of its rows.
                if most_bytes < 0 or (documents < 0 and not page.changes):
                    break
        return pages


class ManyDatabases(_OnServer):
    """Databases of one server, given by names and patterns. Each id has its database in front."""

    has_positions = True

    def pages(self, start: ResumePoint, options: ReadOptions) -> Iterator[Page]:
        with self._connect(options.cancel) as server:
            server.on_news = options.on_news
            feeds = ManyFeeds(
                server, start.positions, follow=options.follow, is_congested=options.is_congested
            )
            yield from feeds.pages()

    @contextmanager
    def open_listing(self, cancel: Cancellation | None = None) -> Iterator[Listing]:
        with self._connect_with_retries(cancel) as server:
            yield ManyListings(server)

    @contextmanager
    def open_fetcher(self, cancel: Cancellation) -> Iterator[Fetcher]:
        with self._connect(cancel) as server:
            yield ManyFetcher(server)

    def describe(self) -> str:
        with self._connect() as server:
            names = database_names(server)
            errors = [_why_unreadable(server.at(name)) for name in names[:_MOST_TRIED]]
        if errors and all(errors):
            raise RowcastError(f"No database can be read. {errors[0]}")
        return f"{server.kind.name} at {self._address} has {len(names):,} to read."

    def warnings(self) -> list[str]:
        with self._connect() as server:
            names = database_names(server)
            if not names:
                return ["No database fits the pattern yet."]
            warnings = []
            for name in names[:_MOST_TRIED]:
                database = server.at(name)
                warning = _why_unreadable(database) or _why_empty(database)
                if warning:
                    warnings.append(f"{name}: {warning}")
        return warnings


def _why_empty(database: Server) -> str | None:
    empty = empty_channels(database, database.channels)
    if empty:
        return empty_channels_warning(empty)
    if database.kind is SYNC_GATEWAY and not database.channels and empty_channels(database, ["*"]):
        return "The user can read no document. Check which channels it has been granted."
    return None


def _why_unreadable(database: Server) -> str | None:
    try:
        changes_page(database, {"limit": "1"})
    except RowcastError as error:
        return str(error)
    return None
