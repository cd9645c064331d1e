"""Renames or deletes all that the target remembers of a job."""

from collections.abc import Iterator, Sequence

from applier.engines.engine import Engine
from applier.ledger.schema import BINDINGS, CONTENDERS, LEDGER, OWNERS, Binding, LedgerEntry, hashed
from applier.schema.tables import Row, Table

_PAGE_ROWS = 2000


def move_job(engine: Engine, job: str, new_name: str | None) -> None:
    """With no `new_name`, the job's rows are deleted. It runs in the caller's transaction.

    A document's hash depends on its job, so each row is deleted and written anew.
    """

    def replace(table: Table, old: Sequence[Row], new: Sequence[Row]) -> None:
        engine.delete(table, table.key, [*map(table.picker(table.key), old)])
        engine.insert(table, new if new_name else ())

    name = new_name or ""
    # These name documents by their hash alone, so they go before the ledger.
    for owners in _pages(engine, OWNERS):
        keys = [owner[:1] for owner in owners]
        contenders = engine.select(CONTENDERS, CONTENDERS.columns, OWNERS.key, keys)
        for table, rows in ((OWNERS, owners), (CONTENDERS, contenders)):
            found = engine.lookup(LEDGER, [row[1:2] for row in rows], ("job", "doc_id"))
            own = [(row, e[1]) for row, e in zip(rows, found, strict=True) if e and e[0] == job]
            moved = [(row[0], hashed(name, doc_id), *row[2:]) for row, doc_id in own]
            replace(table, [row for row, _ in own], moved)
    for rows in _pages(engine, LEDGER):
        entries = [entry for entry in map(LedgerEntry._make, rows) if entry.job == job]
        renamed = [e._replace(job=name, doc_hash=hashed(name, e.doc_id)) for e in entries]
        replace(LEDGER, entries, renamed)
    bindings = engine.select(BINDINGS, BINDINGS.columns, BINDINGS.key, [(hashed(job),)])
    bound = [Binding._make(row)._replace(job=name, job_hash=hashed(name)) for row in bindings]
    replace(BINDINGS, bindings, bound)


def _pages(engine: Engine, table: Table) -> Iterator[list[Row]]:
    after = bytes(16)
    while rows := engine.page(table, table.columns, after, _PAGE_ROWS):
        yield rows
        after = rows[-1][0]
