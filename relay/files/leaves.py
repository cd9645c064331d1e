"""Picks the winning revision where a file has several entries for one document."""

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
    CREATE TABLE leaves (doc_id TEXT, live, generation, digest, ancestors, entry,
                         PRIMARY KEY (doc_id, entry)) WITHOUT ROWID"""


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
        return self[1:3] != other[1:3] and f" {other.generation}-{other.digest} " in (
            self.ancestors or ""
        )

    def replaces(self, earlier: "Leaf") -> bool:
        """Whether `earlier` stops being a leaf, now that this entry has come."""
        # Lines may be a log, in which a deletion follows the revision that it deletes.
        follows = self.ancestors is None and self.generation > earlier.generation
        return follows or self[1:3] == earlier[1:3] or self.descends_from(earlier)


# A change, and its place in the revision tree. One with none replaces whatever came before it.
Entry = tuple[Change, Leaf | None]


def winners(read: Callable[[], Iterable[Entry]]) -> Iterator[Change]:
    """The entries that win at their point in the file, so that each document's last is its winner.

    If a deletion makes an earlier entry the winner again, the file is read once more for that.
    """
    held: Change | None = None
    revived: dict[str, int] = {}
    with closing(_Leaves()) as leaves:
        for number, (change, leaf) in enumerate(read()):
            winner = leaves.add(escape_key(change.doc_id), leaf, number) if leaf else number
            if winner == number:
                revived.pop(change.doc_id, None)
                # An entry that loses to the very next is not passed on at all.
                if held and not (leaf and held.doc_id == change.doc_id):
                    yield held
                held = change
            elif winner is not None:
                revived[change.doc_id] = winner
    if held:
        yield held
    if wanted := set(revived.values()):
        yield from (change for number, (change, _) in enumerate(read()) if number in wanted)


class _Leaves:
    """Each document's leaves so far. They are on disk, so that memory does not grow with the file."""

    def __init__(self) -> None:
        # With no name, SQLite uses a file that it deletes itself.
        self._notes = sqlite3.connect("", check_same_thread=False)
        self._notes.executescript(_SCHEMA)
        self._warned = False

    def close(self) -> None:
        self._notes.close()

    def add(self, doc_id: str, leaf: Leaf, entry: int) -> int | None:
        """Returns the number of the entry that wins now, or None if the winner is unchanged."""
        rows = self._notes.execute("SELECT * FROM leaves WHERE doc_id = ?", [doc_id])
        known = {row[-1]: Leaf(*row[1:-1]) for row in rows}
        if any(other.descends_from(leaf) for other in known.values()):
            return None
        # A live leaf outranks its ancestors anyway, so only a deleted one's need keeping.
        kept = leaf._replace(ancestors=None) if leaf.live else leaf
        self._notes.execute("INSERT INTO leaves VALUES (?, ?, ?, ?, ?, ?)", (doc_id, *kept, entry))
        if not known:
            return entry
        before = _best(known)
        for number in [number for number, other in known.items() if leaf.replaces(other)]:
            self._warn_if_guessed(doc_id, leaf, known.pop(number))
            self._notes.execute(
                "DELETE FROM leaves WHERE doc_id = ? AND entry = ?", [doc_id, number]
            )
        winner = _best(known | {entry: leaf})
        return None if winner == before else winner

    def _warn_if_guessed(self, doc_id: str, leaf: Leaf, replaced: Leaf) -> None:
        if leaf.ancestors is None and replaced.live and not leaf.live and not self._warned:
            self._warned = True
            log.warning(
                "%r is taken as deleted, since a later line deletes it at a higher generation. If "
                "the lines are the leaves of conflicts, give them with _revisions, or in an array.",
                doc_id,
            )


def _best(leaves: dict[int, Leaf]) -> int:
    return max(leaves, key=lambda entry: leaves[entry][:3])
