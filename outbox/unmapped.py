"""The paths of the values that have no column, and how many documents have each."""

from collections import Counter
from collections.abc import Collection, Iterator
from hashlib import sha256
from typing import NamedTuple

from outbox.database import Database

PATH_ID_BYTES = 6


class UnmappedPath(NamedTuple):
    """What tells the rows of `unmapped` apart."""

    mapping: str
    path: str
    kept: bool
    reason: str

    @property
    def path_id(self) -> bytes:
        """Its id, as a ledger entry lists it."""
        return sha256(ascii(tuple(map(str, self))).encode()).digest()[:PATH_ID_BYTES]


class _StoredPath(NamedTuple):
    mapping: str
    path: str
    kept: bool
    reason: str
    in_use: bool


class UnmappedCounts:
    """What one transaction changes in those counts."""

    def __init__(self) -> None:
        self._changes: Counter[bytes] = Counter()
        self._examples: dict[bytes, str] = {}

    def __bool__(self) -> bool:
        return bool(self._changes)

    def replace(self, doc_id: str, old_ids: bytes | None, new_ids: bytes | None) -> None:
        # Most documents have the same paths as many others, so these are split only once.
        if old_ids:
            self._changes[old_ids] -= 1
        if new_ids:
            self._changes[new_ids] += 1
            self._examples[new_ids] = doc_id

    def as_values(self) -> dict[str, object]:
        changes: Counter[int] = Counter()
        for joined, change in self._changes.items():
            changes.update(dict.fromkeys(_split(joined), change))
        examples: dict[int, str] = {}
        for joined, doc_id in self._examples.items():
            examples |= dict.fromkeys(_split(joined), doc_id)
        return {
            "ids": list(changes),
            "changes": list(changes.values()),
            "examples": [examples.get(path_id) for path_id in changes],
        }


def known_paths(database: Database, job: str) -> dict[UnmappedPath, bool]:
    """Every path that was ever added, and whether it is still in use."""
    return {
        UnmappedPath(row.mapping, row.path, row.kept, row.reason): row.in_use
        for row in database.fetch_all(_StoredPath, "unmapped_paths", job=job)
    }


def add_paths(database: Database, job: str, version: int, paths: Collection[UnmappedPath]) -> bool:
    """Add rows that count no document yet. False if that version is no longer current.

    Whoever makes the next version therefore sees all that this one may have kept in `_rest`.
    """
    with database.transaction():
        if database.value("lock_mappings", job=job) != version:
            return False
        database.run(
            "add_unmapped_paths",
            job=job,
            ids=[int.from_bytes(path.path_id) for path in paths],
            mappings=[path.mapping for path in paths],
            paths=[path.path for path in paths],
            kept=[path.kept for path in paths],
            reasons=[str(path.reason) for path in paths],
        )
    return True


def _split(joined_ids: bytes) -> Iterator[int]:
    for at in range(0, len(joined_ids), PATH_ID_BYTES):
        yield int.from_bytes(joined_ids[at : at + PATH_ID_BYTES])
