"""Applies a selector to the feed.

CouchDB's filtered feed says nothing of a document that is deleted or stops matching. So the job
follows the whole feed, without bodies, and reads the filtered one beside it to learn what matches.
"""

import sqlite3
from collections.abc import Sequence

from outbox.changes import Change
from outbox.ids import escape_key
from relay.pages import tombstone
from relay.parsing.rows import FeedRow
from relay.parsing.sequences import sequence_text
from relay.server.fetch import fetch
from relay.server.selector import matching_rows
from relay.server.server import Server

_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    CREATE TABLE matches (doc_id TEXT PRIMARY KEY, rev, reading) WITHOUT ROWID"""
_FIND = "SELECT rev, reading FROM matches WHERE doc_id = ?"
_NO_MATCH = (None, 0)


class SelectorMatches:
    """The matching revisions since some sequence. They are on disk, as there may be millions."""

    def __init__(self, server: Server, since: str) -> None:
        self._server = server
        self._since = since
        # How often the filtered feed has been read. Each match notes the reading that brought it.
        self._readings = 0
        # With no name, SQLite uses a file that it deletes itself.
        self._notes = sqlite3.connect("", check_same_thread=False)
        self._notes.executescript(_SCHEMA)

    def close(self) -> None:
        self._notes.close()

    def read_on(self) -> None:
        """Note what the filtered feed has brought since the last reading."""
        self._readings += 1
        server = self._server
        for rows in matching_rows(server, {"since": self._since}, server.cancel.raise_if_set):
            found = [(escape_key(row.id), row.rev, self._readings) for row in rows if row.id]
            self._notes.executemany("INSERT OR REPLACE INTO matches VALUES (?, ?, ?)", found)
            self._since = sequence_text(rows[-1].last_seq) or self._since

    def changes(self, rows: Sequence[FeedRow]) -> list[Change]:
        """For rows from before the last `read_on`. A document that does not match counts as deleted."""
        tombstones = []
        matching: dict[str, str | None] = {}
        for row in rows:
            if not (row.id and row.is_document):
                continue
            rev = row.rev
            match = self._notes.execute(_FIND, [escape_key(row.id)]).fetchone()
            matching_rev, reading = match or _NO_MATCH
            if not row.deleted and matching_rev == rev:
                matching[row.id] = rev
            elif row.deleted or reading != self._readings:
                tombstones.append(tombstone(row.id, rev))
            # Otherwise a later revision matches, whose own row is still to come.
        return tombstones + self._fetched(matching)

    def _fetched(self, revs: dict[str, str | None]) -> list[Change]:
        """A document that has another revision by now is left out."""
        if not self._server.settings.fetch_bodies:
            return [Change(doc_id, rev, False, None) for doc_id, rev in revs.items()]
        found = fetch(self._server, list(revs))
        changes = []
        for doc_id, rev in revs.items():
            change = found.get(doc_id)
            if change and change.rev == rev:
                changes.append(change)
        return changes
