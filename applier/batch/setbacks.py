"""Decides what becomes of the rows that a batch could not apply: a delay, or failure."""

import logging
import random
from collections.abc import Sequence
from datetime import UTC, datetime

from applier.batch.splitting import LOCK_SECONDS, Trouble
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.ledger.schema import Raced
from applier.target import Target
from applier.writing.writer import Writer
from outbox.changes import Claimed
from outbox.claims import Claims, Setback
from outbox.common.counters import Count, Counters
from outbox.common.errors import Halt, RowcastError
from outbox.jobs import halt

log = logging.getLogger(__name__)

_LOGGED_FAILURES = 5
_CROWD = 50


class Setbacks:
    """Delays or fails the troubled rows of one batch."""

    def __init__(self, target: Target, claims: Claims, writer: Writer, counters: Counters) -> None:
        self._settings = target.settings
        self._claims = claims
        self._writer = writer
        self._counters = counters
        # One value for the batch, so that rows which need each other come back together.
        self._jitter = random.random()

    def set_aside(self, troubles: Sequence[Trouble], *, caught_up: bool) -> None:
        """Waiting for another document costs an attempt only once the job has `caught_up`."""
        crowded = sum(isinstance(error, Dependency) for _, error in troubles) >= _CROWD
        setbacks = [self._setback(row, error, caught_up, crowded) for row, error in troubles]
        if delayed := [setback for setback in setbacks if setback.delay is not None]:
            self._claims.set_aside(delayed)
            self._counters.add(Count.RETRIES, len(delayed))
            log.info(
                "Job %s: %d to be tried again, such as %r: %s",
                *(self._settings.job, len(delayed), delayed[0].row.doc_id, delayed[0].error),
            )
        if failures := [setback for setback in setbacks if setback.delay is None]:
            self._fail(failures)

    def _setback(
        self, row: Claimed, error: RowcastError, caught_up: bool, crowded: bool
    ) -> Setback:
        retry = self._settings.retry
        if isinstance(error, LockWait):
            return Setback(row, f"waiting on another's lock: {error}", row.attempts, retry.delay(1))
        if isinstance(error, Dependency) and not caught_up:
            # No attempt is spent, so it is the row's age that makes it back off.
            age = (datetime.now(UTC) - row.created_at).total_seconds()
            return Setback(
                row,
                str(error),
                row.attempts,
                retry.delay(max(0, int(age)).bit_length(), self._jitter),
            )
        attempts, most = row.attempts + 1, self._settings.processing.max_attempts
        if not (isinstance(error, Dependency | Conflict) and attempts < most):
            return Setback(row, str(error), attempts, None)
        delay = retry.delay(row.attempts, self._jitter)
        # Many rows that wait for a key get as much time as one would, but in fewer attempts.
        while crowded and attempts + 1 < most and delay < retry.backoff_max_seconds / 2:
            attempts, delay = attempts + 1, delay + retry.delay(attempts, self._jitter)
        return Setback(row, str(error), attempts, delay)

    def _fail(self, failures: list[Setback]) -> None:
        """Mark rows as failed, unless a newer change has replaced them.

        The documents are locked meanwhile. So a newer change is either seen here, or comes later
        and clears the failure.
        """
        job, halts = self._settings.job, self._settings.halt_on_failure
        rows = [failure.row for failure in failures]
        latest = self._claims.latest_versions(rows) if halts else {}
        try:
            with self._writer.holding(rows, LOCK_SECONDS) as current:
                current -= {
                    row.sequence_id for row in rows if latest.get(row.doc_id, 0) > row.sequence_id
                }
                failed = [failure for failure in failures if failure.row.sequence_id in current]
                # Halting comes first: a crash in between must not leave the job running.
                new = next((each for each in failed if not each.row.failed_before), None)
                if halts and new and self._claims.still_held([new.row]):
                    cause = f"Document {new.row.doc_id!r} failed: {new.error}."
                    way_out = f"Mend or discard it, then run `rowcast resume --job {job}`."
                    halt(self._claims.database, job, Halt("document", f"{cause} {way_out}"))
                failed = self._claims.set_aside(failed)
        except (Raced, LockWait, Conflict):
            self._claims.put_back(rows)
            return
        if superseded := [row for row in rows if row.sequence_id not in current]:
            drop_superseded(superseded, self._claims, self._counters)
        self._counters.add(Count.FAILED, len(failed))
        for failure in failed[:_LOGGED_FAILURES]:
            log.warning("Job %s: document %r failed: %s", job, failure.row.doc_id, failure.error)
        if len(failed) > _LOGGED_FAILURES:
            log.warning(
                "Job %s: %d more failed; see `rowcast failed`.", job, len(failed) - _LOGGED_FAILURES
            )


def drop_superseded(rows: Sequence[Claimed], claims: Claims, counters: Counters) -> None:
    claims.acknowledge(rows, None)
    counters.add(Count.SUPERSEDED, len(rows))
