"""How far a backfill has searched the ledger for documents to ask for."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from outbox.database import Database
from outbox.requests import FetchRequest, FetchRequests, Wanted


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
            if moved:
                request = FetchRequest.of("backfill", wanted, last_try=last_try)
                FetchRequests(self._database, self._job).add(request)

    def end(self, search: Search, *, incomplete: bool) -> bool:
        """False if it had already ended or started over."""
        with self._database.transaction():
            # A new version locks the job first too, so the two cannot deadlock.
            self._database.run("lock_job", **self._who)
            values = search._asdict() | self._who
            return bool(self._database.run("end_backfill", incomplete=incomplete, **values))
