"""Infers mappings for existing tables. Sample documents, if given, help to find the paths."""

from collections.abc import Iterator, Sequence
from typing import Any

from applier.mapping.files.mapping_set import SOURCE_DB
from applier.mapping.infer.additions import one_or_list
from applier.mapping.infer.kind_search import find_kinds
from applier.mapping.infer.names import singular, snake
from applier.mapping.infer.shapes import Shape, leaves
from applier.mapping.values.paths import Steps, path_text
from applier.mapping.values.scope import Document
from applier.schema.tables import Catalog, ForeignKey, Names, TableInfo

_ID_COLUMNS = ("doc_id", "_id", "id", "document_id")
_REV_COLUMNS = ("rev", "_rev", "revision")
_POSITION_COLUMNS = ("position", "pos", "idx", "ordinal")


def mappings_for(catalog: Catalog, documents: Sequence[Document]) -> dict[str, dict[str, Any]]:
    """Return a mapping's JSON for each table that has no parent, by table name.

    A table with no key to upsert on is left out.
    """
    kinds = {singular(snake(kind.name)): kind for kind in find_kinds(documents, merge=False)}
    mappings = {}
    for table in catalog.values():
        if _parent_link(table, catalog) or not (key := _upsert_key(table)):
            continue
        noun = singular(snake(table.name.name))
        kind, shape = kinds.get(noun), Shape()
        for document in kind.documents if kind else documents:
            shape.add(document.body)
        root = {
            "name": str(table.name),
            "primary_key": one_or_list(key),
            "columns": _columns(table, shape, key, None),
        }
        rule = kind.rule if kind else {"field": "type", "value": noun}
        mappings[str(table.name)] = {
            "source": {"match": rule},
            "tables": [root, *_children(table, shape, catalog)],
        }
    return mappings


def _upsert_key(table: TableInfo) -> Names | None:
    """Choose a key: preferably one that can hold the document id, then one not generated."""
    writable = [key for key in table.keys if not any(table.columns[c].read_only for c in key)]
    return min(
        writable,
        default=None,
        key=lambda key: (not _holds_id(table, key), table.columns[key[0]].has_default),
    )


def _holds_id(table: TableInfo, key: Names) -> bool:
    key = tuple(name for name in key if name != SOURCE_DB) or key
    column = table.columns[key[0]]
    named = key[0] in (*_ID_COLUMNS, f"{singular(table.name.name)}_id")
    return len(key) == 1 and named and column.type.family in ("text", "uuid")


def _parent_link(table: TableInfo, catalog: Catalog) -> ForeignKey | None:
    """Return the foreign key that makes `table` a child table, if there is one.

    Not every foreign key does: an order refers to a customer without being part of one.
    """
    keys = [key for key in table.foreign_keys if key.parent in catalog and key.parent != table.name]
    if (
        "doc_id" in table.columns
        and ("doc_id",) in table.keys
        and not any(k.columns == ("doc_id",) for k in keys)
    ):
        return None
    for key in keys:
        if table.name.name.startswith(f"{singular(key.parent.name)}_"):
            return key
    has_own_key = any(not all(table.columns[c].has_default for c in key) for key in table.keys)
    for key in keys:
        if not has_own_key or table.primary_key[: len(key.columns)] == key.columns:
            return key
    return None


def _children(parent: TableInfo, shape: Shape, catalog: Catalog) -> Iterator[dict[str, Any]]:
    for table in catalog.values():
        link = _parent_link(table, catalog)
        if not link or link.parent != parent.name:
            continue
        field = table.name.name.removeprefix(f"{singular(parent.name.name)}_")
        steps, inner = _find_field(field, shape)
        items = inner.items or inner
        references = link.references or parent.primary_key
        yield {
            "name": str(table.name),
            "parent": str(parent.name),
            "foreign_key": {
                "column": one_or_list(link.columns),
                "references": one_or_list(references),
            },
            "source_array": path_text(steps),
            **({"primary_key": one_or_list(table.primary_key)} if table.primary_key else {}),
            "columns": _columns(table, items, link.columns, field),
        }
        yield from _children(table, items, catalog)


def _find_field(name: str, shape: Shape) -> tuple[Steps, Shape]:
    """Find the field that a column is named after: the same words, or else the same last words."""
    wanted = snake(name)
    fields = [
        (snake("_".join(map(str, steps))), steps, inner) for steps, inner in leaves(shape) if steps
    ]
    same = (field for field in fields if field[0] == wanted)
    alike = (field for field in fields if wanted.endswith(f"_{field[0]}") and field[0] != "id")
    return next(same, next(alike, ("", (name,), Shape())))[1:]


def _generated(table: TableInfo, name: str) -> bool:
    column = table.columns[name]
    return column.read_only or (column.has_default and name in table.primary_key)


def _columns(table: TableInfo, shape: Shape, key: Names, array: str | None) -> dict[str, Any]:
    """Map a table's columns. `key` is a root table's own key, or a child's foreign key.

    `array` names the field that a child's rows come from, and is None for a root table.
    """
    filled = [
        name
        for name in table.columns
        if (array is None if name in key else not _generated(table, name))
    ]
    values = [name for name in filled if name not in _POSITION_COLUMNS]
    columns: dict[str, Any] = {}
    for name in filled:
        column = table.columns[name]
        steps, found = _find_field(name, shape)
        if array is None and name in key and _holds_id(table, key):
            steps = ("_source_db",) if name == SOURCE_DB else ("_id",)
        elif name in _REV_COLUMNS:
            steps = ("_rev",)
        elif array and name in _POSITION_COLUMNS and not found.count:
            columns[name] = {"position": True}
            continue
        elif (
            array
            and values == [name]
            and "object" not in shape.kinds
            and (shape.count or name in ("value", singular(array)))
        ):
            steps = ()
        elif column.has_default and column.not_null and not found.count and name not in key:
            # A mapped null would override the default.
            continue
        plain = column.type.sql == "text"
        columns[name] = (
            path_text(steps) if plain else {"path": path_text(steps), "type": column.type.sql}
        )
    return columns
