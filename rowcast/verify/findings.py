"""A verification's notes. They are kept on disk, so that memory does not grow with the source."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Literal, NamedTuple

from applier.ledger.schema import LedgerEntry
from outbox.changes import Change
from outbox.differences import Subject
from outbox.naming import BY_DATABASE_AND_ID

# Only the end of a resync looks for `unwritten` documents: those that it has yet to write again.
Category = Literal["missing", "stale", "extra", "failed", "unwritten"]
CATEGORIES: tuple[Category, ...] = ("missing", "stale", "extra", "failed")

_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA cache_size = -8000;
    -- What the source has spoken of, with the `parent_keys` of each one's ledger entry.
    CREATE TABLE listed (doc_id TEXT PRIMARY KEY, deleted, parent_keys) WITHOUT ROWID;
    CREATE TABLE in_flight (doc_id TEXT PRIMARY KEY) WITHOUT ROWID;
    -- The differences that were last given out to be compared again.
    CREATE TABLE reopened (category TEXT, doc_id TEXT, detail TEXT, tables TEXT, row_key TEXT, certain);
    -- How the ids of each unreadable database begin.
    CREATE TABLE unreadable (prefix TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE differences (category TEXT, doc_id TEXT, detail TEXT, tables TEXT, row_key TEXT, certain);
    CREATE UNIQUE INDEX one_per_document ON differences (doc_id);
    CREATE UNIQUE INDEX one_per_row ON differences (tables, row_key)"""
# The differences that count. Follows FROM.
_SETTLED = """differences WHERE (doc_id IS NULL OR (certain OR doc_id NOT IN in_flight)
    AND substr(doc_id, 1, instr(doc_id, '/')) NOT IN unreadable)"""


class Finding(NamedTuple):
    category: Category
    # None for a row that no document accounts for, and whose key is not an id.
    doc_id: str | None
    detail: str
    # The parent tables that a repair would delete from, a line each.
    tables: str = ""
    # That row's key as JSON, where there is no `doc_id`.
    row_key: str | None = None
    # Seen while the document was locked, so that no change in flight can explain it.
    certain: bool = False

    @property
    def subject(self) -> Subject:
        if self.doc_id is None:
            return Subject(table_name=self.tables, row_key=self.row_key)
        return Subject(self.doc_id)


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
        self._notes.execute("DELETE FROM in_flight WHERE doc_id IN (SELECT doc_id FROM reopened)")

    def note_unreadable(self, databases: Iterable[str]) -> None:
        """Nothing can be said of their documents, and above all not that they are extra."""
        prefixes = [BY_DATABASE_AND_ID.name("", name) for name in databases]
        self._for_each("INSERT OR IGNORE INTO unreadable VALUES (?)", prefixes)

    # Differences. A document has at most one.

    def add(self, finding: Finding) -> None:
        """Does nothing if the document has one already."""
        self._notes.execute("INSERT OR IGNORE INTO differences VALUES (?, ?, ?, ?, ?, ?)", finding)

    def add_all(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.add(finding)

    def add_or_replace(self, finding: Finding) -> None:
        self._notes.execute("INSERT OR REPLACE INTO differences VALUES (?, ?, ?, ?, ?, ?)", finding)

    def explain(self, doc_id: str, detail: str) -> None:
        """Reword the document's difference, if it has one."""
        self._notes.execute("UPDATE differences SET detail = ? WHERE doc_id = ?", (detail, doc_id))

    def start_over(self) -> None:
        """Forget all differences and what is in flight, but not what the source has listed."""
        self._notes.execute("DELETE FROM differences")
        self.forget_in_flight()

    def reopen(self, categories: Sequence[Category]) -> Iterator[Subject]:
        """Withdraw the differences of these categories, and give them to be compared again."""
        chosen = f"{_SETTLED} AND category IN ({_placeholders(categories)})"
        self._notes.execute("DELETE FROM reopened")
        self._notes.execute(f"INSERT INTO reopened SELECT * FROM {chosen}", categories)
        self._notes.execute(f"DELETE FROM {chosen}", categories)
        reopened = map(Finding._make, self._notes.execute("SELECT * FROM reopened"))
        return (finding.subject for finding in reopened)

    def is_cleared(self, subject: Subject) -> bool:
        """Whether it showed no difference at all, and its database could be read."""
        query = """
            SELECT EXISTS (SELECT 1 FROM differences WHERE doc_id = :doc_id)
                OR EXISTS (SELECT 1 FROM differences WHERE tables = :table_name AND row_key = :row_key)
                OR EXISTS (SELECT 1 FROM unreadable WHERE prefix = substr(:doc_id, 1, instr(:doc_id, '/')))"""
        (in_doubt,) = self._notes.execute(query, subject._asdict()).fetchone()
        return not in_doubt

    def __iter__(self) -> Iterator[Finding]:
        return map(Finding._make, self._notes.execute(f"SELECT * FROM {_SETTLED}"))

    def counts(self) -> dict[Category, int]:
        query = f"SELECT category, count(*) FROM {_SETTLED} GROUP BY category"
        found = dict(self._notes.execute(query))
        return {category: found.get(category, 0) for category in CATEGORIES}

    def count(self, category: Category) -> int:
        return sum(1 for finding in self if finding.category == category)

    def are_all_certain(self) -> bool:
        return not self._count(f"{_SETTLED} AND NOT certain")

    def total(self) -> int:
        return self._count(_SETTLED)

    def in_flight(self) -> int:
        """How many differences do not count, as a change is on its way."""
        return self._count("differences WHERE doc_id IN in_flight AND NOT certain")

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
