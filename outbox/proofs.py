"""A full pass's row in the outbox, which one applier holds at a time."""

from typing import Any, NamedTuple

import msgspec

from outbox.common.errors import RowcastError
from outbox.database import Database
from outbox.ids import replace_unstorable


class ProofLost(RowcastError):
    """Another applier has taken the pass over, as this one was taken for dead."""


class ProofProgress(NamedTuple):
    """What is stored of a pass. `place` is None before its first range."""

    id: int
    documents: int
    in_flight: int
    place: dict[str, Any] | None


class Proofs:
    """One applier's part in a job's passes."""

    def __init__(self, database: Database, job: str, node: str) -> None:
        self._database = database
        self._who = {"job": job, "node": node}

    def take(
        self, *, every_seconds: float, with_source: bool, patience: float, retry_seconds: float
    ) -> ProofProgress | None:
        """Go on with a pass that nobody is at, or begin one if it is due.

        It waits for `patience` seconds more, and for `retry_seconds` after an error.
        """
        terms = {"with_source": with_source, "patience": patience, **self._who}
        taken = self._database.fetch_one(
            ProofProgress, "take_over_proof", retry_seconds=retry_seconds, **terms
        )
        if taken:
            return taken
        return self._database.fetch_one(
            ProofProgress, "begin_proof", every_seconds=every_seconds, **terms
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
