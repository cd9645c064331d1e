"""What each source holds now, for `verify`. It does not follow the feed as the relay does."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

from outbox.changes import Change
from outbox.common.errors import RowcastError, UsageError
from relay.files.reader import FileReader
from relay.interface import Listing
from relay.pages import removal, tombstone
from relay.parsing.sequences import sequence_text
from relay.server.changes_request import changes_page
from relay.server.channels import active_pages, followed, in_followed_channel, is_current
from relay.server.client import Unreachable
from relay.server.databases import by_database, database_names, named
from relay.server.fetch import IDS_PER_REQUEST, all_docs, fetch, lacks_body, listed_change
from relay.server.selector import matching_ids, matching_rows
from relay.server.server import EDGE_SERVER, SYNC_GATEWAY, NoDatabase, Server, is_replicated

_IDS_PER_URL = 10


class FileListing(Listing):
    """The documents of a file."""

    def __init__(self, reader: FileReader) -> None:
        super().__init__(read_by="file")
        self._reader = reader

    def documents(self, *, bodies: bool) -> Iterator[Change]:
        return self._reader.changes()

    def look_up(self, doc_ids: Sequence[str]) -> Iterable[Change]:
        wanted = set(doc_ids)
        latest = {each.doc_id: each for each in self._reader.changes() if each.doc_id in wanted}
        return latest.values()


class ServerListing(Listing):
    """The documents of one database, from `_all_docs`, or from `_changes` if that will not do."""

    def __init__(self, server: Server, information: dict[str, Any] | None = None) -> None:
        super().__init__(read_by="_all_docs")
        self._server = server
        self._retry = server.settings.retry
        self.replicated = is_replicated(information or self._retry.call(server.information))
        # Where to go on after an outage.
        self._start_key: str | None = None
        self._since = "0"

    def documents(self, *, bodies: bool) -> Iterator[Change]:
        server = self._server
        if server.settings.feed.selector:
            self.read_by = "selector"
            yield from self._read(self._from_selector, bodies=bodies)
            return
        # Edge Server's `_all_docs` does not say which channels a document is in.
        if not (server.kind is EDGE_SERVER and server.channels):
            yield from self._read(partial(self._from_all_docs, bodies=bodies), bodies=bodies)
            if server.lists_documents:
                return
        self.read_by = "_changes"
        yield from self._read(self._from_changes, bodies=bodies)

    def look_up(self, doc_ids: Sequence[str]) -> Iterator[Change]:
        """A document outside the followed channels is a removal."""
        server = self._server
        if server.settings.feed.selector:
            matching = self._retry.call(partial(matching_ids, server, doc_ids))
            for doc_id in sorted(set(doc_ids) - set(matching)):
                yield tombstone(doc_id, None)
            doc_ids = matching
        in_channels = self._retry.call(partial(followed, server, doc_ids))
        for start in range(0, len(doc_ids), IDS_PER_REQUEST):
            some = doc_ids[start : start + IDS_PER_REQUEST]
            found = self._retry.call(partial(fetch, server, some))
            # Only `ignore_remove` treats a deletion and a removal differently.
            if server.settings.ignore_remove:
                hidden = [doc_id for doc_id, change in found.items() if change.removed]
                found |= self._retry.call(partial(self._deleted_among, hidden))
            for doc_id, change in found.items():
                if change.deleted or doc_id in in_channels:
                    yield change
                else:
                    yield removal(doc_id, change.rev)

    def _read(self, read_on: Callable[[], Iterator[Change]], *, bodies: bool) -> Iterator[Change]:
        """Read through outages, and with `bodies` fetch those that are lacking."""
        changes = self._retry.resuming(read_on)
        while some := list(islice(changes, IDS_PER_REQUEST)):
            if bodies:
                yield from self._with_bodies(some)
            else:
                yield from some

    def _from_all_docs(self, *, bodies: bool) -> Iterator[Change]:
        server = self._server
        resumed_at = self._start_key
        query = {}
        if bodies and server.kind is not SYNC_GATEWAY:
            query["include_docs"] = "true"
        if server.channels:
            query["channels"] = "true"
        if resumed_at is not None:
            query["startkey"] = json.dumps(resumed_at)
        for row in all_docs(server, query):
            if row.is_document and row.id != resumed_at and in_followed_channel(row, server):
                change = listed_change(row, server)
                if change:
                    yield change
            self._start_key = row.id or self._start_key

    def _from_selector(self) -> Iterator[Change]:
        for rows in matching_rows(self._server, {"since": self._since}):
            for row in rows:
                if row.id and row.is_document:
                    yield Change(row.id, row.rev, row.deleted, None)
            self._since = sequence_text(rows[-1].seq) or self._since

    def _from_changes(self) -> Iterator[Change]:
        server = self._server
        for rows, since in active_pages(server, server.channels, self._since):
            for row in rows:
                if row.id is not None and is_current(row, server, server.channels):
                    yield Change(row.id, row.rev, row.deleted, None)
            self._since = since

    def _with_bodies(self, changes: Sequence[Change]) -> Iterator[Change]:
        lacking = [change.doc_id for change in changes if lacks_body(change)]
        fetched = self._retry.call(partial(fetch, self._server, lacking)) if lacking else {}
        for change in changes:
            if change.doc_id in fetched:
                yield fetched[change.doc_id]
            elif lacks_body(change):
                # It was listed and then could not be fetched, so it has just been purged.
                yield tombstone(change.doc_id, None)
            else:
                yield change

    def _deleted_among(self, doc_ids: Sequence[str]) -> dict[str, Change]:
        """Sync Gateway answers "forbidden" for a deleted document. Its feed tells them apart."""
        deleted = {}
        for start in range(0, len(doc_ids), _IDS_PER_URL):
            some = doc_ids[start : start + _IDS_PER_URL]
            query = {"filter": "_doc_ids", "doc_ids": json.dumps(some)}
            for row in changes_page(self._server, query):
                if row.id and row.deleted:
                    deleted[row.id] = tombstone(row.id, row.rev)
        return deleted


class ManyListings(Listing):
    """The documents of many databases. Nothing is known of those in `unreadable`."""

    def __init__(self, server: Server) -> None:
        super().__init__(read_by="_all_docs")
        self._server = server
        self._retry = server.settings.retry

    def documents(self, *, bodies: bool) -> Iterator[Change]:
        for name in self._retry.call(partial(database_names, self._server)):
            try:
                listing = self._listing_of(name)
                if listing:
                    yield from named(name, listing.documents(bodies=bodies))
            except (Unreachable, UsageError):
                raise
            except RowcastError as error:
                self.unreadable[name] = str(error)

    def look_up(self, doc_ids: Sequence[str]) -> Iterator[Change]:
        """A database that is gone, or that the job does not follow, has no documents."""
        for name, own_ids in by_database(doc_ids).items():
            if not self._server.client.settings.follows(name):
                continue
            listing = self._listing_of(name)
            if listing:
                yield from named(name, listing.look_up(own_ids))

    def _listing_of(self, name: str) -> ServerListing | None:
        database = self._server.at(name)
        information = self._retry.call(partial(_information_unless_gone, database))
        if information is None:
            return None
        self.replicated |= is_replicated(information)
        return ServerListing(database, information)


def _information_unless_gone(database: Server) -> dict[str, Any] | None:
    try:
        return database.information()
    except NoDatabase:
        return None
