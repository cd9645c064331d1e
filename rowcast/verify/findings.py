"""A verification's notes. They are kept on disk, so that memory does not grow with the source."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Literal, NamedTuple

from applier.ledger.schema import LedgerEntry
from outbox.changes import Change
from outbox.naming import BY_DATABASE_AND_ID

Category = Literal["missing", "stale", "extra", "failed"]
CATEGORIES: tuple[Category, ...] = ("missing", "stale", "extra", "failed")

_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA cache_size = -8000;
    -- What the source has spoken of, with the `parent_keys` of each one's ledger entry.
    CREATE TABLE listed (doc_id TEXT PRIMARY KEY, deleted, parent_keys) WITHOUT ROWID;
    CREATE TABLE in_flight (doc_id TEXT PRIMARY KEY) WITHOUT ROWID;
    -- The documents that were last given out to be compared again.
    CREATE TABLE reopened (doc_id TEXT PRIMARY KEY) WITHOUT ROWID;
    -- How the ids of each unreadable database begin.
    CREATE TABLE unreadable (prefix TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE differences (category TEXT, doc_id TEXT, detail TEXT, tables TEXT, row_key TEXT);
    CREATE UNIQUE INDEX one_per_document ON differences (doc_id)"""
# The differences that count. Follows FROM.
_SETTLED = """differences WHERE (doc_id IS NULL
    OR doc_id NOT IN in_flight AND substr(doc_id, 1, instr(doc_id, '/')) NOT IN unreadable)"""


class Difference(NamedTuple):
    category: Category
    # None for a row that no document accounts for, and whose key is not an id.
    doc_id: str | None
    detail: str
    # The parent tables that a repair would delete from, a line each.
    tables: str = ""
    # That row's key as JSON, where there is no `doc_id`.
    row_key: str | None = None


class Findings:
    """Iterating gives the differences, leaving out documents that have a change in flight."""

    def __init__(self) -> None:
        # With no name, SQLite uses a file that it deletes itself.
        self._notes = sqlite3.connect("")
        self._notes.executescript(_SCHEMA)

    def close(self) -> None:
        self._notes.close()

    # What the source has said. It replaces whatever the source said of a document before.

    def note_listed(
        self, changes: Mapping[str, Change], entries: Mapping[str, LedgerEntry]
    ) -> None:
        """Both are by document id."""
        parent_keys = {doc_id: entry.parent_keys for doc_id, entry in entries.items()}
        rows = [(doc_id, each.deleted, parent_keys.get(doc_id)) for doc_id, each in changes.items()]
        self._notes.executemany("INSERT OR REPLACE INTO listed VALUES (?, ?, ?)", rows)
        self._forget_differences(changes)

    def note_unknown(self, doc_ids: Sequence[str]) -> None:
        """The source has no trace of these, which is the same as if they were deleted."""
        self._for_each("INSERT OR REPLACE INTO listed VALUES (?, 1, NULL)", doc_ids)
        self._forget_differences(doc_ids)

    def _forget_differences(self, doc_ids: Iterable[str]) -> None:
        if self._notes.execute("SELECT 1 FROM differences").fetchone():
            self._for_each("DELETE FROM differences WHERE doc_id = ?", doc_ids)

    def listed_parent_keys(self, doc_ids: Sequence[str]) -> dict[str, str | None]:
        """The `parent_keys` of those that were listed. Older SQLite takes 999 ids at most."""
        query = f"SELECT doc_id, parent_keys FROM listed WHERE doc_id IN ({_placeholders(doc_ids)})"
        return dict(self._notes.execute(query, doc_ids))

    # Documents whose differences do not count

    def note_in_flight(self, doc_ids: Iterable[str]) -> None:
        """These have a change on its way, so a difference means nothing."""
        self._for_each("INSERT OR IGNORE INTO in_flight VALUES (?)", doc_ids)

    def forget_in_flight(self) -> None:
        """Count differences again, even where a change is on its way."""
        self._notes.execute("DELETE FROM in_flight")

    def forget_reopened_in_flight(self) -> None:
        """The same, only for the documents that `reopen` last gave."""
        self._notes.execute("DELETE FROM in_flight WHERE doc_id IN reopened")

    def note_unreadable(self, databases: Iterable[str]) -> None:
        """Nothing can be said of their documents, and above all not that they are extra."""
        prefixes = [BY_DATABASE_AND_ID.name("", name) for name in databases]
        self._for_each("INSERT OR IGNORE INTO unreadable VALUES (?)", prefixes)

    # Differences. A document has at most one.

    def add(self, difference: Difference) -> None:
        """Does nothing if the document has one already."""
        self._notes.execute("INSERT OR IGNORE INTO differences VALUES (?, ?, ?, ?, ?)", difference)

    def add_all(self, differences: Iterable[Difference]) -> None:
        for difference in differences:
            self.add(difference)

    def add_or_replace(self, difference: Difference) -> None:
        self._notes.execute("INSERT OR REPLACE INTO differences VALUES (?, ?, ?, ?, ?)", difference)

    def reopen(self, categories: Sequence[Category]) -> Iterator[str]:
        """Withdraw the differences of these categories, and give their documents to be compared again."""
        chosen = f"{_SETTLED} AND category IN ({_placeholders(categories)})"
        self._notes.execute("DELETE FROM reopened")
        self._notes.execute(
            f"INSERT INTO reopened SELECT doc_id FROM {chosen} AND doc_id IS NOT NULL", categories
        )
        self._notes.execute(f"DELETE FROM {chosen}", categories)
        return (doc_id for (doc_id,) in self._notes.execute("SELECT doc_id FROM reopened"))

    def __iter__(self) -> Iterator[Difference]:
        return map(Difference._make, self._notes.execute(f"SELECT * FROM {_SETTLED}"))

    def counts(self) -> dict[Category, int]:
        query = f"SELECT category, count(*) FROM {_SETTLED} GROUP BY category"
        found = dict(self._notes.execute(query))
        return {category: found.get(category, 0) for category in CATEGORIES}

    def total(self) -> int:
        return self._count(_SETTLED)

    def in_flight(self) -> int:
        """How many differences do not count, as a change is on its way."""
        return self._count("differences WHERE doc_id IN in_flight")

    def documents(self) -> int:
        """How many live documents the source has."""
        return self._count("listed WHERE NOT deleted")

    def _count(self, rows: str) -> int:
        (count,) = self._notes.execute(f"SELECT count(*) FROM {rows}").fetchone()
        return int(count)

    def _for_each(self, statement: str, values: Iterable[str]) -> None:
        self._notes.executemany(statement, ((value,) for value in values))


def _placeholders(values: Sized) -> str:
    return ", ".join(["?"] * len(values))
