"""Picks the winning revision where a file has several entries for one document."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

from outbox.changes import Change
from outbox.ids import escape_key
from relay.parsing.rows import Heading

_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    CREATE TABLE best (doc_id TEXT PRIMARY KEY, live, generation, digest, ancestors) WITHOUT ROWID"""


class Leaf(NamedTuple):
    """A revision. The first three fields order leaves as CouchDB does: the greatest wins."""

    live: bool
    generation: int
    digest: str
    # The revisions that it descends from, between spaces. None if the file does not say.
    ancestors: str | None

    @classmethod
    def of(cls, heading: Heading, *, listed: bool) -> "Leaf | None":
        """`listed` is true in an array, whose entries are all taken for leaves."""
        generation, _, digest = (heading.rev or "").partition("-")
        if not (generation.isascii() and generation.isdecimal() and len(generation) < 18):
            return None
        ancestors = " " if listed else None
        if history := heading.revisions:
            earlier = (f"{history.start - back}-{id_}" for back, id_ in enumerate(history.ids))
            ancestors = escape_key(f" {' '.join(earlier)} ")
        return cls(not heading.deleted, int(generation), escape_key(digest), ancestors)

    def descends_from(self, other: "Leaf") -> bool:
        return f" {other.generation}-{other.digest} " in (self.ancestors or "")

    def replaces(self, earlier: "Leaf") -> bool:
        """Whether this entry, which comes later in the file, is the one to keep."""
        # Lines may be a log, in which a deletion follows the revision that it deletes.
        follows = self.ancestors is None and self.generation > earlier.generation
        if follows or self.descends_from(earlier):
            return True
        return not earlier.descends_from(self) and self[:3] >= earlier[:3]


def winners(entries: Iterable[tuple[Change, Leaf | None]]) -> Iterator[Change]:
    """Leave out each entry that loses to an earlier one, or to the very next.

    An entry with no leaf replaces whatever came before it.
    """
    held: Change | None = None
    # On disk, so that memory does not grow with the file. With no name, SQLite deletes it itself.
    with closing(sqlite3.connect("", check_same_thread=False)) as notes:
        notes.executescript(_SCHEMA)
        for change, leaf in entries:
            if leaf and not _note_if_best(notes, escape_key(change.doc_id), leaf):
                continue
            if held and not (leaf and held.doc_id == change.doc_id):
                yield held
            held = change
    if held:
        yield held


def _note_if_best(notes: sqlite3.Connection, doc_id: str, leaf: Leaf) -> bool:
    # A live leaf outranks its ancestors anyway, so only a deleted one's need keeping.
    row = (doc_id, *leaf[:3], None if leaf.live else leaf.ancestors)
    if notes.execute("INSERT OR IGNORE INTO best VALUES (?, ?, ?, ?, ?)", row).rowcount:
        return True
    (_, *earlier) = notes.execute("SELECT * FROM best WHERE doc_id = ?", [doc_id]).fetchone()
    if wins := leaf.replaces(Leaf(*earlier)):
        notes.execute("REPLACE INTO best VALUES (?, ?, ?, ?, ?)", row)
    return wins
