"""Finds the documents whose foreign key has no parent row, by one query and with no write.

A key is passed over unless the answer is sure to be the one that the database would give.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from applier.engines.errors import Conflict, Dependency, LockWait, Unexplained
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.mapper import Mapped
from applier.mapping.values.json_values import show
from applier.schema.tables import ForeignKey, Row, Table, TableInfo, TableName
from applier.session import Session
from outbox.common.errors import DocumentError


class _DocumentRows(NamedTuple):
    """One document's rows in one table."""

    sequence_id: int
    branch: Branch
    rows: list[Row]


def orphans(
    session: Session, table: TableName, documents: Sequence[Mapped]
) -> dict[int, Dependency]:
    """The error of each such document, by its sequence id."""
    info = session.bound.catalog.get(table)
    if info is None or info.has_hooks:
        return {}
    found: dict[int, Dependency] = {}
    for key in info.foreign_keys:
        # The role may not be allowed to read the parent.
        with suppress(Unexplained, DocumentError, LockWait, Conflict):
            referenced = _referenced_outside_batch(table, key, documents)
            for values in _absent(session, info, key, list(referenced)):
                for sequence_id in referenced[values]:
                    found[sequence_id] = _violation(table, key, values)
    return found


def _referenced_outside_batch(
    table: TableName, key: ForeignKey, documents: Sequence[Mapped]
) -> dict[Row, list[int]]:
    """The parent keys that the documents need and do not bring, each with their sequence ids."""
    referenced: dict[Row, list[int]] = {}
    for sequence_id, branch, rows in _rows_in(table, documents):
        spec = branch.spec
        is_own_link = spec.parent and key.parent == spec.parent.name
        if is_own_link or spec.keep_existing or not set(key.columns) <= branch.known_columns:
            return {}
        for values in set(map(branch.table.picker(key.columns), rows)):
            if None not in values:
                referenced.setdefault(values, []).append(sequence_id)
    for _, branch, rows in _rows_in(key.parent, documents):
        if not set(key.references) <= branch.known_columns:
            return {}
        for values in map(branch.table.picker(key.references), rows):
            referenced.pop(values, None)
    return referenced


def _absent(session: Session, child: TableInfo, key: ForeignKey, wanted: list[Row]) -> list[Row]:
    """Those of the wanted keys that the parent table surely lacks."""
    if not wanted:
        return []
    engine = session.target.engine
    with engine.transaction():
        parent = engine.describe(key.parent)
        if parent is None or not _compares_as_we_do(child, key, parent):
            return []
        table = Table(parent, key.references)
        present = set(engine.select(table, key.references, key.references, wanted))
    return [values for values in wanted if values not in present]


def _compares_as_we_do(child: TableInfo, key: ForeignKey, parent: TableInfo) -> bool:
    if parent.has_hooks or not set(key.references) <= parent.columns.keys():
        return False
    for column, reference in zip(key.columns, key.references, strict=True):
        ours = child.columns[column].type
        theirs = parent.columns[reference].type
        if ours.loose or theirs.loose or ours.family != theirs.family or ours.family == "other":
            return False
    return True


def _violation(table: TableName, key: ForeignKey, values: Row) -> Dependency:
    constraint = f'the foreign key "{key.name}"' if key.name else "the foreign key"
    return Dependency(
        f"table {table}: {constraint} is violated, as {key.parent} has no row "
        f"with ({', '.join(key.references)}) = ({', '.join(map(show, values))})"
    )


def _rows_in(table: TableName, documents: Sequence[Mapped]) -> Iterator[_DocumentRows]:
    for mapped in documents:
        if mapped.mapping is None:
            continue
        for tree, rows in zip(mapped.mapping.trees, mapped.rows, strict=True):
            branch = tree.by_table.get(table)
            if branch:
                yield _DocumentRows(mapped.change.sequence_id, branch, rows.tables[branch.index])
