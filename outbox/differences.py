"""The record of where a job's copy was found to be wrong, and what became of that."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import datetime
from typing import Literal, NamedTuple

import msgspec

from outbox.database import Database
from outbox.ids import replace_unstorable

FoundBy = Literal["spot check", "full pass", "ledger pass", "discard"]


class Subject(NamedTuple):
    """What a difference is about: a document, or else a table, or one row of that."""

    doc_id: str | None = None
    table_name: str | None = None
    row_key: str | None = None


class Difference(NamedTuple):
    subject: Subject
    # missing, stale, extra or emptied.
    kind: str
    detail: str


class StandingDifference(NamedTuple):
    """A row of the table `differences` that is open, or that the owner has accepted."""

    id: int
    state: Literal["open", "accepted"]
    kind: str
    doc_id: str | None
    table_name: str | None
    row_key: str | None
    sequence_id: int | None
    was_asked_for: bool

    @property
    def subject(self) -> Subject:
        return Subject(self.doc_id, self.table_name, self.row_key)

    @property
    def may_be_mended(self) -> bool:
        """Mending would undo what the owner decided."""
        return self.state == "open" and self.kind != "discarded"


class Differences:
    """One job's differences."""

    def __init__(self, database: Database, job: str) -> None:
        self._database = database
        self._job = job

    def note(
        self, found: Iterable[Difference], found_by: FoundBy, proof: int | None = None
    ) -> list[StandingDifference]:
        """Open each one, or bring the one that stands up to date."""
        rows = {}
        for subject, kind, detail in found:
            storable_detail, _ = replace_unstorable(detail)
            rows[subject] = {**subject._asdict(), "kind": kind, "detail": storable_detail}
        if not rows:
            return []
        return self._database.fetch_all(
            StandingDifference,
            "note_differences",
            job=self._job,
            found=msgspec.json.encode(list(rows.values())).decode(),
            found_by=found_by,
            proof=proof,
        )

    def due(self, found_by: Collection[FoundBy], most: int) -> list[StandingDifference]:
        """Some that are to be compared again now. The older one is, the more rarely it is due."""
        return self._database.fetch_all(
            StandingDifference,
            "take_due_differences",
            job=self._job,
            found_by=[*found_by],
            most=most,
        )

    def standing_of_kind(self, kind: Literal["emptied", "discarded"]) -> list[StandingDifference]:
        """A random thousand, if there are more."""
        return self._database.fetch_all(
            StandingDifference, "standing_of_kind", job=self._job, kind=kind
        )

    def found_before(self, moment: datetime) -> Iterator[list[StandingDifference]]:
        """Those about documents and rows, some at a time."""
        return self._in_parts("standing_differences", before=moment)

    def extras_of(self, proof: int) -> Iterator[list[StandingDifference]]:
        """The open ones that call for a deletion, some at a time."""
        return self._in_parts("extras_of_proof", proof=proof)

    def _in_parts(self, query: str, **values: object) -> Iterator[list[StandingDifference]]:
        after = 0
        while part := self._database.fetch_all(
            StandingDifference, query, job=self._job, after=after, **values
        ):
            yield part
            after = part[-1].id

    def make_all_due(self) -> None:
        self._database.run("make_differences_due", job=self._job)

    def note_repair(self, ids: Sequence[int]) -> None:
        if ids:
            self._database.run("note_repair", job=self._job, ids=[*ids])

    def leave_alone(self, ids: Sequence[int], why: str) -> None:
        if ids:
            self._database.run("leave_differences", job=self._job, ids=[*ids], why=why)

    def close(self, ids: Sequence[int]) -> int:
        """For those that were seen to be right again. Returns how many Rowcast had mended."""
        if not ids:
            return 0
        states = self._database.column("close_differences", job=self._job, ids=[*ids])
        return states.count("mended")
