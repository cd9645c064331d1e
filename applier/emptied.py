"""Notices a table that was emptied, by looking for the rows of a few documents that have some."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from applier.ledger.schema import LEDGER, LedgerEntry
from applier.mapping.rows.branches import Branch, layout_hash, marks_with_rows
from applier.mapping.rows.mapper import BoundMapping
from applier.mapping.rows.trees import Tree
from applier.schema.tables import Row
from applier.target import Target
from applier.writing.edits import Selection, children_of
from applier.writing.plan import recorded_keys
from outbox.database import Database

_PER_MAPPING = 20
_PER_CHILD_TABLE = 5


class Samples:
    """The ids of a few documents of each mapping, and of a few that have rows in each child table.

    The latter may be hard to find again once the table is empty, so the outbox keeps them.
    """

    def __init__(self, target: Target, database: Database) -> None:
        self._target, self._engine, self._database = target, target.engine, database
        self._job = target.settings.job
        self._of_mapping: dict[str | None, set[str]] = defaultdict(set)
        self._of_table: dict[str, set[str]] = defaultdict(set)
        self._saved: dict[str, list[str]] = {}

    def pick(self) -> None:
        self._saved = self._database.value("samples", job=self._job) or {}
        with self._engine.transaction():
            for mapping in self._target.mapper.mappings:
                wanted = {"job": self._job, "mapping": mapping.spec.name, "state": "written"}
                found = self._engine.scan(LEDGER, ("doc_id",), wanted, _PER_MAPPING)
                self._of_mapping[mapping.spec.name] = {doc_id for (doc_id,) in found}
        self._of_table.update({table: set(doc_ids) for table, doc_ids in self._saved.items()})

    def add(self, writes: Iterable[LedgerEntry], with_rows: Mapping[str, Sequence[str]]) -> None:
        """`with_rows` has some documents that were just written, by the child table that they fill."""
        for write in writes:
            if write.mapping and len(self._of_mapping[write.mapping]) < _PER_MAPPING:
                self._of_mapping[write.mapping].add(write.doc_id)
        for table, doc_ids in with_rows.items():
            room = max(0, _PER_CHILD_TABLE - len(self._of_table[table]))
            self._of_table[table].update(doc_ids[:room])

    def save(self) -> None:
        own = {table: sorted(doc_ids) for table, doc_ids in self._of_table.items() if doc_ids}
        if changed := {table: ids for table, ids in own.items() if ids != self._saved.get(table)}:
            self._database.run("save_samples", job=self._job, samples=json.dumps(changed))
            self._saved |= changed

    def emptied_tables(self, *, lock: bool) -> list[str]:
        """The tables that lack the rows of most of their sampled documents. Runs in a transaction."""
        counts: dict[str, tuple[int, int]] = {}
        for mapping in self._target.mapper.mappings:
            entries = self._live_entries(mapping, lock=lock)
            for tree in (self._target.mapper.trees[own.name] for own in mapping.trees if entries):
                # Whether a shared key's row has children depends on who owns it.
                for branch in tree.branches[: None if tree.key_is_id else 1]:
                    before = counts.get(name := str(branch.spec.name), (0, 0))
                    expected, found = self._count(tree, branch, entries)
                    counts[name] = before[0] + expected, before[1] + found
        return [name for name, (expected, found) in counts.items() if 2 * found < expected]

    def _live_entries(self, mapping: BoundMapping, *, lock: bool) -> list[LedgerEntry]:
        name, history = mapping.spec.name, self._target.history
        children = (self._of_table[str(t.name)] for t in mapping.spec.tables if t.parent)
        entries = self._target.ledger.read(self._of_mapping[name].union(*children), lock=lock)
        # Other mappings may have put a document's rows elsewhere.
        live = [
            e
            for e in entries.values()
            if e.digests
            and e.mapping == name
            and not history.is_outdated(e.mappings_version, e.mapping, e.unmapped)
        ]
        self._of_mapping[name] &= {entry.doc_id for entry in live}
        return live

    def _count(self, tree: Tree, branch: Branch, entries: Sequence[LedgerEntry]) -> tuple[int, int]:
        """How many of the documents should have rows in the table, and how many do."""
        # The table may have gained columns since a document was written.
        forms = set(map(layout_hash, self._target.history.table_specs[branch.spec.name]))
        keys = {
            entry.doc_id: key
            for entry in entries
            if marks_with_rows(entry.digests or b"") & forms
            and (key := recorded_keys(entry, self._target.mapper.trees).get(tree))
        }
        if branch.parent:
            self._keep_samples(tree, branch, sorted(keys))
        wanted = list(set(keys.values()))
        by, links = self._selection(tree, branch, wanted)
        found = len(set(self._engine.select(branch.table, by, by, links)))
        if branch.parent and branch.parent.parent:
            return len(wanted), len(wanted) * bool(found)
        return len(links), found

    def _keep_samples(self, tree: Tree, branch: Branch, with_rows: Sequence[str]) -> None:
        sample = self._of_table[str(branch.spec.name)]
        sample &= set(with_rows)
        sample.update(with_rows[: _PER_CHILD_TABLE if not sample else 0])
        width = len(tree.root.table.key)
        if not sample and branch.spec.references[:width] == tree.root.table.key:
            # The table itself says which documents have rows there.
            rows = self._engine.scan(branch.table, branch.spec.link[:width], {}, _PER_CHILD_TABLE)
            sample.update(tree.id_from_key(key) for key in rows if None not in key)

    def _selection(self, tree: Tree, branch: Branch, keys: Sequence[Row]) -> Selection:
        if branch.parent is None:
            return tree.root.table.key, keys
        return children_of(self._engine, branch, self._selection(tree, branch.parent, keys))
