"""What each source holds now, for `verify`. It does not follow the feed as the relay does."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from outbox.changes import Change
from outbox.common.errors import Outage, RowcastError, UsageError
from outbox.databases import Position
from outbox.naming import BY_DATABASE_AND_ID
from outbox.requests import DOCUMENTS_PER_REQUEST
from relay.cancellation import Cancellation
from relay.files.reader import FileReader
from relay.interface import DocumentRange, Listing, ResumePoint
from relay.pages import tombstone
from relay.parsing.rows import FeedRow
from relay.parsing.sequences import sequence_text
from relay.ranges import RANGE_CHANGES, Listed, ListedBy, Place, in_ranges, spooled
from relay.server.channels import active_pages, in_followed_channel, is_current
from relay.server.client import Unreachable
from relay.server.databases import by_database, database_names, named
from relay.server.fetch import BATCH_BYTES, BatchSize, States, all_docs, lacks_body, listed_change
from relay.server.identity import why_another_database
from relay.server.look_up import LookUp
from relay.server.selector import matching_rows
from relay.server.server import EDGE_SERVER, NoDatabase, Server, is_replicated

# A page for each range would make a listing of ids take about twice as long.
_MOST_PAGE_ROWS = 5000

# Lists the documents after a place's key, or with None all.
_Reader = Callable[[str | None], Iterator[Listed]]


class FileListing(Listing):
    """The documents of a file."""

    def __init__(self, reader: FileReader, cancel: Cancellation | None = None) -> None:
        super().__init__(read_by="file")
        self._reader = reader
        self._cancel = cancel or Cancellation()

    def ranges(self, after: str | None = None, *, bodies: bool) -> Iterator[DocumentRange]:
        return in_ranges(Listed(change, None) for change in self._changes())

    def look_up(self, doc_ids: Sequence[str]) -> Iterator[Change]:
        """Only the last of an id counts. The file is read twice if those are too large to hold."""
        wanted = set(doc_ids)
        last_numbers: dict[str, int] = {}
        held: dict[int, Change] = {}
        size = 0
        for number, change in enumerate(self._changes()):
            if change.doc_id in wanted:
                last_numbers[change.doc_id] = number
                size += len(change.body or b"")
                if size <= BATCH_BYTES:
                    held[number] = change
        numbered = held.items() if size <= BATCH_BYTES else enumerate(self._changes())
        for number, change in numbered:
            if last_numbers.get(change.doc_id) == number:
                yield change

    def why_not_the_jobs(self, reached: ResumePoint, *, on_proof_only: bool = False) -> str | None:
        return None

    def _changes(self) -> Iterator[Change]:
        for change in self._reader.changes():
            self._cancel.raise_if_set()
            yield change


class ServerListing(Listing):
    """The documents of one database, from `_all_docs`, or from `_changes` if that will not do.

    Only CouchDB's `_all_docs` is read in pages. The other listings are read whole and without bodies
    into a spool, and the bodies are fetched as their ranges come up:

    - Sync Gateway does not pass `limit` on to its query, so a page costs it all that follows.
    - With a limit, a feed that has a selector can skip a change.
    - A busy feed has no end for a reader that takes its time.
    """

    def __init__(self, server: Server, information: dict[str, Any] | None = None) -> None:
        super().__init__(read_by="_all_docs")
        self._server = server
        self._look_up = LookUp(server)
        self.replicated = is_replicated(information or server.with_retries(server.information))

    def ranges(self, after: str | None = None, *, bodies: bool) -> Iterator[DocumentRange]:
        return in_ranges(self.listed(Place.parse(after), bodies=bodies))

    def look_up(self, doc_ids: Sequence[str]) -> Iterator[Change]:
        """A document outside the followed channels is a removal."""
        # Only `ignore_remove` treats a deletion and a removal differently.
        tell_deleted = self._server.settings.ignore_remove
        for states in self._look_up.as_followed(doc_ids, tell_deleted=tell_deleted):
            yield from (change for change in states.values() if change)

    def why_not_the_jobs(self, reached: ResumePoint, *, on_proof_only: bool = False) -> str | None:
        check = partial(
            why_another_database,
            self._server,
            reached.checkpoint,
            reached.identity,
            on_proof_only=on_proof_only,
        )
        return self._server.with_retries(check)

    def listed(self, after: Place | None, *, bodies: bool) -> Iterator[Listed]:
        listing = self._in_the_best_way(after, bodies=bodies)
        return self._with_bodies(listing) if bodies else listing

    def _in_the_best_way(self, after: Place | None, *, bodies: bool) -> Iterator[Listed]:
        server = self._server
        if server.settings.feed.selector:
            yield from spooled(self._read("selector", self._from_selector, after))
            return
        # Edge Server's `_all_docs` does not say which channels a document is in.
        lacks_channels = server.kind is EDGE_SERVER and server.channels
        began_with_changes = after is not None and after.listed_by == "_changes"
        if not (lacks_channels or began_with_changes):
            if server.kind.couchbase:
                yield from spooled(self._read("_all_docs", self._from_all_docs, after))
            else:
                in_pages = partial(self._from_pages_of_all_docs, bodies=bodies)
                yield from self._read("_all_docs", in_pages, after)
            if server.lists_documents:
                return
        yield from spooled(self._read("_changes", self._from_changes, after))

    def _read(self, listed_by: ListedBy, read: _Reader, after: Place | None) -> Iterator[Listed]:
        """Read through outages. A place in another kind of listing means nothing in this one."""
        self.read_by = listed_by
        if after and after.listed_by != listed_by:
            after = None

        def read_on() -> Iterator[Listed]:
            return read(after.key if after else None)

        for listed in self._server.settings.retry.resuming(read_on, self._server.cancel):
            after = listed.place
            yield listed

    def _from_all_docs(self, after_id: str | None) -> Iterator[Listed]:
        query = _starting_at(after_id)
        if self._server.channels:
            query["channels"] = "true"
        return self._documents_among(all_docs(self._server, query), after_id)

    def _from_pages_of_all_docs(self, after_id: str | None, *, bodies: bool) -> Iterator[Listed]:
        page_size = BatchSize(_MOST_PAGE_ROWS, first=RANGE_CHANGES)
        has_more = True
        while has_more:
            rows: list[FeedRow] = []
            try:
                has_more = self._read_page(rows, after_id, page_size, bodies=bodies)
            except Outage:
                yield from self._documents_among(rows, after_id)
                raise
            yield from self._documents_among(rows, after_id)
            if has_more:
                if rows[-1].id == after_id:
                    raise RowcastError(
                        f"The listing of {self._server.url} does not move on from {after_id!r}. "
                        "Check that a proxy in front of it passes on `startkey` and `limit`."
                    )
                after_id = rows[-1].id

    def _read_page(
        self, rows: list[FeedRow], after_id: str | None, page_size: BatchSize, *, bodies: bool
    ) -> bool:
        """Fill `rows`, which keeps what came before an outage. False if it was the last page."""
        # The row of `after_id` comes again. `skip` would lose another if that one has been deleted.
        limit = page_size.documents + 1
        query = _starting_at(after_id) | {"limit": str(limit)}
        if bodies:
            query["include_docs"] = "true"
        size = 0
        with closing(all_docs(self._server, query)) as response:
            for row in response:
                rows.append(row)
                if row.id != after_id:
                    size += len(row.doc)
                if size >= BATCH_BYTES and len(rows) < limit:
                    break
        page_size.learn(len([row for row in rows if row.id != after_id]), size)
        return len(rows) >= limit or size >= BATCH_BYTES

    def _documents_among(self, rows: Iterable[FeedRow], after_id: str | None) -> Iterator[Listed]:
        server = self._server
        for row in rows:
            if row.is_document and row.id != after_id and in_followed_channel(row, server):
                change = listed_change(row, server)
                if change:
                    yield Listed(change, Place("_all_docs", change.doc_id))

    def _from_selector(self, since: str | None) -> Iterator[Listed]:
        since = since or "0"
        for rows in matching_rows(self._server, {"since": since}):
            for row in rows:
                since = sequence_text(row.seq) or since
                if row.id and row.is_document:
                    change = Change(row.id, row.rev, row.deleted, None)
                    yield Listed(change, Place("selector", since))

    def _from_changes(self, since: str | None) -> Iterator[Listed]:
        server = self._server
        since = since or "0"
        for rows, end_of_page in active_pages(server, server.channels, since):
            for row in rows:
                since = sequence_text(row.seq) or since
                if row.id is not None and is_current(row, server, server.channels):
                    change = Change(row.id, row.rev, row.deleted, None)
                    yield Listed(change, Place("_changes", since))
            since = end_of_page

    def _with_bodies(self, listing: Iterator[Listed]) -> Iterator[Listed]:
        """Fetch the bodies that are lacking, many at once, and keep the order."""
        waiting: list[Listed] = []
        for listed in listing:
            if listed.change.body and not waiting:
                yield listed
                continue
            waiting.append(listed)
            if listed.change.body or len(waiting) == DOCUMENTS_PER_REQUEST:
                yield from self._completed(waiting)
                waiting = []
        yield from self._completed(waiting)

    def _completed(self, waiting: Sequence[Listed]) -> Iterator[Listed]:
        states: States = {}
        for index, (change, place) in enumerate(waiting):
            if not lacks_body(change):
                yield Listed(change, place)
                continue
            if change.doc_id not in states:
                rest = [each.change for each in waiting[index:]]
                lacking = [each.doc_id for each in rest if lacks_body(each)]
                states = self._look_up.first_batch(lacking)
            # One that was listed and then cannot be fetched has been purged since.
            yield Listed(states.pop(change.doc_id) or tombstone(change.doc_id, None), place)


def _starting_at(doc_id: str | None) -> dict[str, str]:
    return {} if doc_id is None else {"startkey": json.dumps(doc_id)}


class ManyListings(Listing):
    """The documents of many databases, in the order of their names."""

    def __init__(self, server: Server) -> None:
        super().__init__(read_by="_all_docs")
        self._server = server
        # Those that were read since the last `why_not_the_jobs`.
        self._unchecked: set[str] = set()

    def ranges(self, after: str | None = None, *, bodies: bool) -> Iterator[DocumentRange]:
        return in_ranges(self._listed(Place.parse(after), bodies=bodies))

    def look_up(self, doc_ids: Sequence[str]) -> Iterator[Change]:
        for name, own_ids in by_database(doc_ids).items():
            with self._noting_failure(name):
                is_followed = self._server.client.settings.follows(name)
                listing = self._listing_of(name) if is_followed else None
                if listing is None:
                    self.vanished.add(name)
                    continue
                yield from named(name, listing.look_up(own_ids))
                self._unchecked.add(name)

    def why_not_the_jobs(self, reached: ResumePoint, *, on_proof_only: bool = False) -> str | None:
        for name in sorted(self._unchecked - self.unreadable.keys()):
            self._unchecked.discard(name)
            database = self._server.at(name)
            position = reached.positions.get(name, Position())
            check = partial(
                why_another_database,
                database,
                position.checkpoint,
                position.identity,
                on_proof_only=on_proof_only,
            )
            with self._noting_failure(name):
                why_not = database.with_retries(check)
                if why_not:
                    self.unreadable[name] = self.not_the_jobs[name] = why_not
        return None

    def _listed(self, after: Place | None, *, bodies: bool) -> Iterator[Listed]:
        first_name = (after.database if after else None) or ""
        for name in self._server.with_retries(partial(database_names, self._server)):
            if name >= first_name:
                own_place = after if name == first_name else None
                with self._noting_failure(name):
                    yield from self._listed_in(name, own_place, bodies=bodies)

    def _listed_in(self, name: str, after: Place | None, *, bodies: bool) -> Iterator[Listed]:
        listing = self._listing_of(name)
        if listing is None:
            return
        prefix = BY_DATABASE_AND_ID.name("", name)
        for change, place in listing.listed(after, bodies=bodies):
            assert place
            self._unchecked.add(name)
            change.doc_id = prefix + change.doc_id
            yield Listed(change, Place(place.listed_by, place.key, name))
        # That it has nothing more is news from it too.
        self._unchecked.add(name)

    @contextmanager
    def _noting_failure(self, name: str) -> Iterator[None]:
        try:
            yield
        except (Unreachable, UsageError):
            # These are no fault of the one database.
            raise
        except RowcastError as error:
            self.unreadable[name] = str(error)

    def _listing_of(self, name: str) -> ServerListing | None:
        database = self._server.at(name)
        information = database.with_retries(partial(_information_unless_gone, database))
        if information is None:
            return None
        self._unchecked.add(name)
        self.replicated |= is_replicated(information)
        return ServerListing(database, information)


def _information_unless_gone(database: Server) -> dict[str, Any] | None:
    try:
        return database.information()
    except NoDatabase:
        return None
