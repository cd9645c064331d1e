"""The outbox's record of each applier's last write, by which a restored target is noticed."""

from datetime import datetime
from typing import NamedTuple

from outbox.database import Database


class Receipt(NamedTuple):
    """A change that was written and acknowledged."""

    doc_id: str
    sequence_id: int
    created_at: datetime


def read_receipts(database: Database, job: str) -> list[Receipt]:
    return database.fetch_all(Receipt, "receipts", job=job)
