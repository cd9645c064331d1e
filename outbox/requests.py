"""Asking for documents to be fetched again, and storing the answers.

An answer never outranks a live change. Either it takes the place of the same revision in the
ledger, or it has a sequence id that was drawn before the source was asked.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal, NamedTuple
from uuid import UUID

from outbox.changes import Change
from outbox.database import Database
from outbox.ids import escape_key
from outbox.leases import append

DOCUMENTS_PER_REQUEST = 500

# A removal is a repair that wants to hear that its documents are gone.
RequestReason = Literal["backfill", "repair", "removal", "retry"]


class Wanted(NamedTuple):
    """A document to fetch again. Any other revision than `rev` is left to the feed."""

    doc_id: str
    rev: str | None
    sequence_id: int | None = None


class DrawnIds(NamedTuple):
    drawn_at: datetime
    sequence_ids: list[int]


class FetchRequest(NamedTuple):
    """A row of the table `backfill_requests`. The comments on its columns say what each means."""

    reason: RequestReason
    doc_ids: list[str]
    revs: list[str | None]
    sequence_ids: list[int] | None = None
    drawn_at: datetime | None = None
    last_try: bool = False
    # None until it is stored.
    id: UUID | None = None

    @classmethod
    def of(
        cls,
        reason: RequestReason,
        wanted: Sequence[Wanted],
        drawn_at: datetime | None = None,
        *,
        last_try: bool = False,
    ) -> "FetchRequest":
        """With `drawn_at`, each wanted document has its sequence id."""
        sequence_ids = [each.sequence_id for each in wanted if each.sequence_id is not None]
        doc_ids = [each.doc_id for each in wanted]
        revs = [each.rev for each in wanted]
        return cls(reason, doc_ids, revs, sequence_ids if drawn_at else None, drawn_at, last_try)


class FetchRequests:
    """One job's requests."""

    def __init__(self, database: Database, job: str) -> None:
        self._database = database
        self._job = job

    def draw_sequence_ids(self, count: int) -> DrawnIds:
        (drawn,) = self._database.fetch_all(DrawnIds, "draw_sequence_ids", count=count)
        return drawn

    def add(self, request: FetchRequest) -> None:
        """Leave it for the relay, in parts of a size that it fetches at once."""
        for start in range(0, len(request.doc_ids), DOCUMENTS_PER_REQUEST):
            some = slice(start, start + DOCUMENTS_PER_REQUEST)
            self._database.run(
                "add_request",
                job=self._job,
                reason=request.reason,
                doc_ids=request.doc_ids[some],
                revs=request.revs[some],
                sequence_ids=request.sequence_ids and request.sequence_ids[some],
                drawn_at=request.drawn_at,
                last_try=request.last_try,
            )

    def next(self) -> FetchRequest | None:
        return self._database.fetch_one(FetchRequest, "next_request", job=self._job)

    def answer(self, request: FetchRequest, changes: Sequence[Change], *, is_all: bool) -> None:
        """Store some of the documents. With `is_all`, the request is removed in the same commit.

        After a crash in between, the earlier parts come again, and the ledger drops or repeats them.
        """
        with self._database.transaction():
            if is_all and request.id:
                self._database.run("remove_request", job=self._job, id=request.id)
            if request.sequence_ids is None:
                append(self._database, self._job, changes, backfill=True)
            else:
                self._insert_ranked(request, request.sequence_ids, changes)

    def _insert_ranked(
        self, request: FetchRequest, sequence_ids: Sequence[int], changes: Sequence[Change]
    ) -> None:
        places = dict(zip(request.doc_ids, sequence_ids, strict=True))
        for change in changes:
            doc_id = escape_key(change.doc_id)
            code, message = change.defect or (None, None)
            self._database.run(
                "insert_ranked",
                sequence_id=places[doc_id],
                created_at=request.drawn_at,
                job=self._job,
                doc_id=doc_id,
                rev=change.rev,
                deleted=change.deleted,
                body=None if change.body is None else change.body.decode(),
                defect=message,
                defect_code=code,
            )
