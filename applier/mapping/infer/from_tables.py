"""Infers mappings for existing tables. Sample documents, if given, help to find the paths."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from applier.mapping.files.mapping_set import SOURCE_DB
from applier.mapping.infer.additions import JsonObject, one_or_list
from applier.mapping.infer.kinds import find_kinds
from applier.mapping.infer.names import singular, snake
from applier.mapping.infer.shapes import Shape, leaves
from applier.mapping.values.paths import Steps, path_text
from applier.mapping.values.scope import Document
from applier.schema.tables import Catalog, ForeignKey, Names, TableInfo

_ID_COLUMNS = ("doc_id", "_id", "id", "document_id")
_REV_COLUMNS = ("rev", "_rev", "revision")
_POSITION_COLUMNS = ("position", "pos", "idx", "ordinal")


class _Field(NamedTuple):
    """A path in the sample documents, and what was found there."""

    steps: Steps
    shape: Shape


def mappings_for(catalog: Catalog, documents: Sequence[Document]) -> dict[str, dict[str, Any]]:
    """Return a mapping's JSON for each table that has no parent, by table name.

    A table with no key to upsert on is left out.
    """
    kinds = {singular(snake(kind.name)): kind for kind in find_kinds(documents, merge=False)}
    mappings = {}
    for table in catalog.values():
        if _parent_link(table, catalog):
            continue
        key = _upsert_key(table)
        if not key:
            continue
        noun = singular(snake(table.name.name))
        if noun in kinds:
            rule = kinds[noun].rule
            shape = _shape_of(kinds[noun].documents)
        else:
            rule = {"field": "type", "value": noun}
            shape = _shape_of(documents)
        root = {
            "name": str(table.name),
            "primary_key": one_or_list(key),
            "columns": _root_columns(table, shape, key),
        }
        mappings[str(table.name)] = {
            "source": {"match": rule},
            "tables": [root, *_children(table, shape, catalog)],
        }
    return mappings


def _shape_of(documents: Sequence[Document]) -> Shape:
    shape = Shape()
    for document in documents:
        shape.add(document.body)
    return shape


def _upsert_key(table: TableInfo) -> Names | None:
    """Choose a key: preferably one that can hold the document id, then one not generated."""
    writable = [key for key in table.keys if not any(table.columns[c].read_only for c in key)]
    return min(
        writable,
        default=None,
        key=lambda key: (not _holds_id(table, key), table.columns[key[0]].has_default),
    )


def _holds_id(table: TableInfo, key: Names) -> bool:
    """Whether the key is one column for the document's id, perhaps with one for its database."""
    names = [name for name in key if name != SOURCE_DB]
    if len(names) != 1:
        return False
    name = names[0]
    is_named_like_id = name in _ID_COLUMNS or name == f"{singular(table.name.name)}_id"
    return is_named_like_id and table.columns[name].type.family in ("text", "uuid")


def _parent_link(table: TableInfo, catalog: Catalog) -> ForeignKey | None:
    """Return the foreign key that makes `table` a child table, if there is one.

    Not every foreign key does: an order refers to a customer without being part of one.
    """
    links = [
        link for link in table.foreign_keys if link.parent in catalog and link.parent != table.name
    ]
    is_keyed_by_document = "doc_id" in table.columns and ("doc_id",) in table.keys
    if is_keyed_by_document and not any(link.columns == ("doc_id",) for link in links):
        return None
    for link in links:
        if table.name.name.startswith(f"{singular(link.parent.name)}_"):
            return link
    has_own_key = any(not _has_only_defaults(table, key) for key in table.keys)
    for link in links:
        starts_primary_key = table.primary_key[: len(link.columns)] == link.columns
        if starts_primary_key or not has_own_key:
            return link
    return None


def _has_only_defaults(table: TableInfo, key: Names) -> bool:
    return all(table.columns[name].has_default for name in key)


def _children(parent: TableInfo, shape: Shape, catalog: Catalog) -> Iterator[JsonObject]:
    """The tables below one, parents first. `shape` is of the values that its rows come from."""
    for table in catalog.values():
        link = _parent_link(table, catalog)
        if not link or link.parent != parent.name:
            continue
        array_name = table.name.name.removeprefix(f"{singular(parent.name.name)}_")
        array = _find_field(array_name, shape)
        elements = array.shape.elements or array.shape
        child: JsonObject = {
            "name": str(table.name),
            "parent": str(parent.name),
            "foreign_key": {
                "column": one_or_list(link.columns),
                "references": one_or_list(link.references or parent.primary_key),
            },
            "source_array": path_text(array.steps),
        }
        if table.primary_key:
            child["primary_key"] = one_or_list(table.primary_key)
        child["columns"] = _child_columns(table, elements, link.columns, array_name)
        yield child
        yield from _children(table, elements, catalog)


def _root_columns(table: TableInfo, shape: Shape, key: Names) -> JsonObject:
    columns = {}
    for name in table.columns:
        if name not in key and _is_generated(table, name):
            continue
        field = _find_field(name, shape)
        if name in key and _holds_id(table, key):
            steps: Steps = ("_source_db",) if name == SOURCE_DB else ("_id",)
        elif name in _REV_COLUMNS:
            steps = ("_rev",)
        elif name not in key and _is_left_to_default(table, name, field):
            continue
        else:
            steps = field.steps
        columns[name] = _column(table, name, steps)
    return columns


def _child_columns(table: TableInfo, elements: Shape, link: Names, array_name: str) -> JsonObject:
    """`link` is the foreign key, which the parent fills."""
    names = [name for name in table.columns if name not in link and not _is_generated(table, name)]
    value_columns = [name for name in names if name not in _POSITION_COLUMNS]
    columns: JsonObject = {}
    for name in names:
        field = _find_field(name, elements)
        if name in _REV_COLUMNS:
            columns[name] = _column(table, name, ("_rev",))
        elif array_name and name in _POSITION_COLUMNS and not field.shape.count:
            columns[name] = {"position": True}
        elif array_name and value_columns == [name] and _takes_element(name, elements, array_name):
            columns[name] = _column(table, name, ())
        elif not _is_left_to_default(table, name, field):
            columns[name] = _column(table, name, field.steps)
    return columns


def _takes_element(name: str, elements: Shape, array_name: str) -> bool:
    """Whether a child's only column is for the whole element. With no sample, its name must say so."""
    if "object" in elements.types:
        return False
    return elements.count > 0 or name in ("value", singular(array_name))


def _find_field(name: str, shape: Shape) -> _Field:
    """Find the field that a column is named after: the same words, or else the same last words."""
    by_words: dict[str, _Field] = {}
    for steps, leaf in leaves(shape):
        if steps:
            words = snake("_".join(map(str, steps)))
            by_words.setdefault(words, _Field(steps, leaf))
    wanted = snake(name)
    if wanted in by_words:
        return by_words[wanted]
    for words, field in by_words.items():
        if wanted.endswith(f"_{words}") and words != "id":
            return field
    return _Field((name,), Shape())


def _is_generated(table: TableInfo, name: str) -> bool:
    column = table.columns[name]
    return column.read_only or (column.has_default and name in table.primary_key)


def _is_left_to_default(table: TableInfo, name: str, field: _Field) -> bool:
    """If no document has the field, mapping it would put a null in place of the default."""
    column = table.columns[name]
    return column.has_default and column.not_null and not field.shape.count


def _column(table: TableInfo, name: str, steps: Steps) -> JsonObject | str:
    sql_type = table.columns[name].type.sql
    if sql_type == "text":
        return path_text(steps)
    return {"path": path_text(steps), "type": sql_type}
