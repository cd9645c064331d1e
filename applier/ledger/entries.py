"""Reads and writes one job's ledger, and decides whether a change is newer than its entry."""

import json
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime, timedelta
from itertools import islice

from applier.engines.engine import Engine
from applier.ledger.schema import (
    BINDINGS,
    FORMAT,
    LEDGER,
    LIVE_STATES,
    Binding,
    LedgerEntry,
    Raced,
    hashed,
    lock_or_insert,
)
from applier.schema.tables import Names, Row
from outbox.changes import Claimed
from outbox.common.errors import Halt, RowcastError, UsageError

# Drawing a version and reading the clock are two steps, so concurrent writers may cross a little.
RESTORE_SLACK = timedelta(seconds=1)
_PRUNE_AT_ONCE = 50_000


def target_lost(job: str, sign: str) -> Halt:
    return Halt(
        "target",
        f"The target was emptied, replaced or restored: {sign}. If this is the right database, "
        f"`rowcast resume --job {job}` accepts it and reads the feed again to fill it.",
    )


def _outbox_changed(job: str, sign: str) -> Halt:
    return Halt(
        "outbox",
        f"{sign}, so its versions cannot be compared with the ledger's. If this is the one outbox "
        f"for this target, `rowcast resume --job {job}` adopts it.",
    )


class Ledger:
    """One job's entries in the target. Every method runs inside the caller's transaction."""

    def __init__(self, engine: Engine, job: str) -> None:
        self._engine = engine
        self.job = job
        self._job_key = (hashed(job),)
        self.seen_epoch: int | None = None

    def exists(self) -> bool:
        return self._engine.describe(BINDINGS.name) is not None

    def binding(self, *, lock: bool = False) -> Binding | None:
        found = self._engine.select(
            BINDINGS, BINDINGS.columns, BINDINGS.key, [self._job_key], lock=lock
        )
        binding = Binding._make(found[0]) if found else None
        self.seen_epoch = binding.epoch if binding else None
        if binding and binding.format > FORMAT:
            raise RowcastError("The target's ledger is newer than this program. Upgrade Rowcast.")
        return binding

    def binding_to(self, outbox: str) -> Binding:
        """The job's binding. Raises `Halt` if it has none, or one to another outbox."""
        binding = self.binding()
        if binding is None:
            raise target_lost(self.job, "its ledger does not know this job")
        if binding.outbox != outbox:
            sign = (
                "The target was filled from another outbox: this one was re-created, or is a second"
            )
            raise _outbox_changed(self.job, sign)
        return binding

    def start(self, outbox: str, tables: Sequence[str]) -> None:
        self._engine.insert(BINDINGS, [self._new_binding(outbox, 0, tables, None)])

    def adopt(self, outbox: str, last_version: int, tables: Sequence[str]) -> None:
        """Bind the job to this outbox, in a new epoch."""
        binding = self._new_binding(outbox, last_version, tables, self.binding(lock=True))
        self._engine.upsert(BINDINGS, [binding])

    def _new_binding(
        self, outbox: str, last_version: int, tables: Sequence[str], before: Binding | None
    ) -> Binding:
        # From the clock, since a restored target has forgotten its last epoch.
        epoch = max(time.time_ns() // 1_000_000, before.epoch + 1 if before else 0)
        return Binding(
            *self._job_key, self.job, FORMAT, outbox, epoch, last_version, json.dumps(tables)
        )

    def reserve(self, tables: Sequence[str]) -> None:
        """Refuse tables that another job writes, and note ours."""
        self.refuse_shared(tables)
        if own := self.binding():
            wanted = own._replace(tables=json.dumps(tables), format=FORMAT)
            self._engine.upsert(BINDINGS, [wanted] if wanted != own else [])

    def refuse_shared(self, tables: Sequence[str]) -> None:
        taken = self.tables_of_other_jobs()
        for other in sorted({taken[table] for table in tables if table in taken}):
            both = sorted(table for table in tables if taken.get(table) == other)
            raise UsageError(
                f'The jobs "{other}" and "{self.job}" would overwrite each other\'s rows '
                f"in {', '.join(both)}. Give each its own tables. If you meant the first, add "
                f"--job {other}. If that is retired, run `rowcast jobs remove {other}`."
            )

    def tables_of_other_jobs(self) -> dict[str, str]:
        """The job that writes each."""
        rows = list(self._engine.scan(BINDINGS, ("job", "tables"), {})) if self.exists() else []
        return {t: job for job, tables in rows if job != self.job for t in json.loads(tables)}

    def lock(
        self, proposed: Sequence[LedgerEntry], never_insert: Collection[bytes] = ()
    ) -> dict[bytes, LedgerEntry]:
        """Lock the documents and return their entries. For a new one, insert the proposed entry."""
        rows = lock_or_insert(self._engine, LEDGER, proposed, never_insert)
        return {row[0]: LedgerEntry._make(row) for row in rows}

    def page(self, after: bytes | None, limit: int) -> tuple[list[Row], bytes | None]:
        """Read on through the ledger, and say how far that got: None at its end.

        Gives the id, revision, mappings version, mapping and marks of this job's live documents.
        """
        columns: Names = ("doc_hash", "job", "state", "doc_id", "rev")
        columns += ("mappings_version", "mapping", "unmapped")
        rows = self._engine.page(LEDGER, columns, after or bytes(16), limit)
        live = [row[3:] for row in rows if row[1] == self.job and row[2] in LIVE_STATES]
        return live, rows[-1][0] if len(rows) == limit else None

    def read(self, doc_ids: Iterable[str], *, lock: bool = False) -> dict[str, LedgerEntry]:
        keys = sorted({(hashed(self.job, doc_id),) for doc_id in doc_ids})
        rows = self._engine.select(LEDGER, LEDGER.columns, LEDGER.key, keys, lock=lock)
        return {entry.doc_id: entry for entry in map(LedgerEntry._make, rows)}

    def write(self, entries: Sequence[LedgerEntry]) -> None:
        self._engine.upsert(LEDGER, entries)

    def supersedes(
        self, change: Claimed, entry: LedgerEntry, binding: Binding, last_version: Callable[[], int]
    ) -> bool:
        """Whether the change is newer than the entry. Raises `Halt` if the outbox was restored."""
        if entry.epoch > binding.epoch:
            raise Raced
        if entry.epoch < binding.epoch:
            return (
                change.sequence_id > binding.adopted_after or change.created_at > entry.created_at
            )
        if change.sequence_id > entry.sequence_id:
            return True
        later = change.created_at - entry.created_at
        if later > RESTORE_SLACK or (later > timedelta(0) and entry.sequence_id > last_version()):
            raise _outbox_changed(
                self.job,
                f"The outbox was restored: {change.doc_id!r} has a new change at version "
                f"{change.sequence_id} after one at {entry.sequence_id}",
            )
        return False

    def old_tombstones(self, before: datetime) -> list[str]:
        rows = self._engine.scan(
            LEDGER, ("doc_id", "created_at"), {"job": self.job, "state": "deleted"}
        )
        old = (doc_id for doc_id, created_at in rows if created_at < before)
        found = list(islice(old, _PRUNE_AT_ONCE))
        for _ in old:
            pass
        return found

    def prune(self, doc_ids: Sequence[str], before: datetime) -> int:
        entries = self.read(doc_ids, lock=True).values()
        keys = [
            entry[:1] for entry in entries if entry.state == "deleted" and entry.created_at < before
        ]
        self._engine.delete(LEDGER, LEDGER.key, keys)
        return len(keys)
