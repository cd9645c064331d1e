"""A verification's notes. They are kept on disk, so that memory does not grow with the source."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from outbox.naming import BY_DATABASE_AND_ID

Kind = Literal["missing", "stale", "extra", "failed"]
KINDS: tuple[Kind, ...] = ("missing", "stale", "extra", "failed")

_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA cache_size = -8000;
    CREATE TABLE listed (doc_id TEXT PRIMARY KEY, deleted, parent_keys) WITHOUT ROWID;
    CREATE TABLE moving (doc_id TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE reopened (doc_id TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE unreadable (prefix TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE findings (kind TEXT, doc_id TEXT, tables TEXT, detail TEXT, row_key TEXT);
    CREATE UNIQUE INDEX one_per_document ON findings (doc_id)"""
_SETTLED = """findings WHERE (doc_id IS NULL
    OR doc_id NOT IN moving AND substr(doc_id, 1, instr(doc_id, '/')) NOT IN unreadable)"""


class Finding(NamedTuple):
    kind: Kind
    # None for a row that no document accounts for, and whose key is not an id.
    doc_id: str | None
    # The parent tables concerned, a line each.
    tables: str
    detail: str
    row_key: str | None = None


class Findings:
    """Iterating gives the differences, leaving out documents that have a change in flight."""

    def __init__(self) -> None:
        # With no name, SQLite uses a file that it deletes itself.
        self._notes = sqlite3.connect("")
        self._notes.executescript(_SCHEMA)

    def close(self) -> None:
        self._notes.close()

    def listed(self, documents: Sequence[tuple[str, bool, str | None]]) -> None:
        """The source has spoken of these. That replaces whatever it said of them before.

        Each is an id, whether it is deleted, and the `parent_keys` of its ledger entry.
        """
        self._notes.executemany("INSERT OR REPLACE INTO listed VALUES (?, ?, ?)", documents)
        if self._notes.execute("SELECT 1 FROM findings").fetchone():
            ids = (document[:1] for document in documents)
            self._notes.executemany("DELETE FROM findings WHERE doc_id = ?", ids)

    def recall(self, doc_ids: Sequence[str]) -> dict[str, str | None]:
        """The `parent_keys` of those that were listed. Older SQLite takes 999 ids at most."""
        marks = ", ".join("?" * len(doc_ids))
        query = f"SELECT doc_id, parent_keys FROM listed WHERE doc_id IN ({marks})"
        return dict(self._notes.execute(query, doc_ids))

    def moving(self, doc_ids: Iterable[str]) -> None:
        """These have a change in flight, so a difference means nothing."""
        self._notes.executemany("INSERT OR IGNORE INTO moving VALUES (?)", ((d,) for d in doc_ids))

    def unreadable(self, databases: Iterable[str]) -> None:
        """Nothing can be said of their documents, and above all not that they are extra."""
        prefixes = ((BY_DATABASE_AND_ID.name("", name),) for name in databases)
        self._notes.executemany("INSERT OR IGNORE INTO unreadable VALUES (?)", prefixes)

    def forget_moving(self, *, only_reopened: bool = False) -> None:
        """Count differences again, even where a change is on its way."""
        query = "DELETE FROM moving WHERE doc_id IN reopened OR NOT ?"
        self._notes.execute(query, [only_reopened])

    def add(self, findings: Iterable[Finding], *, replace: bool = False) -> None:
        conflict = "REPLACE" if replace else "IGNORE"
        self._notes.executemany(
            f"INSERT OR {conflict} INTO findings VALUES (?, ?, ?, ?, ?)", findings
        )

    def reopen(self, kinds: Sequence[str]) -> Iterator[str]:
        """Withdraw the differences of these kinds, and give their documents to be compared again."""
        chosen = f"{_SETTLED} AND kind IN ({', '.join('?' * len(kinds))})"
        self._notes.execute("DELETE FROM reopened")
        self._notes.execute(
            f"INSERT INTO reopened SELECT doc_id FROM {chosen} AND doc_id IS NOT NULL", kinds
        )
        self._notes.execute(f"DELETE FROM {chosen}", kinds)
        return (doc_id for (doc_id,) in self._notes.execute("SELECT doc_id FROM reopened"))

    def __iter__(self) -> Iterator[Finding]:
        return map(Finding._make, self._notes.execute(f"SELECT * FROM {_SETTLED}"))

    def counts(self) -> dict[str, int]:
        found = dict(self._notes.execute(f"SELECT kind, count(*) FROM {_SETTLED} GROUP BY kind"))
        return {kind: found.get(kind, 0) for kind in KINDS}

    def total(self) -> int:
        return self._count(_SETTLED)

    def in_flight(self) -> int:
        return self._count("findings WHERE doc_id IN moving")

    def documents(self) -> int:
        """How many live documents the source has."""
        return self._count("listed WHERE NOT deleted")

    def _count(self, rows: str) -> int:
        return int(self._notes.execute(f"SELECT count(*) FROM {rows}").fetchone()[0])
