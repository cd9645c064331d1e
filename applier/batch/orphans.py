"""Finds the documents whose foreign key has no parent row, by one query and with no write."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from applier.engines.errors import Conflict, Dependency, LockWait, Unexplained
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.mapper import Mapped
from applier.mapping.values.json_values import show
from applier.schema.tables import ForeignKey, Row, Table, TableName
from applier.target import Target
from outbox.common.errors import DocumentError


def orphans(target: Target, table: TableName, documents: Sequence[Mapped]) -> dict[int, Dependency]:
    """By their version. A key is passed over unless the answer is sure to be the database's own."""
    found: dict[int, Dependency] = {}
    info = target.mapper.catalog.get(table)
    for key in info.foreign_keys if info and not info.has_hooks else ():
        # The role may not be allowed to read the parent.
        with suppress(Unexplained, DocumentError, LockWait, Conflict):
            found |= _without_parent(target, table, key, documents)
    return found


def _without_parent(
    target: Target, table: TableName, key: ForeignKey, documents: Sequence[Mapped]
) -> dict[int, Dependency]:
    wanted: dict[Row, list[int]] = {}
    for version, branch, rows in _rows(table, documents):
        spec = branch.spec
        is_own_link = spec.parent and key.parent == spec.parent.name
        if is_own_link or spec.keep_existing or not set(key.columns) <= branch.known_columns:
            return {}
        for values in set(map(branch.table.picker(key.columns), rows)):
            if None not in values:
                wanted.setdefault(values, []).append(version)
    for _, branch, rows in _rows(key.parent, documents):
        if not set(key.references) <= branch.known_columns:
            return {}
        for values in map(branch.table.picker(key.references), rows):
            wanted.pop(values, None)
    if not wanted:
        return {}
    with target.engine.transaction():
        parent, own = target.engine.describe(key.parent), target.mapper.catalog[table].columns
        if not parent or parent.has_hooks or not set(key.references) <= parent.columns.keys():
            return {}
        for column, reference in zip(key.columns, key.references, strict=True):
            ours, theirs = own[column].type, parent.columns[reference].type
            if ours.loose or theirs.loose or ours.family != theirs.family or ours.family == "other":
                return {}
        stored = Table(parent, key.references)
        present = set(target.engine.select(stored, key.references, key.references, list(wanted)))
    constraint = f' "{key.name}"' * bool(key.name)
    return {
        version: Dependency(
            f"table {table}: the foreign key{constraint} is violated, as {key.parent} has no row "
            f"with ({', '.join(key.references)}) = ({', '.join(map(show, values))})"
        )
        for values, versions in wanted.items()
        if values not in present
        for version in versions
    }


def _rows(table: TableName, documents: Sequence[Mapped]) -> Iterator[tuple[int, Branch, list[Row]]]:
    """Each document's version, and its rows in the table."""
    for mapped in documents:
        for tree, rows in zip(
            mapped.mapping.trees if mapped.mapping else (), mapped.rows, strict=True
        ):
            if branch := tree.by_table.get(table):
                yield mapped.change.sequence_id, branch, rows.tables[branch.index]
