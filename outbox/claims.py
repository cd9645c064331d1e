"""An applier's side of the outbox: claiming one job's rows, and settling them."""

import time
from collections.abc import Sequence
from operator import attrgetter
from typing import Literal, NamedTuple

import msgspec

from outbox.changes import Claimed
from outbox.common.limits import Limits
from outbox.common.postgres import PostgresConnection, integer_array
from outbox.database import Database
from outbox.ids import replace_unstorable
from outbox.nodes import ALONE_AFTER_CRASHES, Node
from outbox.unmapped import UnmappedCounts

_BATCH_BYTES = 4 << 20
# Sweeps may take at most a tenth of the time.
_SWEEP_SHARE = 10
_LONGEST_SWEEP_GAP = 5.0
BEFORE_ALL = -(2**63)


class DelayOrFailure(NamedTuple):
    """What becomes of a row that was not applied. With no `delay`, it has failed."""

    row: Claimed
    error: str
    attempts: int
    delay: float | None
    code: Literal["dependency"] | None = None


class _Latest(NamedTuple):
    doc_id: str
    sequence_id: int


def _ids(rows: Sequence[Claimed]) -> str:
    return integer_array([row.sequence_id for row in rows])


class Claims:
    """One applier's claims on one job's rows."""

    def __init__(
        self, database: Database, node: Node, job: str, limits: Limits, *, durable: bool
    ) -> None:
        """`durable` is needed with a separate target, which a crash of the outbox does not undo."""
        self.database = database
        self.node = node.id
        self._who = {"job": job, "node": node.id}
        self._terms = {
            "lease": node.timeout,
            "durable": durable,
            "most_bytes": _BATCH_BYTES,
            "document_bytes": limits.document_bytes,
        }
        self._cursor = BEFORE_ALL
        self._looks_further = False
        self.sweep_due = 0.0
        # Whether the last claim was a sweep.
        self.swept = False
        # Whether the last claim stopped at a limit, so that more rows may be waiting.
        self.filled = False
        # The stamp of the job's current mappings, as of the last claim.
        self.mappings_stamp: str | None = None

    def claim(self, most_rows: int) -> list[Claimed]:
        """The next batch, in the order of its sequence ids.

        Dead rows make a search from the start slow, so most claims begin after the last row
        claimed. Sequence ids do not commit in order, so now and then a sweep begins at the start.
        """
        if self._looks_further:
            self._looks_further = False
            rows = self._claim(most_rows, sweep=False)
            if rows:
                return rows
        return self._claim(most_rows, sweep=time.monotonic() >= self.sweep_due)

    def _claim(self, most_rows: int, *, sweep: bool) -> list[Claimed]:
        started = time.monotonic()
        self.swept = sweep
        above = BEFORE_ALL if sweep else self._cursor
        found = self.database.fetch_all(
            Claimed, "claim", above=above, most_rows=most_rows, **self._who, **self._terms
        )
        if sweep:
            took = time.monotonic() - started
            self.sweep_due = started + min(took * _SWEEP_SHARE, took + _LONGEST_SWEEP_GAP)
        self.mappings_stamp = found[0].mappings_stamp
        if found[0].sequence_id is None:
            # There was nothing to claim, and this row only brought the stamp.
            self.filled = False
            return []
        rows = sorted(found, key=attrgetter("sequence_id"))
        self.filled = len(rows) == most_rows or sum([row.size or 0 for row in rows]) >= _BATCH_BYTES
        self._cursor = rows[-1].sequence_id
        return rows

    def last_write_if_dependents(self) -> str | None:
        """A text that changes when the job writes. None unless a document has failed on a key."""
        found: list[str] = self.database.column("last_write_if_dependents", **self._who)
        return found[0] if found else None

    def claim_dependents(
        self, circumstances: str, mappings_version: int, above: int, most_rows: int
    ) -> list[Claimed]:
        """The next rows that failed on a key, and were not last tried under these circumstances."""
        rows = self.database.fetch_all(
            Claimed,
            "claim_dependents",
            circumstances=circumstances,
            mappings_version=mappings_version,
            above=above,
            most_rows=most_rows,
            alone_after=ALONE_AFTER_CRASHES,
            **self._who,
            **self._terms,
        )
        return sorted(rows, key=attrgetter("sequence_id"))

    def count_remaining(self, rows: Sequence[Claimed]) -> int:
        remaining: int = self.database.value("count_remaining", ids=_ids(rows))
        return remaining

    def still_held(self, rows: Sequence[Claimed]) -> bool:
        held: int = self.database.value("count_held", ids=_ids(rows), **self._who)
        return held == len(rows)

    def acknowledge(
        self,
        rows: Sequence[Claimed],
        written: Claimed | None,
        within: PostgresConnection | None = None,
        unmapped: UnmappedCounts | None = None,
    ) -> bool:
        """Delete the rows, and leave a receipt for `written`. False if some were no longer held.

        `within` is the target's transaction, if the outbox is in the same database.
        """
        if within:
            return self._acknowledge(within, rows, written, unmapped)
        if unmapped:
            with self.database.transaction() as connection:
                return self._acknowledge(connection, rows, written, unmapped)
        with self.database.connection() as connection:
            return self._acknowledge(connection, rows, written, None)

    def _acknowledge(
        self,
        connection: PostgresConnection,
        rows: Sequence[Claimed],
        written: Claimed | None,
        unmapped: UnmappedCounts | None,
    ) -> bool:
        values = {
            "ids": _ids(rows),
            "count": len(rows),
            "outbox": rows[0].outbox,
            "doc_id": written and written.doc_id,
            "sequence_id": written and written.sequence_id,
            "created_at": written and written.created_at,
            **self._who,
        }
        queries = self.database.queries
        ((deleted,),) = connection.execute(queries["acknowledge"], values).fetchall()
        if unmapped:
            connection.execute(queries["count_unmapped"], unmapped.as_values() | self._who)
        return bool(deleted == len(rows))

    def others_hold_claims(self) -> bool:
        return bool(self.database.value("others_hold_claims", **self._who))

    def put_back(self, rows: Sequence[Claimed], *, look_further: bool = False) -> None:
        """With `look_further`, the next claim takes later rows, if there are any."""
        self.database.run("put_back", ids=_ids(rows), **self._who)
        self.sweep_due = 0.0
        self._looks_further = look_further

    def set_aside(
        self, decisions: Sequence[DelayOrFailure], tried_with: str
    ) -> list[DelayOrFailure]:
        """Delay or fail rows. Returns those that were still held.

        `tried_with` names the mappings and columns in use, and is stored with each failure.
        """
        by_sequence_id = {}
        for decision in decisions:
            error, _ = replace_unstorable(decision.error)
            by_sequence_id[decision.row.sequence_id] = (
                error,
                decision.attempts,
                decision.delay,
                decision.code,
                decision.row.tried_under,
            )
        rows = [decision.row for decision in decisions]
        held = set(
            self.database.column(
                "set_aside",
                ids=_ids(rows),
                decisions=msgspec.json.encode(by_sequence_id).decode(),
                tried_with=tried_with,
                **self._who,
            )
        )
        self.database.run("keep_latest_failures", doc_ids=[row.doc_id for row in rows], **self._who)
        return [decision for decision in decisions if decision.row.sequence_id in held]

    def set_crashes(self, row: Claimed, crashes: int) -> None:
        self.database.run("set_crashes", id=row.sequence_id, crashes=crashes, **self._who)

    def overtaken(self, rows: Sequence[Claimed]) -> set[int]:
        """The sequence ids of those rows whose document has a later change in the outbox."""
        doc_ids = [row.doc_id for row in rows]
        found = self.database.fetch_all(_Latest, "latest_changes", doc_ids=doc_ids, **self._who)
        latest = {change.doc_id: change.sequence_id for change in found}
        return {row.sequence_id for row in rows if latest.get(row.doc_id, 0) > row.sequence_id}

    def wake_delayed(self, most_rows: int) -> int:
        woken = self.database.run("wake_delayed", most_rows=most_rows, **self._who)
        if woken:
            self.sweep_due = 0.0
        return woken

    def retry_after_change(self, mappings_version: int, tried_with: str) -> int:
        """Retry the rows that failed with other mappings or columns than `tried_with`.

        It does nothing for a node whose `mappings_version` is out of date.
        """
        retried = self.database.run(
            "retry_after_change",
            tried_with=tried_with,
            mappings_version=mappings_version,
            most_crashes=ALONE_AFTER_CRASHES,
            **self._who,
        )
        if retried:
            self.sweep_due = 0.0
        return retried

    def caught_up(self, *, feed_ended: bool) -> bool:
        return bool(self.database.value("caught_up", feed_ended=feed_ended, **self._who))

    def drained(self) -> bool:
        return bool(self.database.value("drained", **self._who))
