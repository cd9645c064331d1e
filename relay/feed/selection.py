"""Applies a selector to the feed.

CouchDB's filtered feed says nothing of a document that is deleted or stops matching. So the job
follows the whole feed, without bodies, and reads the filtered one beside it to learn what matches.
"""

import sqlite3
from collections.abc import Callable, Sequence

from outbox.changes import Change
from outbox.ids import escape_key
from relay.pages import tombstone
from relay.parsing.rows import Row
from relay.parsing.sequences import sequence_text
from relay.server.fetch import fetch
from relay.server.selector import matching_rows
from relay.server.server import Server

_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    CREATE TABLE matches (doc_id TEXT PRIMARY KEY, rev, reading) WITHOUT ROWID"""


class Selection:
    """The matching revisions since some sequence. They are on disk, as there may be millions."""

    def __init__(self, server: Server, since: str) -> None:
        self._server, self._since, self._readings = server, since, 0
        # With no name, SQLite uses a file that it deletes itself.
        self._notes = sqlite3.connect("", check_same_thread=False)
        self._notes.executescript(_SCHEMA)

    def close(self) -> None:
        self._notes.close()

    def changes(self, rows: Sequence[Row]) -> list[Change]:
        """For rows from before the last `read_on`. A document that does not match counts as deleted."""
        listed = [(row.id, row.rev, row.deleted) for row in rows if row.id and row.is_document]
        changes, wanted = [], {}
        for doc_id, rev, deleted in listed:
            query = "SELECT rev, reading FROM matches WHERE doc_id = ?"
            match, reading = self._notes.execute(query, [escape_key(doc_id)]).fetchone() or (
                None,
                0,
            )
            if not deleted and match == rev:
                wanted[doc_id] = rev
            # Otherwise a later revision matches, whose own row is still to come.
            elif deleted or reading != self._readings:
                changes.append(tombstone(doc_id, rev))
        found = fetch(self._server, list(wanted)) if self._server.settings.fetch_bodies else {}
        for doc_id, rev in wanted.items():
            change = (
                found.get(doc_id)
                if self._server.settings.fetch_bodies
                else Change(doc_id, rev, False, None)
            )
            if change and change.rev == rev:
                changes.append(change)
        return changes

    def read_on(self, on_chunk: Callable[[], None]) -> None:
        self._readings += 1
        for rows in matching_rows(self._server, {"since": self._since}, on_chunk):
            found = [(escape_key(row.id), row.rev, self._readings) for row in rows if row.id]
            self._notes.executemany("INSERT OR REPLACE INTO matches VALUES (?, ?, ?)", found)
            self._since = sequence_text(rows[-1].last_seq) or self._since
