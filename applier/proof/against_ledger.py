"""Compares ledger entries with the tables: the parent row, its revision, and that children exist."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Literal, NamedTuple, Protocol, TypeVar

from applier.bound_mappings import BoundMappings
from applier.engines.engine import Engine
from applier.ledger.schema import OWNERS, LedgerEntry
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.trees import Tree
from applier.mapping.values.json_values import show
from applier.mapping.values.scope import Document, Scope
from applier.schema.tables import Row
from applier.writing.owners import key_hash
from applier.writing.planner import recorded_keys
from applier.writing.presence import RecordedRows, keys_with_rows, may_lack_rows
from outbox.common.errors import DocumentError


class KeyedEntry(NamedTuple):
    """A document, and the key of its row in one parent table."""

    entry: LedgerEntry
    key: Row


class _HasKeyedEntry(Protocol):
    @property
    def entry(self) -> LedgerEntry: ...
    @property
    def key(self) -> Row: ...


_Keyed = TypeVar("_Keyed", bound=_HasKeyedEntry)


class Observation(NamedTuple):
    """What a table shows of a document that should have rows there."""

    entry: LedgerEntry
    table: str
    # None if all is well.
    kind: Literal["missing", "stale"] | None = None
    detail: str = ""


class LedgerCheck:
    """It runs in the caller's transaction, on entries that the current mappings wrote.

    Unless those are locked, a write in flight may show as a difference.
    """

    def __init__(
        self, engine: Engine, bound: BoundMappings, allow_missing: Collection[str], *, lock: bool
    ) -> None:
        """With `lock`, it also keeps shared keys from changing hands while it looks."""
        self._engine = engine
        self._trees = bound.mapper.trees
        self._recorded = RecordedRows(bound.versions)
        self._allow_missing = allow_missing
        self._lock = lock
        # For each parent table, how many of the observed documents found their row showing another.
        self.displaced: Counter[Tree] = Counter()

    def observe(self, entries: Iterable[LedgerEntry]) -> Iterator[Observation]:
        for tree, documents in self._by_tree(entries).items():
            owned = self.owned(tree, documents)
            self.displaced[tree] += len(documents) - len(owned)
            present = keys_with_rows(self._engine, tree, list({each.key for each in documents}))
            if not may_lack_rows(tree.root, self._allow_missing):
                yield from _parents(tree, documents, present[tree.root])
            # The row of a shared key shows only its owner.
            shown = [each for each in owned if each.key in present[tree.root]]
            yield from self._revisions(tree, shown)
            for branch in tree.branches:
                if self._must_keep_rows(branch):
                    yield from self._children(branch, shown, present)

    def _by_tree(self, entries: Iterable[LedgerEntry]) -> dict[Tree, list[KeyedEntry]]:
        documents = defaultdict(list)
        for entry in entries:
            for tree, key in recorded_keys(entry, self._trees).items():
                documents[tree].append(KeyedEntry(entry, key))
        return documents

    def owned(self, tree: Tree, documents: list[_Keyed]) -> list[_Keyed]:
        """Those whose row shows them, and not a later document with the same key."""
        if tree.key_is_id:
            return documents
        hashes = [key_hash(tree.root, each.key) for each in documents]
        keys = sorted({(each,) for each in hashes})
        columns = ("key_hash", "doc_hash")
        owners = set(self._engine.select(OWNERS, columns, OWNERS.key, keys, lock=self._lock))
        return [
            document
            for document, hashed_key in zip(documents, hashes, strict=True)
            if (hashed_key, document.entry.doc_hash) in owners
        ]

    def _revisions(self, tree: Tree, documents: list[KeyedEntry]) -> Iterator[Observation]:
        root = tree.root
        if root.spec.keep_existing:
            return
        for column, cell in zip(root.spec.columns, root.cells, strict=True):
            if cell.column.document_field != "rev" or cell.type.family != "text":
                continue
            rows = self._engine.lookup(root.table, [each.key for each in documents], (column,))
            for (entry, _), row in zip(documents, rows, strict=True):
                # With no revision in the outbox, the column has the one that the body named.
                if row is None or entry.rev is None:
                    continue
                (stored,) = row
                with suppress(DocumentError):
                    wanted = cell.value(Scope(Document(entry.doc_id, entry.rev, {}), {}))
                    if stored != wanted:
                        detail = f"{tree.name}.{column} is {show(stored)}, not {show(wanted)}"
                        yield Observation(entry, tree.name, "stale", detail)

    def _must_keep_rows(self, branch: Branch) -> bool:
        """Whether it is a child table in which a document that was given rows still has some."""
        if branch.parent is None or may_lack_rows(branch, self._allow_missing):
            return False
        # Under a key that omits the parent, another document may have taken them.
        return not branch.table.key or set(branch.spec.link) <= set(branch.table.key)

    def _children(
        self, branch: Branch, documents: list[KeyedEntry], present: dict[Branch, set[Row]]
    ) -> Iterator[Observation]:
        assert branch.parent
        table = str(branch.spec.name)
        for entry, key in documents:
            if key not in present[branch.parent] or not self._recorded.has(entry, branch):
                continue
            if key in present[branch]:
                yield Observation(entry, table)
            else:
                yield Observation(entry, table, "missing", f"its rows in {table} are gone")


def _parents(tree: Tree, documents: list[KeyedEntry], present: set[Row]) -> Iterator[Observation]:
    for entry, key in documents:
        if key in present:
            yield Observation(entry, tree.name)
        else:
            yield Observation(entry, tree.name, "missing", f"its row in {tree.name} is gone")
