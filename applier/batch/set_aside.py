"""Decides what becomes of the rows that a batch could not write: a delay, or failure."""

import logging
import random
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime

from applier.batch.splitting import LOCK_SECONDS, Unwritten
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.ledger.schema import MOST_RACES, Raced
from applier.session import Session
from applier.writing.writer import Writer
from outbox.changes import Claimed
from outbox.claims import DelayOrFailure
from outbox.common.counters import Count
from outbox.common.errors import Halt, RowcastError
from outbox.jobs import halt

log = logging.getLogger(__name__)

_LOGGED_FAILURES = 5
# With this many rows of one batch waiting for a key, their retries are made fewer.
_CROWD = 50


def set_aside(session: Session, unwritten: Sequence[Unwritten], *, caught_up: bool) -> None:
    """Waiting for another document costs an attempt only once the job has `caught_up`."""
    crowded = sum(isinstance(each.error, Dependency) for each in unwritten) >= _CROWD
    # One value for the batch, so that rows which need each other come back together.
    jitter = random.random()
    decisions = [
        _decide(session, each, jitter, caught_up=caught_up, crowded=crowded) for each in unwritten
    ]
    delays = [each for each in decisions if each.delay is not None]
    failures = [each for each in decisions if each.delay is None]
    if delays:
        _delay(session, delays)
    if failures:
        _fail(session, failures)


def drop_superseded(session: Session, rows: Sequence[Claimed]) -> None:
    session.claims.acknowledge(rows, None)
    session.counters.add(Count.SUPERSEDED, len(rows))


def _decide(
    session: Session, unwritten: Unwritten, jitter: float, *, caught_up: bool, crowded: bool
) -> DelayOrFailure:
    row, error = unwritten
    retry = session.settings.retry
    if isinstance(error, LockWait):
        return _waiting_for_lock(session, row, error)
    if row.tried_under:
        return _decide_for_failed(row, error)
    if isinstance(error, Dependency) and not caught_up:
        # No attempt is spent, so it is the row's age that makes it back off.
        age = (datetime.now(UTC) - row.created_at).total_seconds()
        doublings = max(0, int(age)).bit_length()
        return DelayOrFailure(row, str(error), row.attempts, retry.delay(doublings, jitter))

    attempts = row.attempts + 1
    max_attempts = session.settings.processing.max_attempts
    may_pass = isinstance(error, Dependency | Conflict | Raced)
    if not may_pass or attempts >= max_attempts:
        return _failure(row, error, attempts)
    delay = retry.delay(row.attempts, jitter)
    # Many rows that wait for a key get as much time as one would, but in fewer attempts.
    while crowded and attempts + 1 < max_attempts and delay < retry.backoff_max_seconds / 2:
        delay += retry.delay(attempts, jitter)
        attempts += 1
    return DelayOrFailure(row, str(error), attempts, delay)


def _decide_for_failed(row: Claimed, error: RowcastError) -> DelayOrFailure:
    """It has had all its attempts, and was tried only in case a key no longer stands in its way."""
    if isinstance(error, Conflict | Raced):
        return DelayOrFailure(row, str(error), row.attempts, delay=0)
    return _failure(row, error, row.attempts)


def _failure(row: Claimed, error: RowcastError, attempts: int) -> DelayOrFailure:
    if isinstance(error, Dependency):
        return DelayOrFailure(row, str(error), attempts, delay=None, code="dependency")
    return DelayOrFailure(row, str(error), attempts, delay=None)


def _waiting_for_lock(session: Session, row: Claimed, error: LockWait) -> DelayOrFailure:
    message = f"waiting on another's lock: {error}"
    return DelayOrFailure(row, message, row.attempts, session.settings.retry.delay(1))


def _delay(session: Session, delays: Sequence[DelayOrFailure]) -> None:
    still_failed = [each.row for each in delays if each.row.tried_under]
    if still_failed:
        # They keep their error, and have another turn under the same circumstances.
        session.claims.put_back(still_failed)
    session.claims.set_aside(
        [each for each in delays if not each.row.tried_under], session.bound.setup
    )
    session.counters.add(Count.RETRIES, len(delays))
    example = delays[0]
    log.info(
        "Job %s: %d to be tried again, such as %r: %s",
        session.job,
        len(delays),
        example.row.doc_id,
        example.error,
    )


def _fail(session: Session, failures: Sequence[DelayOrFailure]) -> None:
    """Make the rows failed, unless a newer change has replaced them.

    The documents are locked meanwhile. So a newer change is either seen here, or comes later
    and clears the failure.
    """
    claims = session.claims
    halts = session.settings.halt_on_failure
    rows = [failure.row for failure in failures]
    # A job does not halt for a document whose next change is already waiting.
    overtaken = claims.overtaken(rows) if halts else set()
    try:
        with ExitStack() as locks:
            current = _lock_documents(session, rows, locks) - overtaken
            failures = [failure for failure in failures if failure.row.sequence_id in current]
            if halts:
                # Halting comes first: a crash in between must not leave the job running.
                _halt_for_first_new(session, failures)
            failures = claims.set_aside(failures, session.bound.setup)
    except LockWait as error:
        _delay(session, [_waiting_for_lock(session, row, error) for row in rows])
        return
    superseded = [row for row in rows if row.sequence_id not in current]
    if superseded:
        drop_superseded(session, superseded)
    # A row that fails on a key once more is no news.
    news = [each for each in failures if not (each.row.tried_under and each.code)]
    session.counters.add(Count.FAILED, len(news))
    _log_failures(session.job, news)


def _lock_documents(session: Session, rows: Sequence[Claimed], locks: ExitStack) -> set[int]:
    """Returns the sequence ids of the rows that are newer than the ledger's entries.

    If the ledger never grants the locks, all count as newer: that leaves at worst a failure too many.
    """
    for _ in range(MOST_RACES):
        try:
            return locks.enter_context(Writer(session).holding(rows, LOCK_SECONDS))
        except (Raced, Conflict) as error:
            cause = str(error)
    log.warning("Job %s: cannot lock failing documents in the ledger. %s", session.job, cause)
    return {row.sequence_id for row in rows}


def _halt_for_first_new(session: Session, failures: Sequence[DelayOrFailure]) -> None:
    new = [failure for failure in failures if not failure.row.failed_before]
    if not new:
        return
    first = new[0]
    if session.claims.still_held([first.row]):
        reason = (
            f"Document {first.row.doc_id!r} failed: {first.error}. "
            f"Mend or discard it, then run `rowcast resume --job {session.job}`."
        )
        halt(session.outbox, session.job, Halt("document", reason))


def _log_failures(job: str, failures: Sequence[DelayOrFailure]) -> None:
    for failure in failures[:_LOGGED_FAILURES]:
        log.warning("Job %s: document %r failed: %s", job, failure.row.doc_id, failure.error)
    more = len(failures) - _LOGGED_FAILURES
    if more > 0:
        log.warning("Job %s: %d more failed; see `rowcast failed`.", job, more)
