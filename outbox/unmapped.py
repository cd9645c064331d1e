"""The paths of the values that have no column, and how many documents have each."""

from collections import Counter
from collections.abc import Collection, Iterator
from hashlib import sha256
from typing import NamedTuple

from outbox.database import Database

MARK_BYTES = 6


class UnmappedPath(NamedTuple):
    """What tells the rows of `unmapped` apart."""

    mapping: str
    path: str
    kept: bool
    reason: str

    @property
    def mark(self) -> bytes:
        """Its id, as a ledger entry lists it."""
        return sha256(ascii(tuple(map(str, self))).encode()).digest()[:MARK_BYTES]


class UnmappedCounts:
    """What one transaction changes in those counts."""

    def __init__(self) -> None:
        self._changes: Counter[bytes] = Counter()
        self._examples: dict[bytes, str] = {}

    def __bool__(self) -> bool:
        return bool(self._changes)

    def replace(self, doc_id: str, old_marks: bytes | None, new_marks: bytes | None) -> None:
        # Most documents have the same marks as many others, so these are split only once.
        if old_marks:
            self._changes[old_marks] -= 1
        if new_marks:
            self._changes[new_marks] += 1
            self._examples[new_marks] = doc_id

    def as_values(self) -> dict[str, object]:
        changes: Counter[int] = Counter()
        for marks, change in self._changes.items():
            changes.update(dict.fromkeys(_ids(marks), change))
        examples = {id_: doc_id for marks, doc_id in self._examples.items() for id_ in _ids(marks)}
        return {
            "ids": list(changes),
            "changes": list(changes.values()),
            "examples": [examples.get(id_) for id_ in changes],
        }


def known_paths(database: Database, job: str) -> dict[UnmappedPath, bool]:
    """Every path that was ever added, and whether it is still in use."""
    return {UnmappedPath(*row[:4]): row[4] for row in database.rows("unmapped_paths", job=job)}


def add_paths(database: Database, job: str, version: int, paths: Collection[UnmappedPath]) -> bool:
    """Add rows that count no document yet. False if that version is no longer current.

    Whoever makes the next version therefore sees all that this one may have kept in `_rest`.
    """
    mappings, texts, kept, reasons = map(list, zip(*paths, strict=True))
    with database.transaction():
        if database.value("lock_mappings", job=job) != version:
            return False
        database.run(
            "add_unmapped_paths",
            job=job,
            ids=[int.from_bytes(path.mark) for path in paths],
            mappings=mappings,
            paths=texts,
            kept=kept,
            reasons=[*map(str, reasons)],
        )
    return True


def _ids(marks: bytes) -> Iterator[int]:
    return (int.from_bytes(marks[at : at + MARK_BYTES]) for at in range(0, len(marks), MARK_BYTES))
