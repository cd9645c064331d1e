"""Compares every column and child row of some documents with what their mapping gives now."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from operator import itemgetter
from typing import Any

import msgspec

from applier.engines.engine import Engine
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.trees import Tree
from applier.mapping.values.convert import nearest_float
from applier.mapping.values.json_values import from_json, show
from applier.schema.tables import Names, Row, TreeRows
from applier.schema.types import ColumnType
from applier.writing.presence import may_lack_rows
from outbox.common.errors import DocumentError

# What a row is compared by: its parent's signature, and its own values. No generated key is in it.
# It is a plain pair, because one is made for each row.
Signature = tuple["Signature | None", Row]
# For one table, the signatures of each document's rows, by the key of the document's parent row.
_Signatures = dict[Row, list[Signature]]
# Gives a column's value in the form in which it is compared. It is never given None.
_Form = Callable[[Any], Any]


class _StoredRow(msgspec.Struct, gc=False):
    # The key of its document's parent row.
    document_key: Row
    signature: Signature
    # Its cells as they were read, which its children's links refer to.
    cells: dict[str, Any]


def row_differences(
    engine: Engine, tree: Tree, documents: Mapping[Row, TreeRows], allow_missing: Collection[str]
) -> dict[Row, str]:
    """The first difference of each document that has one, by its parent's key."""
    if all(_is_identical(engine, branch, documents) for branch in tree.branches):
        return {}
    if may_lack_rows(tree.root, allow_missing):
        parents = engine.lookup(tree.root.table, list(documents))
        present = [key for key, row in zip(documents, parents, strict=True) if row is not None]
        documents = {key: documents[key] for key in present}
    differences: dict[Row, str] = {}
    # Both are by the index of a table. Parents come first, and their children build on these.
    expected: dict[int, _Signatures] = {}
    matching: dict[int, list[_StoredRow]] = {}
    for branch in tree.branches:
        columns = _compared_columns(branch)
        expected[branch.index] = _expected_signatures(engine, branch, columns, documents, expected)
        stored = _stored_rows(engine, branch, columns, list(documents), matching)
        wanted = _counted_signatures(branch, expected[branch.index])
        found: dict[Row, Counter[Signature]] = defaultdict(Counter)
        for row in stored:
            found[row.document_key][row.signature] += 1

        is_thinned = may_lack_rows(branch, allow_missing)
        for key in wanted:
            lacking = wanted[key] - found[key]
            surplus = found[key] - wanted[key]
            if is_thinned and not surplus:
                continue
            if lacking or (surplus and not branch.spec.merge):
                differences.setdefault(key, _describe(branch, columns, lacking, surplus))
        matching[branch.index] = [
            row for row in stored if row.signature in wanted[row.document_key]
        ]
    return differences


def _compared_columns(branch: Branch) -> Names:
    table = branch.table
    names = [name for name, column in branch.spec.columns.items() if not column.volatile]
    if table.keep_existing and table.key:
        # Such a row is never updated, so only its key follows the document.
        names = [name for name in names if name in table.key]
    return tuple(names)


# The quick test


def _is_identical(engine: Engine, branch: Branch, documents: Mapping[Row, TreeRows]) -> bool:
    """Whether the table has just the rows that were made, links included. False if it cannot tell."""
    table = branch.table
    spec = branch.spec
    parent = branch.parent
    keys = list(documents)
    if parent:
        parent_columns = {*parent.spec.link, *_compared_columns(parent)}
        if branch.copied_link is None or not parent_columns.issuperset(spec.references):
            return False
        link_to = parent.table.picker(spec.references)
        keys = list(dict.fromkeys(map(link_to, _rows_made(parent, documents))))
    columns = (*spec.link, *_compared_columns(branch))
    by = spec.link or table.key
    if not set(columns).issuperset(by):
        return False

    made = _rows_made(branch, documents)
    if columns != table.columns:
        made = list(map(table.picker(columns), made))
    stored = engine.select(table, columns, by, keys)
    expected = _comparable_rows(branch, columns, engine.sender.as_stored(table, columns, made))
    found = _comparable_rows(branch, columns, stored)
    # A parent's rows nearly always come back in the order of writing, which spares hashing them.
    order = itemgetter(*[columns.index(name) for name in by])
    with suppress(TypeError):
        if sorted(expected, key=order) == sorted(found, key=order):
            return True
    # Plain dicts compare faster than counters.
    return dict(Counter(expected)) == dict(Counter(found))


def _rows_made(branch: Branch, documents: Mapping[Row, TreeRows]) -> list[Row]:
    made: list[Row] = []
    for rows in documents.values():
        made += rows.tables[branch.index]
    return made


# The thorough comparison, by signatures


def _expected_signatures(
    engine: Engine,
    branch: Branch,
    columns: Names,
    documents: Mapping[Row, TreeRows],
    earlier: Mapping[int, _Signatures],
) -> _Signatures:
    """`earlier` has those of the tables above this one."""
    made = list(map(branch.table.picker(columns), _rows_made(branch, documents)))
    as_stored = engine.sender.as_stored(branch.table, columns, made)
    # The values of all documents' rows, in the order in which the loop comes to them.
    values = iter(_comparable_rows(branch, columns, as_stored))
    signatures = {}
    for key, rows in documents.items():
        parents: Sequence[Signature | None]
        if branch.parent:
            above = branch.parent.index
            parents = _parent_of_each(
                branch, rows.tables[branch.index], rows.tables[above], earlier[above][key]
            )
        else:
            parents = [None] * len(rows.tables[branch.index])
        own = [(parent, next(values)) for parent in parents]
        signatures[key] = _surviving(branch, columns, own)
    return signatures


def _parent_of_each(
    branch: Branch,
    rows: Sequence[Row],
    parent_rows: Sequence[Row],
    parent_signatures: Sequence[Signature],
) -> list[Signature]:
    """For each of one document's rows in a child table, the signature of the row that it links to."""
    if not rows:
        return []
    by_link = {}
    for number, (parent_row, signature) in enumerate(
        zip(parent_rows, parent_signatures, strict=True)
    ):
        try:
            by_link[branch.link_to(parent_row, number)] = signature
        except DocumentError:
            # The document was mapped, so a row that cannot be linked to has no children.
            continue
    width = len(branch.spec.link)
    return [by_link[row[:width]] for row in rows]


def _surviving(branch: Branch, columns: Names, signatures: list[Signature]) -> list[Signature]:
    """Of two elements with one key an upsert keeps the last, which gets the children of both."""
    if not branch.table.key:
        return signatures
    in_key = [position for position, name in enumerate(columns) if name in branch.table.key]
    keys = [(parent, *[values[position] for position in in_key]) for parent, values in signatures]
    last = dict(zip(keys, signatures, strict=True))
    return [last[key] for key in keys]


def _counted_signatures(branch: Branch, expected: _Signatures) -> dict[Row, Counter[Signature]]:
    """How often each row should be there. A table with a key holds equal rows only once."""
    if branch.table.key:
        return {key: Counter(set(signatures)) for key, signatures in expected.items()}
    return {key: Counter(signatures) for key, signatures in expected.items()}


def _stored_rows(
    engine: Engine,
    branch: Branch,
    columns: Names,
    document_keys: Sequence[Row],
    matching: Mapping[int, Sequence[_StoredRow]],
) -> list[_StoredRow]:
    """The documents' rows in one table. In a child table, only those of parents that are `matching`."""
    spec = branch.spec
    by = spec.link or branch.table.key
    parents: dict[Row, _StoredRow] = {}
    keys = document_keys
    if branch.parent:
        parents = _by_link(branch, matching[branch.parent.index])
        keys = list(parents)

    names = [*by, *columns]
    for child in spec.children:
        names += child.references
    selected = tuple(dict.fromkeys(names))
    # The server may give more than was asked for, such as keys that differ only in case.
    asked_for = set(keys)
    rows = engine.select(branch.table, selected, by, keys)
    rows = [row for row in rows if row[: len(by)] in asked_for]
    all_cells = [dict(zip(selected, row, strict=True)) for row in rows]
    compared = [tuple([cells[name] for name in columns]) for cells in all_cells]
    all_values = _comparable_rows(branch, columns, compared)

    stored = []
    for row, cells, values in zip(rows, all_cells, all_values, strict=True):
        key = row[: len(by)]
        if branch.parent:
            parent = parents[key]
            stored.append(_StoredRow(parent.document_key, (parent.signature, values), cells))
        else:
            stored.append(_StoredRow(key, (None, values), cells))
    return stored


def _by_link(branch: Branch, parents: Sequence[_StoredRow]) -> dict[Row, _StoredRow]:
    """The parent rows, by the link that their children in `branch` have."""
    by_link = {}
    for parent in parents:
        referenced = tuple(parent.cells[name] for name in branch.spec.references)
        for link in branch.as_links([referenced]):
            by_link[link] = parent
    return by_link


def _describe(
    branch: Branch, columns: Names, lacking: Counter[Signature], surplus: Counter[Signature]
) -> str:
    """Names the column, if just one row differs."""
    name = branch.spec.name
    if lacking.total() == surplus.total() == 1:
        _, wanted_values = next(iter(lacking))
        _, found_values = next(iter(surplus))
        for column, wanted, found in zip(columns, wanted_values, found_values, strict=True):
            if wanted != found:
                return f"{name}.{column} is {_shown(found)}, not {_shown(wanted)}"
    return f"rows of {name} differ: {lacking.total()} lacking, {surplus.total()} too many"


def _shown(value: object) -> str:
    return "other JSON" if isinstance(value, tuple) else show(value)


# Values in a form that hides what a column's type changes of itself


def _comparable_rows(branch: Branch, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
    forms = [_comparable_form(branch.table.type(name)) for name in columns]
    if not rows or all(form is _as_it_is for form in forms):
        return rows
    # Column by column, so that those which need no change cost nothing for each value.
    by_column: list[Sequence[Any]] = list(zip(*rows, strict=True))
    for position, form in enumerate(forms):
        if form is not _as_it_is:
            values = by_column[position]
            by_column[position] = [None if value is None else form(value) for value in values]
    return list(zip(*by_column, strict=True))


def _comparable_form(type_: ColumnType) -> _Form:
    if type_.family == "json":
        # MySQL's JSON keeps numbers as doubles.
        number_type = float if type_.declared else Decimal
        # In a tuple, which tells JSON's null from SQL's.
        return lambda text: (_frozen(from_json(text), number_type),)
    if type_.family == "float" and type_.scale is not None:
        return lambda number: f"{nearest_float(type_, number):.{type_.scale}f}"
    if type_.family == "float" and type_.precision == 24:
        return lambda number: f"{nearest_float(type_, number):.6g}"
    if type_.padded and type_.family == "text":
        return lambda text: text.rstrip(" ")
    if type_.family == "other":
        return str
    return _as_it_is


def _as_it_is(value: Any) -> Any:
    return value


def _frozen(value: Any, number_type: Callable[[Any], Any]) -> Any:
    """A JSON value that can be hashed."""
    if isinstance(value, dict):
        return frozenset((key, _frozen(item, number_type)) for key, item in value.items())
    if isinstance(value, list):
        return tuple(_frozen(item, number_type) for item in value)
    if type(value) in (int, Decimal):
        # Tagged, since Python takes True for 1.
        return number_type, number_type(Decimal(value))
    return value
