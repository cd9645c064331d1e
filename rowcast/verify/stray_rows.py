"""Finds rows in the tables that no document accounts for."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import suppress
from tempfile import TemporaryFile
from typing import NamedTuple

import msgspec

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import OWNERS
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.trees import Tree
from applier.mapping.values.convert import from_stored_json
from applier.mapping.values.json_values import BadValue
from applier.schema.tables import Names, Row
from applier.target import Target
from applier.writing.owners import key_hash
from applier.writing.planner import recorded_keys
from outbox.differences import Subject
from outbox.ids import unescape_key
from rowcast.verify.chunks import chunked
from rowcast.verify.findings import Finding, Findings


class SearchedTable(NamedTuple):
    tree: Tree
    branch: Branch

    @property
    def name(self) -> str:
        return str(self.branch.spec.name)


class StrayRowSearch:
    """Reads the keys of tables, and adds each stray row to the findings as `extra`."""

    def __init__(
        self, target: Target, bound: BoundMappings, findings: Findings, *, deep: bool
    ) -> None:
        self._target = target
        self._engine = target.engine
        self._trees = bound.mapper.trees
        self._findings = findings
        self._deep = deep

    def tables(self) -> list[SearchedTable]:
        # Where deleted documents leave their rows behind, a row with no document is no fault.
        if self._target.settings.processing.ignore_delete:
            return []
        searched = []
        for tree in self._trees.values():
            if tree.root.spec.on_delete == "delete":
                branches = filter(self._is_searched, tree.branches)
                searched += [SearchedTable(tree, branch) for branch in branches]
        return searched

    def _is_searched(self, branch: Branch) -> bool:
        """Parents are. With `deep`, so are their children that no foreign key keeps from outliving them."""
        parent = branch.parent
        if parent is None:
            return True
        if not self._deep or parent.parent or branch.has_foreign_key_to_root:
            return False
        holds_parent_key = (
            branch.spec.references == parent.table.key and branch.copied_link is not None
        )
        return holds_parent_key and branch.spec.on_delete == "delete"

    def search(self, table: SearchedTable) -> Iterator[None]:
        """Yields after each few rows, with no transaction open."""
        tree = table.tree
        for rows in self._parent_keys(table.branch):
            keys = [key for key in dict.fromkeys(rows) if None not in key]
            with self._engine.transaction():
                if tree.key_is_id:
                    by_id = {tree.id_from_key(key): key for key in keys}
                    unsure = self._not_yet_accounted_for(tree, list(by_id))
                    found = self._strays_by_id(table, {doc_id: by_id[doc_id] for doc_id in unsure})
                else:
                    found = self._strays_by_owner(table, keys)
                self._findings.add_all(found)
            yield

    def look_again(self, subjects: Sequence[Subject]) -> None:
        """Look for stray rows of just these documents, and under just these keys."""
        with self._engine.transaction():
            for table in self.tables():
                if table.tree.key_is_id:
                    found = self._strays_by_id(table, _keys_by_id(table.tree, subjects))
                else:
                    found = self._strays_by_owner(table, _row_keys(table.tree, subjects))
                self._findings.add_all(found)

    def _parent_keys(self, branch: Branch) -> Iterator[list[Row]]:
        """They go to a file at full speed, so that a slow reader keeps no lock on the table."""
        with TemporaryFile() as spool:
            chunks = 0
            with self._engine.transaction():
                scan = self._engine.scan(branch.table, _parent_key_columns(branch), {})
                for rows in chunked(scan):
                    pickle.dump(rows, spool)
                    chunks += 1
            spool.seek(0)
            for _ in range(chunks):
                yield pickle.load(spool)

    def _strays_by_id(self, table: SearchedTable, keys: dict[str, Row]) -> Iterator[Finding]:
        """Each key is a document's id, and that document's ledger entry must name the table."""
        tree = table.tree
        entries = self._target.ledger.read(keys)
        unaccounted = {}
        for doc_id, key in keys.items():
            entry = entries.get(doc_id)
            if entry is None or tree not in recorded_keys(entry, self._trees):
                unaccounted[doc_id] = key
        present = self._still_there(table.branch, list(unaccounted.values()))
        suspects = [doc_id for doc_id, key in unaccounted.items() if key in present]
        # A row comes and goes together with an entry, so one that was just written shows here.
        entries_now = self._target.ledger.read(suspects)
        detail = f"no document accounts for its row in {table.name}"
        for doc_id in suspects:
            if entries_now.get(doc_id) == entries.get(doc_id):
                yield Finding("extra", doc_id, detail, tables=tree.name)

    def _not_yet_accounted_for(self, tree: Tree, doc_ids: Sequence[str]) -> list[str]:
        """Most documents' entries were read when the source listed them, and need no second reading."""
        parent_keys = self._findings.listed_parent_keys(doc_ids)
        # Many documents have the same text, so each text is decoded only once.
        texts = set(parent_keys.values())
        naming_the_tree = {
            text for text in texts if text and tree.ledger_name in msgspec.json.decode(text)
        }
        return [doc_id for doc_id in doc_ids if parent_keys.get(doc_id) not in naming_the_tree]

    def _strays_by_owner(self, table: SearchedTable, keys: Sequence[Row]) -> Iterator[Finding]:
        """The keys are not ids, so each must have an owner in `rowcast_keys`."""
        tree = table.tree
        present = self._still_there(table.branch, self._unowned(tree, keys))
        # Asked again, as a document may have taken the key while we read.
        for key in self._unowned(tree, list(present)):
            key_text = msgspec.json.encode(key).decode()
            detail = f"no document has the key {key_text} of {table.name}"
            yield Finding("extra", None, detail, tables=tree.name, row_key=key_text)

    def _unowned(self, tree: Tree, keys: Sequence[Row]) -> list[Row]:
        owners = self._engine.lookup(OWNERS, [(key_hash(tree.root, key),) for key in keys])
        return [key for key, owner in zip(keys, owners, strict=True) if owner is None]

    def _still_there(self, branch: Branch, keys: Sequence[Row]) -> dict[Row, None]:
        columns = _parent_key_columns(branch)
        return dict.fromkeys(self._engine.select(branch.table, columns, columns, keys))


def key_from_text(tree: Tree, row_key: str) -> Row:
    """The parent key that a finding's `row_key` stands for."""
    table = tree.root.table
    values = zip(table.key, msgspec.json.decode(row_key), strict=False)
    return tuple(from_stored_json(table.type(column), value) for column, value in values)


def _keys_by_id(tree: Tree, subjects: Sequence[Subject]) -> dict[str, Row]:
    keys = {}
    for subject in subjects:
        if subject.doc_id is not None:
            key = tree.key_from_id(unescape_key(subject.doc_id))
            if key:
                keys[subject.doc_id] = key
    return keys


def _row_keys(tree: Tree, subjects: Sequence[Subject]) -> list[Row]:
    keys = []
    for subject in subjects:
        if subject.row_key and subject.table_name == tree.name:
            # The table may have other key columns by now.
            with suppress(BadValue):
                keys.append(key_from_text(tree, subject.row_key))
    return [key for key in keys if len(key) == len(tree.root.table.key)]


def _parent_key_columns(branch: Branch) -> Names:
    """A child table's link to its parent, or a parent table's own key."""
    return branch.spec.link or branch.table.key
