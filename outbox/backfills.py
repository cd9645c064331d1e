"""The outbox's part in a backfill: appliers ask for documents, and the relay brings them."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple
from uuid import UUID

from outbox.changes import Change
from outbox.database import Database
from outbox.leases import copy_changes

DOCUMENTS_PER_REQUEST = 500


class Wanted(NamedTuple):
    """A document to fetch again, and the revision that the ledger has."""

    doc_id: str
    rev: str | None


class Search(NamedTuple):
    """How far the search of the ledger is. The comments on the table `backfills` say more."""

    version: int
    started_at: datetime
    pass_number: int
    position: bytes | None
    found: int
    documents: int | None
    open_requests: int
    another_is_searching: bool
    has_feed: bool
    caught_up: bool


class FetchRequest(NamedTuple):
    """A row of the table `backfill_requests`."""

    id: UUID
    doc_ids: list[str]
    revs: list[str | None]
    last_try: bool

    @property
    def wanted(self) -> list[Wanted]:
        return [Wanted(doc_id, rev) for doc_id, rev in zip(self.doc_ids, self.revs, strict=True)]


class Backfills:
    """One job's backfill. Each change to it holds only if nobody else has moved it meanwhile."""

    def __init__(self, database: Database, job: str, node: str) -> None:
        self._database = database
        self._job = job
        self._who = {"job": job, "node": node}

    def search(self) -> Search | None:
        return self._database.fetch_one(Search, "backfill", **self._who)

    def recheck(self) -> None:
        """If the job is marked as written by older mappings, look whether that still holds."""
        self._database.run("recheck_changed_mappings", **self._who)

    def settled(self) -> bool:
        return bool(self._database.value("backfill_settled", **self._who))

    def not_failed(self, wanted: Sequence[Wanted]) -> list[Wanted]:
        if not wanted:
            return []
        doc_ids = [each.doc_id for each in wanted]
        failed = set(self._database.column("failed_among", doc_ids=doc_ids, **self._who))
        return [each for each in wanted if each.doc_id not in failed]

    def advance(
        self, search: Search, position: bytes | None, wanted: Sequence[Wanted], *, last_try: bool
    ) -> None:
        """Ask for the documents, and move on to `position`, or with None to the next pass."""
        found = search.found + len(wanted)
        # The ledger's keys are hashes, so the position says what share of it has been read.
        share = (int.from_bytes(position[:8]) + 1) / 2**64 if position else 1
        with self._database.transaction():
            moved = self._database.run(
                "advance_backfill",
                **search._asdict() | {"found": found},
                next_position=position,
                estimate=round(found / share),
                **self._who,
            )
            if not moved:
                return
            for start in range(0, len(wanted), DOCUMENTS_PER_REQUEST):
                some = wanted[start : start + DOCUMENTS_PER_REQUEST]
                self._database.run(
                    "add_backfill_request",
                    doc_ids=[each.doc_id for each in some],
                    revs=[each.rev for each in some],
                    last_try=last_try,
                    **self._who,
                )

    def end(self, search: Search, *, incomplete: bool) -> bool:
        """False if it had already ended or started over."""
        with self._database.transaction():
            # A new version locks the job first too, so the two cannot deadlock.
            self._database.run("lock_job", **self._who)
            values = search._asdict() | self._who
            return bool(self._database.run("end_backfill", incomplete=incomplete, **values))

    def next_request(self) -> FetchRequest | None:
        return self._database.fetch_one(FetchRequest, "next_backfill_request", **self._who)

    def answer(self, request: FetchRequest, changes: Sequence[Change]) -> None:
        with self._database.transaction():
            if self._database.run("remove_backfill_request", id=request.id, **self._who):
                copy_changes(self._database, "append_backfill", self._job, changes, flag=True)
