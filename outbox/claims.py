"""An applier's side of the outbox: claiming one job's rows, and settling them."""

import time
from collections.abc import Sequence
from contextlib import nullcontext
from operator import attrgetter
from typing import NamedTuple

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


class Setback(NamedTuple):
    """What becomes of a row that was not applied. With no `delay`, it has failed."""

    row: Claimed
    error: str
    attempts: int
    delay: float | None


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
        self.swept = False
        # Whether the last claim stopped at a limit, so that more rows may be waiting.
        self.filled = False
        # The stamp of the job's current mappings, as of the last claim.
        self.mappings_stamp: str | None = None
        # Names the mappings and columns in use. It is stored with each failure.
        self.tried_with = ""

    def claim(self, most_rows: int) -> list[Claimed]:
        """The next batch, in version order.

        Dead rows make a search from the start slow, so most claims begin after the last row
        claimed. Versions do not commit in order, so now and then a sweep begins at the start.
        """
        started = time.monotonic()
        looks_further, self._looks_further = self._looks_further, False
        self.swept = started >= self.sweep_due and not looks_further
        above = BEFORE_ALL if self.swept else self._cursor
        found = self.database.rows(
            "claim", above=above, most_rows=most_rows, **self._who, **self._terms
        )
        if self.swept:
            took = time.monotonic() - started
            self.sweep_due = started + min(took * _SWEEP_SHARE, took + _LONGEST_SWEEP_GAP)
        self.mappings_stamp = found[0][-1]
        rows = [Claimed(*row[:-1]) for row in found] if found[0][0] is not None else []
        rows.sort(key=attrgetter("sequence_id"))
        self.filled = len(rows) == most_rows or sum([row.size or 0 for row in rows]) >= _BATCH_BYTES
        if rows:
            self._cursor = rows[-1].sequence_id
        elif looks_further:
            return self.claim(most_rows)
        return rows

    def still_held(self, rows: Sequence[Claimed]) -> bool:
        return bool(self.database.value("count_held", ids=_ids(rows), **self._who) == len(rows))

    def acknowledge(
        self,
        rows: Sequence[Claimed],
        written: Claimed | None,
        within: PostgresConnection | None = None,
        unmapped: UnmappedCounts | None = None,
    ) -> bool:
        """Delete the rows, and record `written` for the audit. False if some were no longer held."""
        values = {
            "ids": _ids(rows),
            "count": len(rows),
            "outbox": rows[0].outbox,
            "doc_id": written and written.doc_id,
            "version": written and written.sequence_id,
            "created_at": written and written.created_at,
            **self._who,
        }
        if within is None and not unmapped:
            return bool(self.database.value("acknowledge", **values) == len(rows))
        queries = self.database.queries
        with nullcontext(within) if within else self.database.transaction() as connection:
            found = connection.execute(queries["acknowledge"], values).fetchall()
            if unmapped:
                connection.execute(queries["count_unmapped"], unmapped.as_values() | self._who)
        return bool(found[0][0] == len(rows))

    def others_hold_claims(self) -> bool:
        return bool(self.database.value("others_hold_claims", **self._who))

    def put_back(self, rows: Sequence[Claimed], *, look_further: bool = False) -> None:
        """With `look_further`, the next claim takes later rows, if there are any."""
        self.database.run("put_back", ids=_ids(rows), **self._who)
        self.sweep_due, self._looks_further = 0.0, look_further

    def set_aside(self, setbacks: Sequence[Setback]) -> list[Setback]:
        """Delay or fail rows. Returns those that were still held."""
        by_id = {
            s.row.sequence_id: (replace_unstorable(s.error)[0], s.attempts, s.delay)
            for s in setbacks
        }
        changed = self.database.rows(
            "set_aside",
            ids=_ids([setback.row for setback in setbacks]),
            setbacks=msgspec.json.encode(by_id).decode(),
            tried_with=self.tried_with,
            **self._who,
        )
        doc_ids = [setback.row.doc_id for setback in setbacks]
        self.database.run("keep_latest_failures", doc_ids=doc_ids, **self._who)
        held = {version for (version,) in changed}
        return [setback for setback in setbacks if setback.row.sequence_id in held]

    def set_crashes(self, row: Claimed, crashes: int) -> None:
        self.database.run("set_crashes", id=row.sequence_id, crashes=crashes, **self._who)

    def latest_versions(self, rows: Sequence[Claimed]) -> dict[str, int]:
        doc_ids = [row.doc_id for row in rows]
        found = self.database.rows("latest_versions", doc_ids=doc_ids, **self._who)
        return {row[0]: row[1] for row in found}

    def wake_delayed(self, most_rows: int) -> int:
        woken = self.database.run("wake_delayed", most_rows=most_rows, **self._who)
        if woken:
            self.sweep_due = 0.0
        return woken

    def retry_after_change(self, mappings_version: int) -> int:
        """Retry the rows that failed with other mappings or columns than `tried_with`.

        It does nothing for a node whose `mappings_version` is out of date.
        """
        if retried := self.database.run(
            "retry_after_change",
            tried_with=self.tried_with,
            mappings_version=mappings_version,
            most_crashes=ALONE_AFTER_CRASHES,
            **self._who,
        ):
            self.sweep_due = 0.0
        return retried

    def caught_up(self, *, feed_ended: bool) -> bool:
        return bool(self.database.value("caught_up", feed_ended=feed_ended, **self._who))

    def drained(self) -> bool:
        return bool(self.database.value("drained", **self._who))
