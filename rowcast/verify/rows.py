"""Compares every column and child row of some documents with what their mapping gives now."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from operator import itemgetter
from typing import Any

from applier.engines.engine import Engine
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.trees import Tree
from applier.mapping.values.convert import nearest_float
from applier.mapping.values.json_values import from_json, show
from applier.schema.tables import Names, Row, TreeRows
from applier.schema.types import ColumnType
from outbox.common.errors import DocumentError

# What a row is compared by: its parent's signature, then its own values. No generated key is in it.
Signature = tuple[Any, ...]


def row_differences(
    engine: Engine, tree: Tree, documents: Mapping[Row, TreeRows]
) -> dict[Row, str]:
    """The first difference of each document that has one, by its parent's key."""
    differences: dict[Row, str] = {}
    if all(_is_identical(engine, branch, documents) for branch in tree.branches):
        return differences
    expected: dict[int, dict[Row, list[Signature]]] = {}
    # For each table, its stored rows that match, with their document and signature.
    stored: dict[int, list[tuple[Row, Signature, dict[str, Any]]]] = {}
    for branch in tree.branches:
        columns = _compared_columns(branch)
        expected[branch.index] = _expected(engine, branch, columns, documents, expected)
        found: dict[Row, Counter[Signature]] = defaultdict(Counter)
        stored[branch.index] = []
        forms = [_comparable(branch.table.type(name)) for name in columns]
        for key, above, row in _stored(engine, branch, columns, list(documents), stored):
            values = tuple(
                None if row[c] is None else form(row[c])
                for c, form in zip(columns, forms, strict=True)
            )
            found[key][above, values] += 1
            stored[branch.index].append((key, (above, values), row))

        wanted = {
            key: Counter(set(rows) if branch.table.key else rows)
            for key, rows in expected[branch.index].items()
        }
        for key, rows in wanted.items():
            lacking, surplus = rows - found[key], found[key] - rows
            if lacking or (surplus and not branch.spec.merge):
                differences.setdefault(key, _described(branch, columns, lacking, surplus))
        stored[branch.index] = [each for each in stored[branch.index] if each[1] in wanted[each[0]]]
    return differences


def _is_identical(engine: Engine, branch: Branch, documents: Mapping[Row, TreeRows]) -> bool:
    """The quick test: whether the table has just the rows that were made, links included."""
    table, parent, spec = branch.table, branch.parent, branch.spec
    keys = list(documents)
    if parent:
        compared = (*parent.spec.link, *_compared_columns(parent))
        if branch.copied_link is None or not set(spec.references) <= set(compared):
            return False
        above = [row for rows in documents.values() for row in rows.tables[parent.index]]
        keys = list(dict.fromkeys(map(parent.table.picker(spec.references), above)))
    columns = (*spec.link, *_compared_columns(branch))
    if not set(by := spec.link or table.key) <= set(columns):
        return False
    made = [row for rows in documents.values() for row in rows.tables[branch.index]]
    made = made if columns == table.columns else [*map(table.picker(columns), made)]
    stored = engine.select(table, columns, by, keys)
    forms = [_comparable(table.type(name)) for name in columns]
    ours, theirs = (
        _in_forms(engine.sender.as_stored(table, columns, made), forms),
        _in_forms(stored, forms),
    )
    # A parent's rows nearly always come back in the order of writing, which spares hashing them.
    order = itemgetter(*map(columns.index, by))
    with suppress(TypeError):
        if sorted(ours, key=order) == sorted(theirs, key=order):
            return True
    return dict(Counter(ours)) == dict(Counter(theirs))


def _in_forms(rows: Sequence[Row], forms: Sequence[Callable[[Any], Any]]) -> Sequence[Row]:
    if not rows or all(form is _as_it_is for form in forms):
        return rows
    columns = (
        values
        if form is _as_it_is
        else [None if value is None else form(value) for value in values]
        for values, form in zip(zip(*rows, strict=True), forms, strict=True)
    )
    return [*zip(*columns, strict=True)]


def _compared_columns(branch: Branch) -> Names:
    table = branch.table
    kept = [
        c for c in branch.spec.columns if c in table.key or not (table.keep_existing and table.key)
    ]
    return tuple(name for name in kept if not branch.spec.columns[name].volatile)


def _expected(
    engine: Engine,
    branch: Branch,
    columns: Names,
    documents: Mapping[Row, TreeRows],
    known: Mapping[int, Mapping[Row, Sequence[Signature]]],
) -> dict[Row, list[Signature]]:
    table, pick = branch.table, branch.table.picker(columns)
    flat = [pick(row) for rows in documents.values() for row in rows.tables[branch.index]]
    forms = [_comparable(table.type(name)) for name in columns]
    values = (
        tuple(
            None if value is None else form(value) for value, form in zip(row, forms, strict=True)
        )
        for row in engine.sender.as_stored(table, columns, flat)
    )
    signatures = {}
    for key, rows in documents.items():
        own = rows.tables[branch.index]
        above: list[Signature | None] = [None] * len(own)
        if parent := branch.parent:
            pairs = zip(rows.tables[parent.index], known[parent.index][key], strict=True)
            width = len(branch.spec.link)
            by_link = (
                {_link(branch, row, n): signature for n, (row, signature) in enumerate(pairs)}
                if own
                else {}
            )
            above = [by_link[row[:width]] for row in own]
        signatures[key] = _surviving(branch, columns, [(each, next(values)) for each in above])
    return signatures


def _link(branch: Branch, parent_row: Row, number: int) -> Row | None:
    try:
        return branch.link_to(parent_row, number)
    except DocumentError:
        return None


def _stored(
    engine: Engine,
    branch: Branch,
    columns: Names,
    keys: Sequence[Row],
    known: Mapping[int, Sequence[tuple[Row, Signature, dict[str, Any]]]],
) -> list[tuple[Row, Signature | None, dict[str, Any]]]:
    spec, table = branch.spec, branch.table
    by = spec.link or table.key
    owners: dict[Row, tuple[Row, Signature | None]] = {key: (key, None) for key in keys}
    if branch.parent:
        owners = {}
        for key, signature, row in known[branch.parent.index]:
            for link in branch.as_links([tuple(row[name] for name in spec.references)]):
                owners[link] = key, signature
    referenced = (name for child in spec.children for name in child.references)
    wanted = tuple(dict.fromkeys((*by, *columns, *referenced)))
    rows = engine.select(table, wanted, by, list(owners))
    return [
        (*owners[row[: len(by)]], dict(zip(wanted, row, strict=True)))
        for row in rows
        if row[: len(by)] in owners
    ]


def _surviving(branch: Branch, columns: Names, rows: list[Signature]) -> list[Signature]:
    """Of two elements with one key an upsert keeps the last, which gets the children of both."""
    if not branch.table.key:
        return rows
    in_key = [n for n, name in enumerate(columns) if name in branch.table.key]
    keys = [(above, *(values[n] for n in in_key)) for above, values in rows]
    last = dict(zip(keys, rows, strict=True))
    return [last[key] for key in keys]


def _described(
    branch: Branch, columns: Names, lacking: Counter[Signature], surplus: Counter[Signature]
) -> str:
    name = branch.spec.name
    if lacking.total() == surplus.total() == 1:
        for column, wanted, found in zip(
            columns, next(iter(lacking))[1], next(iter(surplus))[1], strict=True
        ):
            if wanted != found:
                return f"{name}.{column} is {_shown(found)}, not {_shown(wanted)}"
    return f"rows of {name} differ: {lacking.total()} lacking, {surplus.total()} too many"


def _shown(value: object) -> str:
    return "other JSON" if isinstance(value, tuple) else show(value)


def _comparable(type_: ColumnType) -> Callable[[Any], Any]:
    if type_.family == "json":
        # MySQL's JSON keeps numbers as doubles.
        return lambda text: (_frozen(from_json(text), float if type_.declared else Decimal),)
    if type_.family == "float" and type_.scale is not None:
        return lambda number: f"{nearest_float(type_, number):.{type_.scale}f}"
    if type_.family == "float" and type_.precision == 24:
        return lambda number: f"{nearest_float(type_, number):.6g}"
    if type_.padded and type_.family == "text":
        return lambda text: text.rstrip(" ")
    return str if type_.family == "other" else _as_it_is


def _as_it_is(value: Any) -> Any:
    return value


def _frozen(value: Any, number: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return frozenset((key, _frozen(item, number)) for key, item in value.items())
    if isinstance(value, list):
        return tuple(_frozen(item, number) for item in value)
    # Tagged, since Python takes True for 1.
    return (number, number(Decimal(value))) if type(value) in (int, Decimal) else value
