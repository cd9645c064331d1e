"""What a source holds now, for `verify`. It does not follow the feed as the relay does."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from outbox.changes import Change
from outbox.common.errors import RowcastError, UsageError
from relay.files.reader import FileSource
from relay.pages import removal, tombstone
from relay.parsing.sequences import sequence_text
from relay.server.changes_request import changes_page
from relay.server.channels import active_pages, followed, in_followed_channel, is_current
from relay.server.client import Unreachable
from relay.server.databases import by_database, database_names, named
from relay.server.fetch import IDS_PER_REQUEST, all_docs, fetch, lacks_body, listed_change
from relay.server.selector import matching_ids, matching_rows
from relay.server.server import EDGE_SERVER, SYNC_GATEWAY, NoDatabase, Server, is_replicated
from relay.settings import RelaySettings


class FileListing:
    """The documents of a file."""

    read_by = "file"
    replicated = False

    def __init__(self, source: FileSource) -> None:
        self._source = source

    def documents(self, *, bodies: bool) -> Iterator[Change]:
        return self._source.changes()

    def look_up(self, doc_ids: Sequence[str]) -> Iterable[Change]:
        wanted = set(doc_ids)
        return {c.doc_id: c for c in self._source.changes() if c.doc_id in wanted}.values()


class ServerListing:
    """The documents of a server, from `_all_docs`, or from the feed if that will not do."""

    def __init__(self, server: Server, information: dict[str, Any] | None = None) -> None:
        self._server = server
        self._retry = server.settings.retry
        self.read_by = "_all_docs"
        self.replicated = is_replicated(information or self._retry.call(server.information))
        # Where to go on after an outage.
        self._start_key: str | None = None
        self._since = "0"

    def documents(self, *, bodies: bool) -> Iterator[Change]:
        """Every document that the job should have. One may come twice, and then the later counts."""
        server = self._server
        if server.settings.feed.selector:
            self.read_by = "selector"
            yield from self._completed(self._retry.resuming(self._from_selector), bodies=bodies)
            return
        # Edge Server's listing does not say which channels a document is in.
        by_listing = not (server.kind is EDGE_SERVER and server.channels)
        if by_listing:
            read = partial(self._from_all_docs, bodies=bodies and server.kind is not SYNC_GATEWAY)
            yield from self._completed(self._retry.resuming(read), bodies=bodies)
        if not (by_listing and server.lists_documents):
            self.read_by = "_changes"
            yield from self._completed(self._retry.resuming(self._from_feed), bodies=bodies)

    def look_up(self, doc_ids: Sequence[str]) -> Iterator[Change]:
        """The current state of some documents. One outside the followed channels is a removal."""
        server = self._server
        if server.settings.feed.selector:
            matching = self._retry.call(partial(matching_ids, server, doc_ids))
            yield from (tombstone(doc_id, None) for doc_id in sorted({*doc_ids} - {*matching}))
            doc_ids = matching
        within = self._retry.call(partial(followed, server, doc_ids))
        for start in range(0, len(doc_ids), IDS_PER_REQUEST):
            some = doc_ids[start : start + IDS_PER_REQUEST]
            found = self._retry.call(partial(fetch, server, some))
            # Only `ignore_remove` treats a deletion and a removal differently.
            if server.settings.ignore_remove:
                hidden = [doc_id for doc_id, change in found.items() if change.removed]
                found |= self._retry.call(partial(self._deleted, hidden))
            for doc_id, change in found.items():
                yield change if change.deleted or doc_id in within else removal(doc_id, change.rev)

    def _from_all_docs(self, *, bodies: bool) -> Iterator[Change]:
        server = self._server
        query = {"include_docs": "true"} if bodies else {}
        query |= {"channels": "true"} if server.channels else {}
        query |= {} if self._start_key is None else {"startkey": json.dumps(self._start_key)}
        resumed_at = self._start_key
        for row in all_docs(server, query):
            wanted = row.is_document and row.id != resumed_at and in_followed_channel(row, server)
            if wanted and (change := listed_change(row, server)):
                yield change
            self._start_key = row.id or self._start_key

    def _from_selector(self) -> Iterator[Change]:
        for rows in matching_rows(self._server, {"since": self._since}):
            yield from (
                Change(r.id, r.rev, r.deleted, None) for r in rows if r.id and r.is_document
            )
            self._since = sequence_text(rows[-1].seq) or self._since

    def _from_feed(self) -> Iterator[Change]:
        server = self._server
        for rows, since in active_pages(server, server.channels, self._since):
            for row in rows:
                if row.id is not None and is_current(row, server, server.channels):
                    yield Change(row.id, row.rev, row.deleted, None)
            self._since = since

    def _completed(self, changes: Iterator[Change], *, bodies: bool) -> Iterator[Change]:
        """With `bodies`, fetch those that are lacking."""
        while some := list(islice(changes, IDS_PER_REQUEST)):
            lacking = [change.doc_id for change in some if lacks_body(change)] if bodies else []
            found = self._retry.call(partial(fetch, self._server, lacking)) if lacking else {}
            for change in some:
                # One that was listed and then could not be fetched has just been purged.
                gone = bodies and lacks_body(change)
                yield found.get(change.doc_id, tombstone(change.doc_id, None) if gone else change)

    def _deleted(self, doc_ids: Sequence[str]) -> dict[str, Change]:
        """Sync Gateway answers "forbidden" for a deleted document. Its feed tells them apart."""
        deleted = {}
        # A few at a time, as they go into the URL.
        for start in range(0, len(doc_ids), 10):
            query = {"filter": "_doc_ids", "doc_ids": json.dumps(doc_ids[start : start + 10])}
            for row in changes_page(self._server, query):
                if row.id and row.deleted:
                    deleted[row.id] = tombstone(row.id, row.rev)
        return deleted


class ManyListings:
    """The documents of many databases. Nothing is known of those in `unreadable`."""

    read_by = "_all_docs"
    replicated = False

    def __init__(self, server: Server) -> None:
        self._server = server
        self.unreadable: dict[str, str] = {}

    def documents(self, *, bodies: bool) -> Iterator[Change]:
        for name in self._server.settings.retry.call(partial(database_names, self._server)):
            try:
                yield from (
                    named(name, listing.documents(bodies=bodies))
                    if (listing := self._of(name))
                    else ()
                )
            except (Unreachable, UsageError):
                raise
            except RowcastError as error:
                self.unreadable[name] = str(error)

    def look_up(self, doc_ids: Sequence[str]) -> Iterator[Change]:
        """A database that is gone, or that the job does not follow, has no documents."""
        for name, own_ids in by_database(doc_ids).items():
            if self._server.client.settings.follows(name) and (listing := self._of(name)):
                yield from named(name, listing.look_up(own_ids))

    def _of(self, name: str) -> ServerListing | None:
        server = self._server.at(name)

        def information() -> dict[str, Any] | None:
            with suppress(NoDatabase):
                return server.information()
            return None

        if (found := server.settings.retry.call(information)) is None:
            return None
        self.replicated |= is_replicated(found)
        return ServerListing(server, found)


Listing = FileListing | ServerListing | ManyListings


@contextmanager
def open_listing(settings: RelaySettings) -> Iterator[Listing]:
    if isinstance(source := settings.source, Path):
        yield FileListing(FileSource(source, settings))
        return
    with settings.retry.call(partial(Server, source, settings)) as server:
        yield ManyListings(server) if settings.many_databases else ServerListing(server)
