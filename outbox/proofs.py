"""A full pass's row in the outbox, which one applier holds at a time."""

from typing import Any, NamedTuple

import msgspec

from outbox.common.errors import RowcastError
from outbox.database import Database
from outbox.differences import FoundBy
from outbox.ids import replace_unstorable


class ProofLost(RowcastError):
    """Another applier has taken the pass over, as this one was taken for dead."""


class ProofProgress(NamedTuple):
    """What is stored of a pass. `place` is None before its first range."""

    id: int
    documents: int
    in_flight: int
    place: dict[str, Any] | None


class ProofWork(NamedTuple):
    pass_is_due: bool
    differences_are_due: bool


class Proofs:
    """One applier's part in a job's passes."""

    def __init__(self, database: Database, job: str, node: str, *, with_source: bool) -> None:
        self._database = database
        self._who = {"job": job, "node": node}
        self._with_source = with_source
        # Only a comparison as deep as the one that found a difference may close it.
        self.may_close: list[FoundBy] = ["ledger pass"]
        if with_source:
            self.may_close += ["full pass", "discard"]

    def work(self, *, every_seconds: float, patience: float, retry_seconds: float) -> ProofWork:
        """A pass must be overdue by `patience` seconds, and rests for `retry_seconds` after an error."""
        found = self._database.fetch_one(
            ProofWork,
            "proof_work",
            every_seconds=every_seconds,
            patience=patience,
            retry_seconds=retry_seconds,
            with_source=self._with_source,
            found_by=self.may_close,
            **self._who,
        )
        return found or ProofWork(pass_is_due=False, differences_are_due=False)

    def take(self) -> ProofProgress | None:
        """Go on with the pass that is under way, or begin one. None if another applier is at it."""
        return self._database.fetch_one(
            ProofProgress, "take_proof", with_source=self._with_source, **self._who
        )

    def save(self, progress: ProofProgress) -> None:
        is_held = self._database.run(
            "save_proof",
            id=progress.id,
            documents=progress.documents,
            in_flight=progress.in_flight,
            place=msgspec.json.encode(progress.place).decode(),
            **self._who,
        )
        if not is_held:
            raise ProofLost

    def finish(self, proof: int, unchecked: str | None) -> int:
        """Returns how many differences it found."""
        found = self._database.value("finish_proof", id=proof, unchecked=unchecked, **self._who)
        if found is None:
            raise ProofLost
        self._database.run("forget_old_proofs", **self._who)
        return int(found)

    def release(self, error: str | None) -> None:
        """Let any applier go on with the pass later."""
        if error:
            error, _ = replace_unstorable(error)
        self._database.run("release_proof", error=error, **self._who)
