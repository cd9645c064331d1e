"""Reads and writes one job's ledger: its binding to an outbox, and its documents' entries."""

import json
import time
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from applier.engines.engine import Engine
from applier.ledger.schema import (
    BINDINGS,
    FORMAT,
    LEDGER,
    LIVE_STATES,
    Binding,
    EntryState,
    LedgerEntry,
    hashed,
    lock_or_insert,
)
from outbox.common.errors import Halt, RowcastError, UsageError

# Drawing a sequence id and reading the clock are not one act, so concurrent writers may cross a little.
RESTORE_SLACK = timedelta(seconds=1)
_PRUNE_AT_ONCE = 50_000
_HASHES = 1 << 128


def target_lost(job: str, sign: str) -> Halt:
    return Halt(
        "target",
        f"The target was emptied, replaced or restored: {sign}. If this is the right database, "
        f"`rowcast resume --job {job}` accepts it and reads the feed again to fill it.",
    )


def outbox_changed(job: str, sign: str) -> Halt:
    return Halt(
        "outbox",
        f"{sign}, so its sequence ids cannot be compared with the ledger's. If this is the one "
        f"outbox for this target, `rowcast resume --job {job}` adopts it.",
    )


class EntrySummary(NamedTuple):
    """The part of an entry that says which revision was written, and by which mappings."""

    doc_hash: bytes
    job: str
    state: EntryState
    doc_id: str
    rev: str | None
    mappings_version: str | None
    mapping: str | None
    unmapped: bytes | None


class LedgerPage(NamedTuple):
    # Only the job's own, and only those that the source still had.
    documents: list[EntrySummary]
    # Where the next page starts. None after the last.
    end: bytes | None


class Ledger:
    """One job's entries in the target. Every method runs inside the caller's transaction."""

    def __init__(self, engine: Engine, job: str) -> None:
        self._engine = engine
        self.job = job
        # That of the binding, when it was last read.
        self.seen_epoch: int | None = None

    def exists(self) -> bool:
        return self._engine.inspector.exists(BINDINGS.name)

    # The job's binding

    def binding(self, *, lock: bool = False) -> Binding | None:
        key = (hashed(self.job),)
        rows = self._engine.select(BINDINGS, BINDINGS.columns, BINDINGS.key, [key], lock=lock)
        binding = Binding._make(rows[0]) if rows else None
        # A row with no outbox holds only the job's record.
        if binding is None or not binding.outbox:
            self.seen_epoch = None
            return None
        self.seen_epoch = binding.epoch
        if binding.format > FORMAT:
            raise RowcastError("The target's ledger is newer than this program. Upgrade Rowcast.")
        return binding

    def binding_if_any(self) -> Binding | None:
        """For a target in which Rowcast may never have created its tables."""
        if not self.exists():
            return None
        return self.binding()

    def binding_to(self, outbox: str) -> Binding:
        """The job's binding. Raises `Halt` if it has none, or one to another outbox."""
        binding = self.binding()
        if binding is None:
            raise target_lost(self.job, "its ledger does not know this job")
        if binding.outbox != outbox:
            sign = (
                "The target was filled from another outbox: this one was re-created, or is a second"
            )
            raise outbox_changed(self.job, sign)
        return binding

    def start(self, outbox: str, tables: Sequence[str]) -> None:
        self._engine.upsert(BINDINGS, [self._new_binding(outbox, 0, tables, 0)])

    def adopt(self, outbox: str, last_sequence_id: int, tables: Sequence[str]) -> None:
        """Bind the job to this outbox, in a new epoch."""
        before = self.binding(lock=True)
        # The binding may be older than the entries, if it was restored without them.
        last_of_entries = self._engine.greatest(LEDGER, "epoch", job=self.job)
        last_epoch = max(before.epoch if before else 0, last_of_entries or 0)
        binding = self._new_binding(outbox, last_sequence_id, tables, last_epoch)
        self._engine.upsert(BINDINGS, [binding])

    def _new_binding(
        self, outbox: str, adopted_after: int, tables: Sequence[str], last_epoch: int
    ) -> Binding:
        # From the clock, since a restored target has forgotten its last epoch.
        epoch = max(time.time_ns() // 1_000_000, last_epoch + 1)
        return Binding(
            hashed(self.job), self.job, FORMAT, outbox, epoch, adopted_after, json.dumps(tables)
        )

    # Which job writes which table

    def reserve(self, tables: Sequence[str]) -> None:
        """Refuse tables that another job writes, and note ours."""
        self.refuse_shared(tables)
        binding = self.binding()
        if binding is None:
            return
        wanted = binding._replace(tables=json.dumps(tables), format=FORMAT)
        if wanted != binding:
            self._engine.upsert(BINDINGS, [wanted])

    def refuse_shared(self, tables: Sequence[str]) -> None:
        taken = self.tables_of_other_jobs()
        others = {taken[table] for table in tables if table in taken}
        if not others:
            return
        other = min(others)
        shared = sorted(table for table in tables if taken.get(table) == other)
        raise UsageError(
            f'The jobs "{other}" and "{self.job}" would overwrite each other\'s rows '
            f"in {', '.join(shared)}. Give each its own tables. If you meant the first, add "
            f"--job {other}. If that is retired, run `rowcast jobs remove {other}`."
        )

    def tables_of_other_jobs(self) -> dict[str, str]:
        """The job that writes each."""
        taken: dict[str, str] = {}
        if self.exists():
            for job, tables in self._engine.scan(BINDINGS, ("job", "tables"), {}):
                if job != self.job:
                    taken |= dict.fromkeys(json.loads(tables), job)
        return taken

    # Entries

    def lock(
        self, proposed: Sequence[LedgerEntry], never_insert: Collection[bytes] = ()
    ) -> dict[bytes, LedgerEntry]:
        """Lock the documents and return their entries. For a new one, insert the proposed entry."""
        rows = lock_or_insert(self._engine, LEDGER, proposed, never_insert)
        return {entry.doc_hash: entry for entry in map(LedgerEntry._make, rows)}

    def read(self, doc_ids: Iterable[str], *, lock: bool = False) -> dict[str, LedgerEntry]:
        keys = sorted({(hashed(self.job, doc_id),) for doc_id in doc_ids})
        rows = self._engine.select(LEDGER, LEDGER.columns, LEDGER.key, keys, lock=lock)
        return {entry.doc_id: entry for entry in map(LedgerEntry._make, rows)}

    def write(self, entries: Sequence[LedgerEntry]) -> None:
        self._engine.upsert(LEDGER, entries)

    def make_out_of_date(self, doc_ids: Iterable[str]) -> dict[str, LedgerEntry]:
        """Whichever change of these documents comes next then writes every table.

        Returns the entries that they had. A document with none gets one that any change outranks.
        """
        binding = self.binding()
        epoch = binding.epoch if binding else 0
        now = datetime.now(UTC)
        blank = LedgerEntry(b"", epoch, 0, now, self.job, "", None, "deleted", None, None, None)
        proposed = [
            blank._replace(doc_hash=hashed(self.job, doc_id), doc_id=doc_id, caveat="out_of_date")
            for doc_id in set(doc_ids)
        ]
        known = self.lock(proposed).values()
        self.write([entry._replace(caveat="out_of_date") for entry in known])
        return {entry.doc_id: entry for entry in known}

    def page(self, after: bytes | None, limit: int) -> LedgerPage:
        """Read on through the ledger, in the order of its hashes."""
        rows = self._engine.page(LEDGER, EntrySummary._fields, after or bytes(16), limit)
        found = [EntrySummary._make(row) for row in rows]
        own = [each for each in found if each.job == self.job and each.state in LIVE_STATES]
        if len(found) < limit:
            return LedgerPage(own, None)
        return LedgerPage(own, found[-1].doc_hash)

    def own_entries(self, after: bytes | None, limit: int) -> list[LedgerEntry]:
        """The job's next entries in the order of their hashes, however far apart those lie."""
        rows = self._engine.page(LEDGER, LEDGER.columns, after or bytes(16), limit, job=self.job)
        return [LedgerEntry._make(row) for row in rows]

    def sizes(self) -> dict[str | None, int]:
        """How many of the source's documents each mapping has written. None has the skipped ones."""
        sizes: Counter[str | None] = Counter()
        counts = self._engine.count_by(LEDGER, ("state", "mapping"), job=self.job)
        for (state, mapping), count in counts.items():
            if state in LIVE_STATES:
                sizes[mapping] += count
        return dict(sizes)

    def sample(self, shares: Mapping[str | None, float]) -> list[EntrySummary]:
        """About that share of each mapping's documents. Hashes are random, so the lowest will do."""
        if not shares:
            return []
        last_hashes = {
            mapping: min(int(share * _HASHES), _HASHES - 1).to_bytes(16)
            for mapping, share in shares.items()
        }
        rows = self._engine.scan_up_to(
            LEDGER, EntrySummary._fields, "mapping", last_hashes, job=self.job
        )
        return [each for each in map(EntrySummary._make, rows) if each.state in LIVE_STATES]

    def old_tombstones(self, before: datetime) -> list[str]:
        wanted = {"job": self.job, "state": "deleted"}
        found: list[str] = []
        # A scan must be read to its end before the connection can be used again.
        for doc_id, created_at in self._engine.scan(LEDGER, ("doc_id", "created_at"), wanted):
            if created_at < before and len(found) < _PRUNE_AT_ONCE:
                found.append(doc_id)
        return found

    def prune(self, doc_ids: Sequence[str], before: datetime) -> None:
        keys = [
            (entry.doc_hash,)
            for entry in self.read(doc_ids, lock=True).values()
            if entry.state == "deleted" and entry.created_at < before
        ]
        self._engine.delete(LEDGER, LEDGER.key, keys)
