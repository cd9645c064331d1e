"""Checks that the target was not restored, replaced or emptied.

A restore shows as a ledger that lacks a write which was acknowledged. An emptied table shows as
rows missing for most of a few sampled documents.
"""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from applier.bound_mappings import BoundMappings
from applier.connecting import adopt_if_asked
from applier.engines.errors import Conflict, LockWait
from applier.ledger.entries import target_lost
from applier.ledger.schema import LedgerEntry
from applier.mapping.rows.branches import Branch, layout_hash, layout_hashes_with_rows
from applier.mapping.rows.mapper import BoundMapping
from applier.mapping.rows.trees import Tree
from applier.schema.tables import Row
from applier.session import RecentWrites, Session
from applier.target import Target
from applier.tasks.task import Task
from applier.writing.edits import Selection, children_of
from applier.writing.planner import recorded_keys
from outbox.database import Database
from outbox.jobs import job_state
from outbox.receipts import Receipt, read_receipts

log = logging.getLogger(__name__)

_SAMPLE_LOCK_SECONDS = 0.2
_SAMPLES_PER_MAPPING = 20
_SAMPLES_PER_CHILD_TABLE = 5


class AuditTarget(Task):
    _audit: "Audit"

    def start(self, session: Session) -> None:
        self._audit = Audit(session.target, session.outbox, session.bound)

    def run_once(self, session: Session) -> None:
        self._audit.check(session.bound, session.recent)
        session.recent.clear()


class Audit:
    """A command also runs one, before it starts its appliers."""

    def __init__(self, target: Target, database: Database, bound: BoundMappings) -> None:
        self._target = target
        self._database = database
        self._job = target.job
        self._samples = _Samples(target, database, bound)

    def check(self, bound: BoundMappings, recent: RecentWrites) -> None:
        """Raise `Halt` if the ledger lacks a write. If tables were emptied, read the feed again."""
        state = job_state(self._database, self._job)
        if state.adopt:
            adopt_if_asked(self._target, self._database, bound.mappings)
        self._look_for_writes(state.outbox, recent.entries)
        self._samples.add(recent)
        # A table that someone else has locked is checked next time.
        with suppress(LockWait, Conflict):
            with self._target.engine.transaction(lock_seconds=_SAMPLE_LOCK_SECONDS):
                emptied = self._samples.emptied_tables(bound, lock=False)
                if emptied:
                    # Locks are taken only to confirm, so that a write in flight raises no alarm.
                    emptied = self._samples.emptied_tables(bound, lock=True)
            self._samples.save()
            self._refill_and_warn(emptied, state.warning)

    def _look_for_writes(self, outbox: str, written: Sequence[LedgerEntry]) -> None:
        ledger = self._target.ledger
        receipts = read_receipts(self._database, self._job)
        with self._target.engine.transaction():
            epoch = ledger.binding_to(outbox).epoch
            own = [
                Receipt(entry.doc_id, entry.sequence_id, entry.created_at)
                for entry in written
                if entry.epoch == epoch and self._must_remain(entry)
            ]
            entries = ledger.read(receipt.doc_id for receipt in receipts + own)
            for receipt in receipts + own:
                if _covers(entries.get(receipt.doc_id), receipt):
                    continue
                # If the receipt was replaced while we looked, its document may be pruned by now.
                if receipt in own or receipt in read_receipts(self._database, self._job):
                    sign = f"its ledger lacks a write to {receipt.doc_id!r} that was acknowledged"
                    raise target_lost(self._job, sign)

    def _must_remain(self, written: LedgerEntry) -> bool:
        """False if a crash may have undone the commit, or the entry may have been pruned since."""
        settings = self._target.settings
        retention = timedelta(seconds=settings.processing.tombstone_retention_seconds)
        age = datetime.now(UTC) - written.created_at
        return settings.commits_durably and age < retention / 2

    def _refill_and_warn(self, emptied: Sequence[str], warning: str | None) -> None:
        if not emptied and warning:
            self._database.run("set_warning", job=self._job, warning=None)
        # While the warning stands, the feed is not read a second time.
        if emptied and not warning:
            message = (
                f"Rows that the ledger records are missing from {', '.join(emptied)}. "
                "A feed is read again once, to write them anew; `rowcast verify --repair` finds the "
                "rest."
            )
            self._database.run("reread", job=self._job)
            self._database.run("set_warning", job=self._job, warning=message)
            log.warning("Job %s: %s", self._job, message)


def _covers(entry: LedgerEntry | None, receipt: Receipt) -> bool:
    """Whether the entry is of that write, or of a later one."""
    if entry is None:
        return False
    return entry.sequence_id >= receipt.sequence_id or entry.created_at >= receipt.created_at


class _Presence(NamedTuple):
    """How many sampled documents should have rows in a table, and how many do."""

    expected: int
    found: int


class _Samples:
    """The ids of a few documents of each mapping, and of a few that have rows in each child table.

    The latter may be hard to find again once the table is empty, so the outbox keeps them.
    """

    def __init__(self, target: Target, database: Database, bound: BoundMappings) -> None:
        self._target = target
        self._engine = target.engine
        self._database = database
        self._saved: dict[str, list[str]] = database.value("samples", job=target.job) or {}
        self._of_table: dict[str, set[str]] = defaultdict(set)
        for table, doc_ids in self._saved.items():
            self._of_table[table] = set(doc_ids)
        self._of_mapping: dict[str, set[str]] = defaultdict(set)
        with self._engine.transaction():
            for mapping in bound.mappings.mappings:
                doc_ids = target.ledger.some_written_by(mapping.name, _SAMPLES_PER_MAPPING)
                self._of_mapping[mapping.name] = set(doc_ids)

    def add(self, recent: RecentWrites) -> None:
        for entry in recent.entries:
            if entry.mapping and len(self._of_mapping[entry.mapping]) < _SAMPLES_PER_MAPPING:
                self._of_mapping[entry.mapping].add(entry.doc_id)
        for table, doc_ids in recent.with_rows.items():
            room = max(0, _SAMPLES_PER_CHILD_TABLE - len(self._of_table[table]))
            self._of_table[table].update(doc_ids[:room])

    def save(self) -> None:
        changed = {}
        for table, doc_ids in self._of_table.items():
            if doc_ids and sorted(doc_ids) != self._saved.get(table):
                changed[table] = sorted(doc_ids)
        if changed:
            self._database.run("save_samples", job=self._target.job, samples=json.dumps(changed))
            self._saved |= changed

    def emptied_tables(self, bound: BoundMappings, *, lock: bool) -> list[str]:
        """The tables that lack the rows of most of their sampled documents. Runs in a transaction."""
        expected: Counter[str] = Counter()
        found: Counter[str] = Counter()
        for mapping in bound.mapper.mappings:
            entries = self._live_entries(bound, mapping, lock=lock)
            if not entries:
                continue
            for own_tree in mapping.trees:
                tree = bound.mapper.trees[own_tree.name]
                # Whether a shared key's row has children depends on who owns it.
                branches = tree.branches if tree.key_is_id else [tree.root]
                for branch in branches:
                    presence = self._presence(bound, tree, branch, entries)
                    expected[str(branch.spec.name)] += presence.expected
                    found[str(branch.spec.name)] += presence.found
        return [table for table in expected if 2 * found[table] < expected[table]]

    def _live_entries(
        self, bound: BoundMappings, mapping: BoundMapping, *, lock: bool
    ) -> list[LedgerEntry]:
        name = mapping.spec.name
        doc_ids = set(self._of_mapping[name])
        for table in mapping.spec.tables:
            if table.parent:
                doc_ids |= self._of_table[str(table.name)]
        live = []
        for entry in self._target.ledger.read(doc_ids, lock=lock).values():
            if not entry.digests or entry.mapping != name:
                continue
            # Other mappings may have put a document's rows elsewhere.
            if not bound.versions.is_outdated(entry.mappings_version, name, entry.unmapped):
                live.append(entry)
        self._of_mapping[name] &= {entry.doc_id for entry in live}
        return live

    def _presence(
        self, bound: BoundMappings, tree: Tree, branch: Branch, entries: Sequence[LedgerEntry]
    ) -> _Presence:
        # The table may have gained columns since a document was written.
        layouts = {layout_hash(spec) for spec in bound.versions.table_specs[branch.spec.name]}
        keys: dict[str, Row] = {}
        for entry in entries:
            if layout_hashes_with_rows(entry.digests or b"") & layouts:
                key = recorded_keys(entry, bound.mapper.trees).get(tree)
                if key:
                    keys[entry.doc_id] = key
        if branch.parent:
            self._keep_samples(tree, branch, sorted(keys))
        root_keys = list(set(keys.values()))
        rows = self._selection(tree, branch, root_keys)
        found = len(set(self._engine.select(branch.table, rows.by, rows.by, rows.keys)))
        is_grandchild = branch.parent and branch.parent.parent
        if is_grandchild:
            # Not every row of its parent need have children, so any row counts for all.
            return _Presence(len(root_keys), len(root_keys) if found else 0)
        return _Presence(len(rows.keys), found)

    def _keep_samples(self, tree: Tree, branch: Branch, with_rows: Sequence[str]) -> None:
        sample = self._of_table[str(branch.spec.name)]
        sample &= set(with_rows)
        if not sample:
            sample.update(with_rows[:_SAMPLES_PER_CHILD_TABLE])
        width = len(tree.root.table.key)
        if not sample and branch.spec.references[:width] == tree.root.table.key:
            # The table itself says which documents have rows there.
            link = branch.spec.link[:width]
            keys = self._engine.scan(branch.table, link, {}, _SAMPLES_PER_CHILD_TABLE)
            sample.update(tree.id_from_key(key) for key in keys if None not in key)

    def _selection(self, tree: Tree, branch: Branch, root_keys: Sequence[Row]) -> Selection:
        if branch.parent is None:
            return Selection(tree.root.table.key, root_keys)
        return children_of(self._engine, branch, self._selection(tree, branch.parent, root_keys))
