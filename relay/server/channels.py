"""Which documents are in the channels that a job follows, and which channels give none."""

import logging
import time
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from relay.pages import Page
from relay.parsing.rows import FeedRow
from relay.parsing.sequences import sequence_text, write_count
from relay.server.changes_request import changes_page, channel_filter
from relay.server.fetch import IDS_PER_REQUEST, all_docs, fetch
from relay.server.server import SYNC_GATEWAY, Server
from relay.settings import FeedOptions

log = logging.getLogger(__name__)

_PAGE_ROWS = 1000


class SequenceRange(NamedTuple):
    """A stretch of a feed, with both its ends."""

    first: int
    last: int


def active_pages(
    server: Server, channels: Sequence[str], since: str, limit: int = _PAGE_ROWS
) -> Iterator[tuple[list[FeedRow], str]]:
    """The feed of some channels, with the sequence after each page.

    Couchbase's servers leave out what was deleted or has left all those channels. Sync Gateway
    has been seen to let such a row through, so `is_current` must judge any that has `removed`.
    """
    query = {"active_only": "true", "limit": str(limit), **channel_filter(channels)}
    empty_pages = 0
    # Sync Gateway hides an internal error behind a short page, so one empty page is no proof.
    while empty_pages < 2:
        page = changes_page(server, {**query, "since": since}, settled=empty_pages == 1)
        *rows, closing_line = page
        reached = sequence_text(closing_line.last_seq) or since
        if rows and reached != since:
            empty_pages = 0
        else:
            empty_pages += 1
        since = reached
        yield [row for row in page if row.is_document], since


def is_current(row: FeedRow, server: Server, channels: Sequence[str]) -> bool:
    """Whether the document of an active page's row is still in one of the channels."""
    if not (row.removed and row.id):
        return True
    if not channels:
        return any(not change.deleted for change in fetch(server, [row.id]).values())
    others = [channel for channel in channels if channel not in row.removed]
    if not others:
        return False
    sequence = write_count(row.seq) or 1
    at_this_row = SequenceRange(sequence, sequence)
    return bool(_found_in_feed(server, others, {row.id}, at_this_row, limit=10))


def followed(
    server: Server, doc_ids: Collection[str], between: SequenceRange | None = None
) -> set[str]:
    """Those of the documents that are in a followed channel now.

    Without `_all_docs` the feed must be read, all of it unless `between` bounds their sequences.
    """
    if not server.channels or not doc_ids:
        return set(doc_ids)
    if server.kind is SYNC_GATEWAY:
        found = _listed_in_channels(server, doc_ids)
        if found is not None:
            return found
    return _found_in_feed(server, server.channels, set(doc_ids), between, limit=_PAGE_ROWS)


def _found_in_feed(
    server: Server,
    channels: Sequence[str],
    wanted: set[str],
    between: SequenceRange | None,
    limit: int,
) -> set[str]:
    found: set[str] = set()
    start = between.first - 1 if between else 0
    for rows, since in active_pages(server, channels, str(start), limit):
        for row in rows:
            if row.id and row.id in wanted and is_current(row, server, channels):
                found.add(row.id)
        if found == wanted:
            break
        if between and (write_count(since) or 0) > between.last:
            break
    return found


def _listed_in_channels(server: Server, doc_ids: Collection[str]) -> set[str] | None:
    """None if the server refuses `_all_docs`."""
    ids = list(doc_ids)
    found: set[str] = set()
    for start in range(0, len(ids), IDS_PER_REQUEST):
        rows = list(all_docs(server, {"channels": "true"}, ids[start : start + IDS_PER_REQUEST]))
        if not server.lists_documents:
            return None
        found |= {row.id for row in rows if row.id and in_followed_channel(row, server)}
    return found


def in_followed_channel(row: FeedRow, server: Server) -> bool:
    """For a row of `_all_docs?channels=true`."""
    if not server.channels:
        return True
    return row.value is not None and not set(row.value.channels).isdisjoint(server.channels)


def empty_channels(server: Server, channels: Sequence[str]) -> list[str]:
    """The channels in which the user can read nothing. The server reports no wrong name."""

    def is_empty(channel: str) -> bool:
        # One of the two rows may be the user's own.
        query = {"since": "0", "limit": "2", **channel_filter([channel])}
        return not any(row.is_document for row in changes_page(server, query))

    return [channel for channel in channels if is_empty(channel)]


def empty_channels_warning(empty: Sequence[str]) -> str:
    names = ", ".join(f'"{channel}"' for channel in empty)
    noun = "channels" if len(empty) > 1 else "channel"
    return (
        f"The user can read no document in the {noun} {names}. Check "
        "the spelling in changes_feed.channels, and that the user has been granted access. If "
        "access was taken away, `rowcast verify --repair` removes the rows that remain."
    )


def after_change_of_channels(before: Sequence[str], feed: FeedOptions) -> Page:
    """A checkpoint holds only for the channels that it was reached with. An empty list is all."""
    page = Page([])
    if not covers(before, feed.followed) and feed.since != "now":
        page.checkpoint = str(feed.since)
    if page.checkpoint:
        log.info("More channels are followed than before, so the feed is read again.")
    if not covers(feed.followed, before):
        page.warnings["fewer_channels"] = (
            "Some channels are no longer followed, and their documents' rows remain. "
            "`rowcast verify --repair` removes them and clears this warning."
        )
    return page


def covers(channels: Sequence[str], others: Sequence[str]) -> bool:
    """Whether following `channels` gives all that following `others` does."""
    if not channels:
        return True
    return bool(others) and set(others) <= set(channels)


class ChannelWatch:
    """Keeps the warning about empty channels current.

    It asks when rows may have changed that, and at an interval, since access can end with no row.
    """

    def __init__(self, server: Server) -> None:
        self._server = server
        self._empty: Sequence[str] = ()
        self._to_ask: Sequence[str] | None = server.channels
        self._interval = server.settings.intervals.channel_check
        self._asked_at = time.monotonic()

    def is_overdue(self) -> bool:
        return bool(self._server.channels) and time.monotonic() > self._asked_at + self._interval

    def notice(self, rows: Sequence[FeedRow]) -> None:
        if not self._server.channels:
            return
        # A revocation, or the row of a user or role, says that access has changed.
        if any(row.revoked or (row.id and not row.is_document) for row in rows):
            self._to_ask = self._server.channels
        elif self._empty and not self._to_ask and rows[0].id:
            self._to_ask = self._empty

    def warnings(self) -> dict[str, str | None]:
        """Empty if nothing has changed. None clears the warning."""
        if self.is_overdue():
            self._to_ask = self._server.channels
            self._asked_at = time.monotonic()
        if self._to_ask is None:
            return {}
        self._empty = empty_channels(self._server, self._to_ask)
        self._to_ask = None
        return {"channels": empty_channels_warning(self._empty) if self._empty else None}
