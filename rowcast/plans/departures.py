"""Counts the rows that go when documents leave their tables, in the owner's own tables too."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from applier.bound_mappings import BoundMappings
from applier.engines.errors import Unexplained
from applier.engines.interface.inspector import Referrer
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.trees import Tree
from applier.schema.tables import Row, Table, TableName
from applier.target import Target
from applier.writing.edits import Selection, children_of
from applier.writing.planner import recorded_keys
from outbox.ids import unescape_key
from outbox.plans import Effect, counted, weight_of_losing
from rowcast.plans.tally import Scale, Tried

_KEYS_AT_ONCE = 900


@dataclass
class _Going:
    rows: float = 0
    example: str | None = None
    is_estimate: bool = False

    def add(self, rows: int, weight: float, example: str | None) -> None:
        if rows:
            self.rows += rows * weight
            self.example = self.example or example
            self.is_estimate |= weight != 1

    def counted(self) -> str:
        return f"{'about ' if self.is_estimate else ''}{counted(round(self.rows), 'row')}"


class Departures:
    """Add the documents, and then ask for the effects. It opens its own transactions."""

    def __init__(self, target: Target, bound: BoundMappings) -> None:
        self._target = target
        self._engine = target.engine
        self._bound = bound
        self._own: dict[Branch, _Going] = defaultdict(_Going)
        # By the table that is referred to, and the owner's key.
        self._owners: dict[tuple[TableName, Referrer], _Going] = defaultdict(_Going)
        # Those of the owner's tables that this role may not read.
        self._unreadable: set[tuple[TableName, Referrer]] = set()
        self._referrers: dict[TableName, list[Referrer]] = {}

    def add_documents(
        self, doc_ids: Sequence[str], weight: float = 1, only: Collection[str] | None = None
    ) -> None:
        """Each stands for `weight` documents. `only` has the ledger's names of parent tables."""
        trees = self._bound.mapper.trees
        for start in range(0, len(doc_ids), _KEYS_AT_ONCE):
            some = doc_ids[start : start + _KEYS_AT_ONCE]
            with self._engine.transaction():
                entries = self._target.ledger.read(some)
            keys: dict[Tree, dict[Row, str]] = defaultdict(dict)
            for doc_id in some:
                recorded = recorded_keys(entries[doc_id], trees) if doc_id in entries else {}
                for tree, key in (self._keys_by_id(doc_id) | recorded).items():
                    keys[tree][key] = doc_id
            for tree, owners in keys.items():
                if only is None or tree.ledger_name in only:
                    self._add_keys(tree, owners, weight)

    def add_sample(
        self, documents: Sequence[Tried], scale: Scale, only: Collection[str] | None = None
    ) -> None:
        by_group = defaultdict(list)
        for document in documents:
            by_group[document.group].append(document.doc_id)
        for group, doc_ids in by_group.items():
            self.add_documents(doc_ids, scale.weight(group), only)

    def add_row(self, tree: Tree, key: Row) -> None:
        """A parent row that is no document's."""
        self._add_keys(tree, {key: None}, weight=1)

    def _keys_by_id(self, doc_id: str) -> dict[Tree, Row]:
        """The tables may have rows under its id that the ledger does not know."""
        keys = {}
        for tree in self._bound.mapper.trees.values():
            key = tree.key_from_id(unescape_key(doc_id)) if tree.keyed_on_id else None
            if key:
                keys[tree] = key
        return keys

    def _add_keys(self, tree: Tree, owners: Mapping[Row, str | None], weight: float) -> None:
        selections = {tree.root: Selection(tree.root.table.key, list(owners))}
        for branch in tree.branches:
            with self._engine.transaction():
                if branch.parent:
                    selections[branch] = children_of(
                        self._engine, branch, selections[branch.parent]
                    )
                going = self._rows_that_go(branch, selections[branch])
            if not going:
                continue
            example = owners.get(going[0])
            self._own[branch].add(len(going), weight, example)
            if branch.spec.on_delete == "delete":
                self._add_referring_rows(branch, selections[branch], owners, weight)

    def _rows_that_go(self, branch: Branch, rows: Selection) -> list[Row]:
        """Of each, the values that it was selected by."""
        spec = branch.spec
        if spec.on_delete == "ignore":
            return []
        if spec.on_delete == "delete":
            return self._engine.select(branch.table, rows.by, rows.by, rows.keys)
        columns = (*rows.by, spec.deleted_at_column)
        found = self._engine.select(branch.table, columns, rows.by, rows.keys)
        return [tuple(key) for *key, deleted_at in found if deleted_at is None]

    def _add_referring_rows(
        self, branch: Branch, rows: Selection, owners: Mapping[Row, str | None], weight: float
    ) -> None:
        engine, name = self._engine, branch.spec.name
        for referrer in self._owners_keys_to(name):
            try:
                with engine.transaction():
                    info = engine.describe(referrer.table)
                    if (
                        info is None
                        or not set(referrer.references) <= branch.table.info.columns.keys()
                    ):
                        continue
                    referenced = engine.select(
                        branch.table, referrer.references, rows.by, rows.keys
                    )
                    columns = referrer.columns
                    found = engine.select(Table(info, columns), columns, columns, referenced)
            except Unexplained:
                self._unreadable.add((name, referrer))
                continue
            example = owners.get(found[0]) if found else None
            self._owners[name, referrer].add(len(found), weight, example)

    def _owners_keys_to(self, name: TableName) -> list[Referrer]:
        if name not in self._referrers:
            with self._engine.transaction():
                referrers = self._engine.inspector.referrers(name)
            jobs_tables = self._bound.versions.table_specs
            self._referrers[name] = [each for each in referrers if each.table not in jobs_tables]
        return self._referrers[name]

    # The effects

    def in_the_jobs_tables(self, *, parents_need_force: bool = False) -> Iterator[Effect]:
        for branch, going in self._own.items():
            spec = branch.spec
            with self._engine.transaction():
                total = self._engine.count(spec.name)
            count = min(round(going.rows), total)
            weight = weight_of_losing(count, total)
            verb = "delete" if spec.on_delete == "delete" else "mark as deleted"
            about = "about " if going.is_estimate else ""
            text = f"would {verb} {about}{count:,} of the {total:,} rows of {spec.name}"
            if weight == "loss":
                text += ", which is more than a tenth"
            is_parent_row = spec.parent is None and spec.on_delete == "delete"
            yield Effect(
                code="rows_leave",
                weight=weight,
                sign="-",
                subject=str(spec.name),
                text=text,
                count=count,
                total=total,
                example=going.example,
                needs_force=parents_need_force and is_parent_row and weight == "loss",
            )

    def in_the_owners_tables(self) -> Iterator[Effect]:
        for (name, referrer), going in self._owners.items():
            if going.rows:
                yield _effect_on_owners_table(name, referrer, going.counted(), going)
        for name, referrer in sorted(self._unreadable):
            yield _effect_on_owners_table(name, referrer, "rows that Rowcast may not count", None)


def _effect_on_owners_table(
    name: TableName, referrer: Referrer, rows: str, going: _Going | None
) -> Effect:
    if referrer.on_delete == "CASCADE":
        text = f"your table {referrer.table} would lose {rows} by ON DELETE CASCADE"
    elif referrer.on_delete.startswith("SET"):
        text = f"your table {referrer.table} would lose the link in {rows} by ON DELETE {referrer.on_delete}"
    else:
        text = (
            f"your table {referrer.table} has {rows} that point here, so those documents would fail"
        )
    is_blocked = referrer.on_delete in ("NO ACTION", "RESTRICT")
    return Effect(
        code="deletion_blocked" if is_blocked else "owners_rows_lost",
        weight="warning" if is_blocked else "loss",
        sign="!",
        subject=str(name),
        text=text,
        count=round(going.rows) if going else None,
        example=going.example if going else None,
    )
