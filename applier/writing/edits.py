"""Turns the rows that a batch brings and takes away into set-based statements."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from operator import attrgetter

import msgspec

from applier.engines.engine import Engine
from applier.engines.errors import Operation
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.trees import Tree
from applier.mapping.values.convert import from_stored_json
from applier.mapping.values.times import iso_time
from applier.schema.tables import EncodedRows, Names, Row, Table, TableName, TreeRows
from applier.versions.former import Dependents
from outbox.common.errors import DocumentError, RowcastError

EVERY_TABLE = -1

# Columns, and the values that they have in the rows that are meant.
Selection = tuple[Names, Sequence[Row]]


class Write(msgspec.Struct, gc=False):
    """One document's rows in one tree. `dirty` has a bit for each table that is to be written."""

    key: Row
    rows: TreeRows
    dirty: int = EVERY_TABLE
    # Neither the ledger nor the parent table has it yet.
    new: bool = False
    # It comes from a repair or a resync, so the tables may not be as Rowcast left them.
    repairs: bool = False


@dataclass
class TreeEdit:
    """What one transaction does to a tree: the parent keys to remove, and the rows to write."""

    removals: list[Row] = field(default_factory=list)
    writes: list[Write] = field(default_factory=list)
    # Some writes are of documents outside the batch, whose shared key has become free.
    restores: bool = False


class Tried(Exception):
    """Ends the transaction of a trial. It has each write that was tried, and its error if any."""

    def __init__(self, outcomes: Sequence[tuple[Write, RowcastError | None]]) -> None:
        self.outcomes = outcomes


def apply_edits(
    engine: Engine,
    edits: Mapping[Tree, TreeEdit],
    dependents: Dependents | None = None,
    trial: Operation | None = None,
) -> int:
    """Run the deletes, then the writes. Returns the number of rows written.

    In `edits`, a tree must come after those that it references. The rows of `dependents` go with
    their parents, even where no tree fills those tables any more.

    At the step of a `trial`, it tries each document's rows by themselves, and raises `Tried`.
    """
    for tree, edit in reversed(list(edits.items())):
        edit.removals.sort()
        edit.writes.sort(key=attrgetter("key"))
        for branch in reversed(tree.branches):
            doomed = _old_rows(engine, branch, edit)
            if dependents and doomed[1]:
                own = {branch.spec.name, *(child.name for child in branch.spec.children)}
                _clear_dependents(engine, dependents, branch.table, doomed, own)
            engine.delete(branch.table, *doomed)
    return sum(_fill(engine, tree, edit.writes, trial) for tree, edit in edits.items())


def children_of(engine: Engine, branch: Branch, parents: Selection) -> Selection:
    """Which rows of a child table belong to the selected rows of its parent."""
    assert branch.parent
    (by, keys), spec = parents, branch.spec
    if by == spec.references:
        referenced = keys
    elif set(spec.references) <= set(by):
        referenced = [tuple(key[by.index(column)] for column in spec.references) for key in keys]
    else:
        referenced = engine.select(branch.parent.table, spec.references, by, keys)
    return spec.link, branch.as_links(referenced)


def _selection(
    engine: Engine, branch: Branch, known: Callable[[Branch], Sequence[Row] | None]
) -> Selection:
    """The stored rows of a table, found from the nearest ancestor whose keys are `known`."""
    if (keys := known(branch)) is not None:
        return branch.table.key, keys
    assert branch.parent
    return children_of(engine, branch, _selection(engine, branch.parent, known))


def _dirty(branch: Branch, writes: Sequence[Write]) -> list[Write]:
    bit = 1 << branch.index
    return [write for write in writes if write.dirty & bit]


def _clear_dependents(
    engine: Engine, dependents: Dependents, parent: Table, doomed: Selection, skip: set[TableName]
) -> None:
    by, keys = doomed
    for name, child in dependents.get(parent.name, {}).items():
        if name not in skip:
            links = (
                keys
                if by == child.references
                else engine.select(parent, child.references, by, keys)
            )
            _clear_dependents(engine, dependents, child.table, (child.link, links), skip | {name})
            engine.delete(child.table, child.link, links)


def _old_rows(engine: Engine, branch: Branch, edit: TreeEdit) -> Selection:
    """A table's rows to delete. This runs before any parent changes, while the links still hold."""
    spec, table = branch.spec, branch.table
    by: Names = ()
    doomed: list[Row] = []
    if edit.removals and spec.on_delete != "ignore":
        by, keys = _selection(engine, branch, lambda b: None if b.parent else edit.removals)
        if spec.on_delete == "soft":
            now = from_stored_json(table.type(spec.deleted_at_column), iso_time(datetime.now(UTC)))
            engine.set_if_null(table, by, keys, spec.deleted_at_column, now)
        else:
            doomed += keys
    writes = [] if spec.upserted else _dirty(branch, edit.writes)
    if branch.has_foreign_key_to_root:
        # With a foreign key, a new parent can have no old children.
        writes = [write for write in writes if not write.new]
    elif branch.is_in_first_load:
        writes = [write for write in writes if not write.new or write.repairs]
    if writes:

        def present(ancestor: Branch) -> list[Row] | None:
            """A merged row that left its array keeps its children."""
            if ancestor.parent is None:
                return [write.key for write in writes]
            if ancestor.spec.merge and set(ancestor.table.key) <= ancestor.known_columns:
                return [
                    ancestor.key_of(row)
                    for write in writes
                    for row in write.rows.tables[ancestor.index]
                ]
            return None

        by, keys = _selection(engine, branch, present)
        doomed += keys
    return by, doomed


def _fill(engine: Engine, tree: Tree, writes: Sequence[Write], trial: Operation | None) -> int:
    """Write the tree's tables, parents first. Returns the number of rows."""
    # For a table and a document, what the database holds in the referenced columns of each row.
    referenced: dict[tuple[int, Row], Sequence[dict[str, object]]] = {}
    count = 0
    for branch in tree.branches:
        chosen = _dirty(branch, writes)
        is_tried = trial is not None and trial.table == branch.spec.name
        if trial and is_tried and _inserts_new_rows(tree, branch):
            # That an insert works says nothing about an update.
            chosen = [write for write in chosen if write.new == (trial.verb == "insert")]
        rows: Sequence[Row]
        if branch.parent and branch.generated_link:
            rows = [
                _linked(branch, row, referenced[branch.parent.index, write.key][row[0]])
                for write in chosen
                for row in write.rows.tables[branch.index]
            ]
        else:
            rows = EncodedRows([write.rows for write in chosen], branch.index)
        if is_tried:
            raise Tried(_try_each(engine, branch, chosen, rows))
        children = [b for b in tree.branches if b.parent is branch and b.generated_link]
        wanted = tuple(
            dict.fromkeys(column for child in children for column in child.spec.references)
        )
        count += len(rows)
        if _inserts_new_rows(tree, branch):
            engine.upsert(
                branch.table, [write.rows.tables[0][0] for write in chosen if not write.new]
            )
            engine.insert(
                branch.table, EncodedRows([write.rows for write in chosen if write.new], 0)
            )
            continue
        stored = iter(_store(engine, branch, rows, wanted))
        for write in chosen if wanted else ():
            own = [
                dict(zip(wanted, next(stored), strict=True))
                for _ in write.rows.tables[branch.index]
            ]
            referenced[branch.index, write.key] = own
    return count


def _inserts_new_rows(tree: Tree, branch: Branch) -> bool:
    """Whether new documents' rows go into this table by a plain insert, and the others by upsert."""
    return branch is tree.root and not any(
        b.generated_link for b in tree.branches if b.parent is branch
    )


def _try_each(
    engine: Engine, branch: Branch, writes: Sequence[Write], rows: Sequence[Row]
) -> list[tuple[Write, RowcastError | None]]:
    writes, remaining = [w for w in writes if w.rows.tables[branch.index]], iter(rows)
    groups = [
        _unique(branch, [*islice(remaining, len(w.rows.tables[branch.index]))]) for w in writes
    ]
    refused = engine.sender.try_each(branch.table, groups)
    return [] if refused is None else [(w, refused.get(n)) for n, w in enumerate(writes)]


def _unique(branch: Branch, rows: Sequence[Row]) -> Sequence[Row]:
    """One upsert must not meet a key twice."""
    if not (branch.parent and branch.table.key):
        return rows
    ordered = reversed(rows) if branch.table.keep_existing else rows
    by_key = {branch.key_of(row): row for row in ordered}
    return [by_key[key] for key in sorted(by_key)]


def _linked(branch: Branch, row: Row, parent: Mapping[str, object]) -> Row:
    link = branch.as_link(tuple(parent[column] for column in branch.spec.references))
    return link + row[len(link) :]


def _store(engine: Engine, branch: Branch, rows: Sequence[Row], wanted: Names) -> Sequence[Row]:
    """Write the rows, and return the `wanted` columns of each."""
    table = branch.table
    if not table.key:
        if wanted:
            return engine.insert_returning(table, rows, wanted)
        engine.insert(table, rows)
        return ()
    engine.upsert(table, _unique(branch, rows))
    found = engine.lookup(table, [branch.key_of(row) for row in rows], wanted) if wanted else []
    if None in found:
        raise DocumentError(
            f"table {table.name}: a row is not found under the key that it was given"
        )
    return [row for row in found if row is not None]
