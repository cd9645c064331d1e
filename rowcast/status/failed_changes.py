"""Reads the changes that have failed, for `rowcast failed`, `verify` and the console."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from outbox.database import Database


class FailedChange(NamedTuple):
    """A row of the view `failed`. The fields are the keys of `rowcast failed --json`."""

    sequence_id: int
    job: str
    doc_id: str
    rev: str | None
    error: str | None
    attempts: int
    failed_at: datetime
    # None unless bodies were asked for.
    body: str | None


class FailureSummary(NamedTuple):
    job: str
    doc_id: str
    error: str
    attempts: int
    failed_at: datetime


def first_failed_changes(
    database: Database, job: str | None, doc_id: str | None, *, limit: int, bodies: bool
) -> list[FailedChange]:
    return database.fetch_all(
        FailedChange, "failed", job=job, doc_id=doc_id, limit=limit, bodies=bodies
    )


def all_failures(database: Database, job: str | None) -> Iterator[FailureSummary]:
    """Nothing else may use the connection until the last is read."""
    return database.fetch_many(FailureSummary, "failures", job=job)
