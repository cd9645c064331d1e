"""Renames or deletes all that the target remembers of a job."""

from collections.abc import Iterator, Sequence

from applier.engines.engine import Engine
from applier.ledger.schema import (
    CONTENDERS,
    JOBS,
    LEDGER,
    OWNERS,
    LedgerEntry,
    hashed,
)
from applier.schema.tables import Row, Table
from outbox.guard import Permit

_PAGE_ROWS = 2000


def move_job(engine: Engine, permit: Permit, new_name: str | None) -> None:
    """With no `new_name`, the job's rows are deleted. It runs in the caller's transaction.

    A document's hash depends on its job, so each row is deleted and written anew.
    """
    job = permit.job
    # These name documents by their hash alone, so they go before the ledger.
    for owners in _pages(engine, OWNERS):
        keys = _keys(OWNERS, owners)
        contenders = engine.select(CONTENDERS, CONTENDERS.columns, OWNERS.key, keys)
        _move_holders(engine, OWNERS, owners, job, new_name)
        _move_holders(engine, CONTENDERS, contenders, job, new_name)
    for rows in _pages(engine, LEDGER):
        _move_entries(engine, [LedgerEntry._make(row) for row in rows], job, new_name)
    move_job_row(engine, job, new_name)


def _move_holders(
    engine: Engine, table: Table, rows: Sequence[Row], job: str, new_name: str | None
) -> None:
    """Move those owners or contenders that are the job's documents."""
    doc_hashes = [(doc_hash,) for _, doc_hash, *_ in rows]
    documents = engine.lookup(LEDGER, doc_hashes, ("job", "doc_id"))
    own: list[Row] = []
    renamed: list[Row] = []
    for row, document in zip(rows, documents, strict=True):
        if document is None:
            continue
        its_job, doc_id = document
        if its_job != job:
            continue
        own.append(row)
        if new_name:
            key_hash, _, *rest = row
            renamed.append((key_hash, hashed(new_name, doc_id), *rest))
    engine.delete(table, table.key, _keys(table, own))
    engine.insert(table, renamed)


def _move_entries(
    engine: Engine, entries: Sequence[LedgerEntry], job: str, new_name: str | None
) -> None:
    own = [entry for entry in entries if entry.job == job]
    engine.delete(LEDGER, LEDGER.key, _keys(LEDGER, own))
    if new_name:
        renamed = [
            entry._replace(job=new_name, doc_hash=hashed(new_name, entry.doc_id)) for entry in own
        ]
        engine.insert(LEDGER, renamed)


def move_job_row(engine: Engine, job: str, new_name: str | None) -> None:
    """Its binding and its record. A job that died in its first start has only the record."""
    key = (hashed(job),)
    for _hash, _name, *rest in engine.select(JOBS, JOBS.columns, JOBS.key, [key]):
        engine.delete(JOBS, JOBS.key, [key])
        if new_name:
            engine.upsert(JOBS, [(hashed(new_name), new_name, *rest)])


def _keys(table: Table, rows: Sequence[Row]) -> list[Row]:
    return list(map(table.picker(table.key), rows))


def _pages(engine: Engine, table: Table) -> Iterator[list[Row]]:
    after = bytes(16)
    while rows := engine.page(table, table.columns, after, _PAGE_ROWS):
        yield rows
        (after,) = table.picker(table.key)(rows[-1])
