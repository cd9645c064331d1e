"""Picks the winning revision where a file has several revisions of one document."""

import logging
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

from outbox.changes import Change
from outbox.ids import escape_key
from relay.parsing.rows import Heading

log = logging.getLogger(__name__)

_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    CREATE TABLE leaves (doc_id TEXT, live, generation, digest, ancestors, number,
                         PRIMARY KEY (doc_id, number)) WITHOUT ROWID"""
_FIND = "SELECT number, live, generation, digest, ancestors FROM leaves WHERE doc_id = ?"


class Leaf(NamedTuple):
    """A revision at the end of a branch of its document's revision tree."""

    live: bool
    generation: int
    digest: str
    # The revisions that it descends from, between spaces. None if the file does not say.
    ancestors: str | None

    @classmethod
    def of(cls, heading: Heading, *, listed: bool) -> "Leaf | None":
        """`listed` is true in an array, whose elements are all taken for leaves."""
        generation, _, digest = (heading.rev or "").partition("-")
        if not (generation.isascii() and generation.isdecimal() and len(generation) < 18):
            return None
        ancestors = " " if listed else None
        ancestry = heading.revisions
        if ancestry:
            earlier = (f"{ancestry.start - back}-{id_}" for back, id_ in enumerate(ancestry.ids))
            ancestors = escape_key(f" {' '.join(earlier)} ")
        return cls(not heading.deleted, int(generation), escape_key(digest), ancestors)

    @property
    def rank(self) -> tuple[bool, int, str]:
        """Orders leaves as CouchDB does: the greatest wins."""
        return self.live, self.generation, self.digest

    def is_same_revision(self, other: "Leaf") -> bool:
        return self.generation == other.generation and self.digest == other.digest

    def descends_from(self, other: "Leaf") -> bool:
        if not self.ancestors or self.is_same_revision(other):
            return False
        return f" {other.generation}-{other.digest} " in self.ancestors

    def replaces(self, earlier: "Leaf") -> bool:
        """Whether `earlier` stops being a leaf, now that this one has come."""
        # Lines may be a log, in which a deletion follows the revision that it deletes.
        follows = self.ancestors is None and self.generation > earlier.generation
        return follows or self.is_same_revision(earlier) or self.descends_from(earlier)


# A change, and its place in the revision tree. One with none replaces whatever came before it.
ChangeWithLeaf = tuple[Change, Leaf | None]


def winners(read: Callable[[], Iterable[ChangeWithLeaf]]) -> Iterator[Change]:
    """The changes that win at their point in the file, so that each document's last is its winner.

    If a deletion makes an earlier change the winner again, the file is read once more for that.
    """
    # The latest winner is held back, so that it is not passed on if it loses to the very next.
    held: Change | None = None
    # For each document whose winner is an earlier change, that one's number in the file.
    revived: dict[str, int] = {}
    with closing(_Leaves()) as leaves:
        for number, (change, leaf) in enumerate(read()):
            winner = leaves.add(escape_key(change.doc_id), leaf, number) if leaf else number
            if winner == number:
                revived.pop(change.doc_id, None)
                if held and not (leaf and held.doc_id == change.doc_id):
                    yield held
                held = change
            elif winner is not None:
                revived[change.doc_id] = winner
    if held:
        yield held
    if revived:
        wanted = set(revived.values())
        for number, (change, _) in enumerate(read()):
            if number in wanted:
                yield change


class _Leaves:
    """Each document's leaves so far. They are on disk, so that memory does not grow with the file."""

    def __init__(self) -> None:
        # With no name, SQLite uses a file that it deletes itself.
        self._notes = sqlite3.connect("", check_same_thread=False)
        self._notes.executescript(_SCHEMA)
        self._warned = False

    def close(self) -> None:
        self._notes.close()

    def add(self, doc_id: str, leaf: Leaf, number: int) -> int | None:
        """Returns the number of the change that wins now, or None if the winner is unchanged."""
        rows = self._notes.execute(_FIND, [doc_id])
        known = {earlier: Leaf(*fields) for earlier, *fields in rows}
        if any(other.descends_from(leaf) for other in known.values()):
            return None
        # A live leaf outranks its ancestors anyway, so only a deleted one's need keeping.
        kept = leaf._replace(ancestors=None) if leaf.live else leaf
        self._notes.execute("INSERT INTO leaves VALUES (?, ?, ?, ?, ?, ?)", (doc_id, *kept, number))
        if not known:
            return number
        winner_before = _best(known)
        replaced = [earlier for earlier, other in known.items() if leaf.replaces(other)]
        for earlier in replaced:
            self._warn_if_guessed(doc_id, leaf, known.pop(earlier))
            self._notes.execute(
                "DELETE FROM leaves WHERE doc_id = ? AND number = ?", [doc_id, earlier]
            )
        winner = _best(known | {number: leaf})
        return None if winner == winner_before else winner

    def _warn_if_guessed(self, doc_id: str, leaf: Leaf, replaced: Leaf) -> None:
        if leaf.ancestors is None and replaced.live and not leaf.live and not self._warned:
            self._warned = True
            log.warning(
                "%r is taken as deleted, since a later line deletes it at a higher generation. If "
                "the lines are the leaves of conflicts, give them with _revisions, or in an array.",
                doc_id,
            )


def _best(leaves: dict[int, Leaf]) -> int:
    return max(leaves, key=lambda number: leaves[number].rank)
