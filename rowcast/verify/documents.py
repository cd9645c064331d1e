"""Finds documents that are missing, stale or extra. `rows.py` compares their columns."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import TypeVar

import msgspec

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import LEDGER, OWNERS, LedgerEntry
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.mapper import Mapped, read_document
from applier.mapping.rows.trees import Tree
from applier.mapping.values.json_values import BadValue
from applier.schema.tables import Row, TreeRows
from applier.target import Target
from applier.writing.owners import key_hash, own_rows
from applier.writing.planner import recorded_keys
from applier.writing.preview import as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError
from outbox.ids import escape_key
from rowcast.verify.findings import Finding, Findings
from rowcast.verify.rows import row_differences
from rowcast.verify.values import ValueCheck

_CHUNK = 999
_CHUNK_BYTES = 2 << 20
_UNKNOWN = "the source does not have it"

_Item = TypeVar("_Item")
_Keyed = TypeVar("_Keyed", tuple[LedgerEntry, Row], tuple[LedgerEntry, Row, TreeRows])


def chunked(items: Iterable[_Item], size: int = _CHUNK) -> Iterator[list[_Item]]:
    remaining = iter(items)
    while chunk := list(islice(remaining, size)):
        yield chunk


def bounded(changes: Iterable[Change]) -> Iterator[list[Change]]:
    """In chunks of about the same number of bytes."""
    chunk: list[Change] = []
    size = 0
    for change in changes:
        chunk.append(change)
        size += 1000 + len(change.body or b"")
        if size > _CHUNK_BYTES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


class Comparison:
    """Compares documents with the ledger and the tables, and notes each difference as a finding."""

    def __init__(
        self,
        target: Target,
        scanner: Target,
        bound: BoundMappings,
        findings: Findings,
        *,
        deep: bool,
        ignore_remove: bool,
        backfilling: bool,
    ) -> None:
        """`scanner` is a second connection, which streams while the first looks things up."""
        self._target = target
        self._engine = target.engine
        self._scanner = scanner.engine
        self._bound = bound
        self._trees = bound.mapper.trees
        self._findings = findings
        self._deep = deep
        self._keeps_deleted = target.settings.processing.ignore_delete
        self._keeps_removed = ignore_remove
        self._backfilling = backfilling
        self.table_sizes: Counter[str] = Counter()
        self.values = ValueCheck()
        # For each parent table, how many documents find their row showing another document.
        self.displaced: Counter[Tree] = Counter()

    def source_documents(self, listed: Sequence[Change]) -> None:
        changes = {escape_key(change.doc_id): change for change in listed}
        with self._engine.transaction():
            entries = self._target.ledger.read(changes)
            keys = {doc_id: entry.parent_keys for doc_id, entry in entries.items()}
            self._findings.listed([(i, c.deleted, keys.get(i)) for i, c in changes.items()])
            current = []
            for doc_id, change in changes.items():
                entry = entries.get(doc_id)
                if change.deleted:
                    if entry and not change.removed:
                        self._findings.add(self._extra(entry, "it is deleted at the source"))
                    elif entry and not self._keeps_removed:
                        detail = "it is deleted, or outside the channels that the job can read"
                        self._findings.add(self._extra(entry, detail))
                elif entry is None or entry.state in ("deleted", "kept"):
                    self._findings.add(
                        [Finding("missing", doc_id, "", "it was never applied, or was deleted")]
                    )
                elif entry.rev != change.rev:
                    detail = f"the target has revision {entry.rev}, and the source {change.rev}"
                    self._findings.add([Finding("stale", doc_id, "", detail)])
                elif not self._is_outdated(entry):
                    current.append(entry)
                elif not self._backfilling:
                    detail = "other mappings wrote it, which may have given other rows"
                    self._findings.add([Finding("stale", doc_id, "", detail)])
            changed = [*self._changed_rows(current, changes)] if self._deep else []
            # Comparing its rows has shown a parent to be there, unless another document has its key.
            if changed or not (self._deep and all(t.key_is_id for t in self._trees.values())):
                self._findings.add(self._missing_parents(current))
            self._findings.add(changed)

    def _is_outdated(self, entry: LedgerEntry) -> bool:
        history = self._bound.versions
        written = entry.mappings_version, entry.mapping, entry.unmapped
        return bool(history.stored) and history.is_outdated(*written)

    def _recorded_keys(self, entry: LedgerEntry) -> dict[Tree, Row]:
        """Where the entry's own version of the mappings put its parent rows."""
        former = (
            self._bound.former.trees(entry.mappings_version) if self._is_outdated(entry) else {}
        )
        return recorded_keys(entry, self._trees | former)

    def unknown_documents(self, doc_ids: Sequence[str]) -> None:
        """For ids that the source was asked for, and has no trace of."""
        self._findings.listed([(doc_id, True, None) for doc_id in doc_ids])
        self._note_extra(doc_ids)

    def ledger_entries(self) -> None:
        """Finds documents that have rows, and that the source did not list."""
        with self._scanner.transaction():
            job = {"job": self._target.settings.job}
            for rows in chunked(self._scanner.scan(LEDGER, ("doc_id", "parent_keys"), job)):
                doc_ids = [doc_id for doc_id, parent_keys in rows if parent_keys]
                if unlisted := set(doc_ids).difference(self._findings.recall(doc_ids)):
                    self._note_extra(unlisted)

    def _note_extra(self, doc_ids: Iterable[str]) -> None:
        with self._engine.transaction():
            for entry in self._target.ledger.read(doc_ids).values():
                self._findings.add(self._extra(entry, _UNKNOWN))

    def table_rows(self) -> None:
        """Finds rows that no document accounts for."""
        self.table_sizes.clear()
        for tree in self._trees.values():
            if self._keeps_deleted or tree.root.spec.on_delete != "delete":
                continue
            for branch in filter(self._may_stand_alone, tree.branches):
                with self._scanner.transaction():
                    columns = branch.spec.link or branch.table.key
                    for keys in chunked(self._scanner.scan(branch.table, columns, {})):
                        self.table_sizes[tree.name] += len(keys) * (branch is tree.root)
                        with self._engine.transaction():
                            self._findings.add(
                                self._unaccounted(tree, branch, [k for k in keys if None not in k])
                            )

    def _may_stand_alone(self, branch: Branch) -> bool:
        """Parents, and children that no foreign key keeps from outliving theirs."""
        parent = branch.parent
        if parent is None:
            return True
        by_key = branch.spec.references == parent.table.key and branch.copied_link is not None
        return (
            self._deep
            and by_key
            and not (parent.parent or branch.has_foreign_key_to_root)
            and branch.spec.on_delete == "delete"
        )

    def _extra(self, entry: LedgerEntry, detail: str) -> list[Finding]:
        trees = self._recorded_keys(entry)
        if self._keeps_deleted or all(
            b.spec.on_delete == "ignore" for t in trees for b in t.branches
        ):
            return []
        deleted_from = (
            tree.name
            for tree in trees
            if tree.root.spec.on_delete == "delete" and tree.name in self._trees
        )
        return [Finding("extra", entry.doc_id, "\n".join(deleted_from), detail)]

    def _missing_parents(self, entries: Sequence[LedgerEntry]) -> Iterator[Finding]:
        wanted: dict[Tree, list[tuple[LedgerEntry, Row]]] = defaultdict(list)
        for entry in entries:
            for tree, key in recorded_keys(entry, self._trees).items():
                wanted[tree].append((entry, key))
        for tree, pairs in wanted.items():
            self.displaced[tree] += len(pairs) - len(self._owned(tree, pairs))
            found = self._engine.lookup(tree.root.table, [key for _, key in pairs])
            for (entry, _), row in zip(pairs, found, strict=True):
                if row is None:
                    yield Finding("missing", entry.doc_id, "", f"its row in {tree.name} is gone")

    def _changed_rows(
        self, entries: Sequence[LedgerEntry], changes: dict[str, Change]
    ) -> Iterator[Finding]:
        by_tree: dict[Tree, list[tuple[LedgerEntry, Row, TreeRows]]] = defaultdict(list)
        for entry in entries:
            try:
                mapped = self._bound.mapper.map(as_claimed(changes[entry.doc_id]))
            except DocumentError as error:
                yield Finding("stale", entry.doc_id, "", f"its mapping now fails: {error}")
                continue
            trees = (
                [self._trees[tree.name] for tree in mapped.mapping.trees] if mapped.mapping else []
            )
            keys = {
                t: t.root.key_of(rows.tables[0][0])
                for t, rows in zip(trees, mapped.rows, strict=True)
            }
            by_ids = mapped.mapping and mapped.mapping.keys_if_ids
            if (by_ids or "") != entry.parent_keys and keys != recorded_keys(entry, self._trees):
                yield Finding(
                    "stale", entry.doc_id, "", "its mapping now gives other tables or keys"
                )
                continue
            if lost := self._lost_value(mapped):
                yield Finding("stale", entry.doc_id, "", f"no column holds {lost}")
            for tree, rows in zip(trees, mapped.rows, strict=True):
                by_tree[tree].append((entry, keys[tree], rows))
        for tree, documents in by_tree.items():
            owned = self._owned(tree, documents)
            differences = row_differences(
                self._engine,
                tree,
                {key: self._uncontested(tree, entry, rows) for entry, key, rows in owned},
            )
            # Asked again, as another document may have taken the key while we read.
            for entry, key, _ in self._owned(
                tree, [each for each in owned if each[1] in differences]
            ):
                yield Finding("stale", entry.doc_id, "", differences[key])

    def _lost_value(self, mapped: Mapped) -> str | None:
        if not (mapped.mapping and mapped.mapping.search):
            return None
        rows = {
            branch.spec: table
            for tree, made in zip(mapped.mapping.trees, mapped.rows, strict=True)
            for branch, table in zip(tree.branches, made.tables, strict=True)
        }
        body = read_document(mapped.change, self._target.settings.limits).body
        with suppress(BadValue):
            return self.values.lost_value(mapped.mapping.spec, body, rows)
        return None

    def _uncontested(self, tree: Tree, entry: LedgerEntry, rows: TreeRows) -> TreeRows:
        for branch in tree.shared_key_branches:
            slots = [(key_hash(branch, branch.key_of(row)),) for row in rows.tables[branch.index]]
            found = self._engine.select(OWNERS, OWNERS.columns[:2], OWNERS.key, slots)
            rows = own_rows(branch, rows, entry.doc_hash, {row[0]: row[1] for row in found})
        return rows

    def _owned(self, tree: Tree, documents: Sequence[_Keyed]) -> Sequence[_Keyed]:
        if tree.key_is_id:
            return documents
        owners = self._engine.lookup(
            OWNERS, [(key_hash(tree.root, each[1]),) for each in documents], ("doc_hash",)
        )
        return [each for each, owner in zip(documents, owners, strict=True) if owner == each[0][:1]]

    def _unaccounted(self, tree: Tree, branch: Branch, keys: Sequence[Row]) -> Iterator[Finding]:
        detail, keys = (
            f"no document accounts for its row in {branch.spec.name}",
            list(dict.fromkeys(keys)),
        )
        if tree.key_is_id:
            doc_ids = [*map(tree.id_from_key, keys)]
            # Most documents' entries were read when the source listed them.
            recalled = self._findings.recall(doc_ids)
            here = {t for t in set(recalled.values()) if t and tree.name in msgspec.json.decode(t)}
            doc_ids = [doc_id for doc_id in doc_ids if recalled.get(doc_id) not in here]
            entries = self._target.ledger.read(doc_ids)
            for doc_id in doc_ids:
                if doc_id not in entries or tree not in recorded_keys(entries[doc_id], self._trees):
                    yield Finding("extra", doc_id, tree.name, detail)
            return
        owners = self._engine.lookup(OWNERS, [(key_hash(tree.root, key),) for key in keys])
        unowned = [key for key, owner in zip(keys, owners, strict=True) if owner is None]
        # The scan's view is older than ours: the row may have gone with its owner.
        by = branch.spec.link or branch.table.key
        for key in dict.fromkeys(self._engine.select(branch.table, by, by, unowned)):
            text = msgspec.json.encode(key).decode()
            yield Finding(
                "extra",
                None,
                tree.name,
                f"no document has the key {text} of {branch.spec.name}",
                text,
            )
