"""Turns the rows that a batch brings and takes away into set-based statements."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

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


class Selection(NamedTuple):
    """Some rows of a table: those whose `by` columns hold one of the `keys`."""

    by: Names
    keys: Sequence[Row]


class Write(msgspec.Struct, gc=False):
    """One document's rows in one tree. `dirty` has a bit for each table that is to be written."""

    key: Row
    rows: TreeRows
    dirty: int = EVERY_TABLE
    # Neither the ledger nor the parent table has it yet.
    new: bool = False
    # It is out of date, so the tables may not be as Rowcast left them.
    repairs: bool = False


@dataclass
class TreeEdit:
    """What one transaction does to a tree: the parent keys to remove, and the rows to write."""

    removals: list[Row] = field(default_factory=list)
    writes: list[Write] = field(default_factory=list)
    # Some writes are of documents outside the batch, whose shared key has become free.
    restores: bool = False


class TriedWrite(NamedTuple):
    write: Write
    error: RowcastError | None


class Tried(Exception):
    """Ends the transaction of a trial."""

    def __init__(self, outcomes: Sequence[TriedWrite]) -> None:
        self.outcomes = outcomes


def apply_edits(
    engine: Engine,
    edits: Mapping[Tree, TreeEdit],
    dependents: Dependents | None = None,
    trial: Operation | None = None,
) -> int:
    """Run the deletes, children first, then the writes. Returns the number of rows written.

    In `edits`, a tree must come after those that it references. The rows of `dependents` go with
    their parents, even where no tree fills those tables any more.

    At the operation of a `trial`, it tries each document's rows by themselves, and raises `Tried`.
    """
    for tree, edit in reversed(list(edits.items())):
        # Appliers that lock rows in one order do not deadlock.
        edit.removals.sort()
        edit.writes.sort(key=attrgetter("key"))
        for branch in reversed(tree.branches):
            _delete_old_rows(engine, branch, edit, dependents or {})
    rows_written = 0
    for tree, edit in edits.items():
        rows_written += _write_tree(engine, tree, edit.writes, trial)
    return rows_written


def children_of(engine: Engine, branch: Branch, parents: Selection) -> Selection:
    """Which rows of a child table belong to the selected rows of its parent."""
    assert branch.parent
    references = branch.spec.references
    if parents.by == references:
        referenced = parents.keys
    elif set(references) <= set(parents.by):
        positions = [parents.by.index(column) for column in references]
        referenced = [tuple(key[position] for position in positions) for key in parents.keys]
    else:
        referenced = engine.select(branch.parent.table, references, parents.by, parents.keys)
    return Selection(branch.spec.link, branch.as_links(referenced))


def _writes_to(branch: Branch, writes: Sequence[Write]) -> list[Write]:
    bit = 1 << branch.index
    return [write for write in writes if write.dirty & bit]


# Deleting


def _delete_old_rows(
    engine: Engine, branch: Branch, edit: TreeEdit, dependents: Dependents
) -> None:
    """This runs before any parent changes, while the links still hold."""
    spec = branch.spec
    doomed = Selection((), [])
    if edit.removals and spec.on_delete != "ignore":
        removed = _stored_rows(engine, branch, lambda each: None if each.parent else edit.removals)
        if spec.on_delete == "soft":
            _soft_delete(engine, branch, removed)
        else:
            doomed = removed
    replacing = _writes_that_replace(branch, edit.writes)
    if replacing:
        replaced = _stored_rows(engine, branch, lambda each: _keys_written(each, replacing))
        doomed = Selection(replaced.by, [*doomed.keys, *replaced.keys])
    if not doomed.keys:
        return
    own_tables = {spec.name, *(child.name for child in spec.children)}
    _delete_dependents(engine, dependents, branch.table, doomed, own_tables)
    engine.delete(branch.table, doomed.by, doomed.keys)


def _writes_that_replace(branch: Branch, writes: Sequence[Write]) -> list[Write]:
    """Those whose document may have rows in this table that must go first."""
    if branch.spec.upserted:
        return []
    writes = _writes_to(branch, writes)
    if branch.has_foreign_key_to_root:
        # With a foreign key, a new parent can have no old children.
        return [write for write in writes if not write.new]
    if branch.is_in_first_load:
        return [write for write in writes if not write.new or write.repairs]
    return writes


def _keys_written(branch: Branch, writes: Sequence[Write]) -> list[Row] | None:
    """For a table whose rows stay in place. A merged row that left its array keeps its children."""
    if branch.parent is None:
        return [write.key for write in writes]
    if not branch.spec.merge or not set(branch.table.key) <= branch.known_columns:
        return None
    keys = []
    for write in writes:
        keys += [branch.key_of(row) for row in write.rows.tables[branch.index]]
    return keys


def _stored_rows(
    engine: Engine, branch: Branch, known_keys: Callable[[Branch], Sequence[Row] | None]
) -> Selection:
    """The rows of a table, found from the nearest ancestor whose keys are known."""
    keys = known_keys(branch)
    if keys is not None:
        return Selection(branch.table.key, keys)
    assert branch.parent
    return children_of(engine, branch, _stored_rows(engine, branch.parent, known_keys))


def _soft_delete(engine: Engine, branch: Branch, rows: Selection) -> None:
    column = branch.spec.deleted_at_column
    now = from_stored_json(branch.table.type(column), iso_time(datetime.now(UTC)))
    engine.set_if_null(branch.table, rows.by, rows.keys, column, now)


def _delete_dependents(
    engine: Engine, dependents: Dependents, parent: Table, doomed: Selection, skip: set[TableName]
) -> None:
    for name, child in dependents.get(parent.name, {}).items():
        if name in skip:
            continue
        if doomed.by == child.references:
            links = doomed.keys
        else:
            links = engine.select(parent, child.references, doomed.by, doomed.keys)
        children = Selection(child.link, links)
        _delete_dependents(engine, dependents, child.table, children, skip | {name})
        engine.delete(child.table, child.link, links)


# Writing

# By a table's index and a document's key: for each of its rows there, what the database holds in
# the columns that children refer to.
_Referenced = dict[tuple[int, Row], list[dict[str, object]]]


def _write_tree(
    engine: Engine, tree: Tree, writes: Sequence[Write], trial: Operation | None
) -> int:
    """Write the tree's tables, parents first. Returns the number of rows."""
    referenced: _Referenced = {}
    rows_written = 0
    for branch in tree.branches:
        chosen = _writes_to(branch, writes)
        generated = _generated_references(tree, branch)
        # Where nothing must be read back, new parents go in by a plain insert, which is quicker.
        inserts_new = branch is tree.root and not generated
        if trial and trial.table == branch.spec.name:
            if inserts_new:
                # That an insert works says nothing about an update.
                chosen = [write for write in chosen if write.new == (trial.verb == "insert")]
            raise Tried(_try_each(engine, branch, chosen, _rows(branch, chosen, referenced)))
        if inserts_new:
            _write_parents(engine, branch.table, chosen)
            rows_written += len(chosen)
            continue
        rows = _rows(branch, chosen, referenced)
        stored = iter(_store(engine, branch, rows, generated))
        rows_written += len(rows)
        if generated:
            for write in chosen:
                own = islice(stored, len(write.rows.tables[branch.index]))
                referenced[branch.index, write.key] = [
                    dict(zip(generated, values, strict=True)) for values in own
                ]
    return rows_written


def _generated_references(tree: Tree, parent: Branch) -> Names:
    """The columns to read back from a table, because its children's links depend on them."""
    columns: list[str] = []
    for branch in tree.branches:
        if branch.parent is parent and branch.generated_link:
            columns += branch.spec.references
    return tuple(dict.fromkeys(columns))


def _write_parents(engine: Engine, table: Table, writes: Sequence[Write]) -> None:
    engine.upsert(table, [write.rows.tables[0][0] for write in writes if not write.new])
    engine.insert(table, EncodedRows([write.rows for write in writes if write.new], 0))


def _rows(branch: Branch, writes: Sequence[Write], referenced: _Referenced) -> Sequence[Row]:
    if branch.parent is None or not branch.generated_link:
        return EncodedRows([write.rows for write in writes], branch.index)
    rows = []
    for write in writes:
        for row in write.rows.tables[branch.index]:
            # Until now, the link holds the number of the parent's row.
            parent_number = row[0]
            parent = referenced[branch.parent.index, write.key][parent_number]
            link = branch.as_link(tuple(parent[column] for column in branch.spec.references))
            rows.append(link + row[len(link) :])
    return rows


def _store(engine: Engine, branch: Branch, rows: Sequence[Row], wanted: Names) -> Sequence[Row]:
    """Write the rows, and return the `wanted` columns of each."""
    table = branch.table
    if not table.key:
        if wanted:
            return engine.insert_returning(table, rows, wanted)
        engine.insert(table, rows)
        return ()
    engine.upsert(table, _unique(branch, rows))
    if not wanted:
        return ()
    found = engine.lookup(table, [branch.key_of(row) for row in rows], wanted)
    if None in found:
        raise DocumentError(
            f"table {table.name}: a row is not found under the key that it was given"
        )
    return [row for row in found if row is not None]


def _unique(branch: Branch, rows: Sequence[Row]) -> Sequence[Row]:
    """One upsert must not meet a key twice. The last row wins, or the first if rows are kept."""
    if branch.parent is None or not branch.table.key:
        return rows
    ordered = reversed(rows) if branch.table.keep_existing else rows
    by_key = {branch.key_of(row): row for row in ordered}
    return [by_key[key] for key in sorted(by_key)]


def _try_each(
    engine: Engine, branch: Branch, writes: Sequence[Write], rows: Sequence[Row]
) -> list[TriedWrite]:
    """Empty if the engine has no way to do that."""
    writes = [write for write in writes if write.rows.tables[branch.index]]
    remaining = iter(rows)
    groups = []
    for write in writes:
        own = list(islice(remaining, len(write.rows.tables[branch.index])))
        groups.append(_unique(branch, own))
    refused = engine.sender.try_each(branch.table, groups)
    if refused is None:
        return []
    return [TriedWrite(write, refused.get(number)) for number, write in enumerate(writes)]
