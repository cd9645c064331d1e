"""Checks mappings against the tables that exist in the target database."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import Problem, TableSpec
from applier.schema.tables import Catalog, TableInfo, TableName
from outbox.common.json_files import suggestion

_CREATE_HINT = "`--create-tables` makes it, and `rowcast ddl` prints the SQL."


class MissingTable(Problem):
    """A table that a mapping fills does not exist."""


class _Mismatch(NamedTuple):
    """A way in which a table does not suit its mapping. One that is not `fatal` is a warning."""

    message: str
    fatal: bool = True


def check_tables(
    mappings: MappingSet, catalog: Catalog, schema_hints: Mapping[TableName, str] | None = None
) -> list[Problem]:
    """Report the tables, columns and indexes that are missing or do not suit the mappings.

    `schema_hints` completes the sentence that says that a table does not exist.
    """
    problems: list[Problem] = []
    for mapping in mappings.mappings:
        for spec in mapping.tables:
            place = f"table {spec.name}"
            info = catalog.get(spec.name)
            if info is None:
                where = (schema_hints or {}).get(spec.name, ".")
                message = f"The table does not exist{where} {_CREATE_HINT}"
                problems.append(MissingTable(mapping.file, place, message))
                continue
            for mismatch in _mismatches(spec, info):
                problems.append(Problem(mapping.file, place, mismatch.message, mismatch.fatal))
    return problems


def _mismatches(spec: TableSpec, info: TableInfo) -> Iterator[_Mismatch]:
    yield from _check_mapped_columns(spec, info)
    yield from _check_unmapped_columns(spec, info)
    yield from _check_upsert_key(spec, info)
    if not info.is_view:
        yield from _check_link_is_indexed(spec, info)
        yield from _check_references_are_unique(spec, info)
    yield from _check_policies(spec, info)
    yield from _check_generated_references(spec, info)


def _referenced_columns(spec: TableSpec) -> list[str]:
    """The table's columns that its children's foreign keys point to."""
    columns: list[str] = []
    for child in spec.children:
        columns += child.references
    return columns


def _check_mapped_columns(spec: TableSpec, info: TableInfo) -> Iterator[_Mismatch]:
    for name in dict.fromkeys((*spec.written, *_referenced_columns(spec))):
        column = info.columns.get(name)
        if column is None:
            unused = set(info.columns) - set(spec.written)
            yield _Mismatch(f'It has no column "{name}".{suggestion(name, unused)} {_CREATE_HINT}')
        elif name in spec.written and column.read_only:
            yield _Mismatch(f'The database generates "{name}". Take it out of the mapping.')
        elif name in spec.written and column.type.unsupported:
            yield _Mismatch(
                f'"{name}" is of the type {column.type.sql}, which Rowcast cannot write exactly. '
                "Give the column another type, such as text, or take it out of the mapping."
            )


def _check_unmapped_columns(spec: TableSpec, info: TableInfo) -> Iterator[_Mismatch]:
    for name, column in info.columns.items():
        if column.not_null and not column.has_default and name not in spec.written:
            yield _Mismatch(
                f'Nothing fills "{name}", which is NOT NULL. Map it, drop it or give it a default.'
            )


def _check_upsert_key(spec: TableSpec, info: TableInfo) -> Iterator[_Mismatch]:
    key = set(spec.primary_key)
    upserts = spec.upserted or (spec.keep_existing and key <= set(spec.written))
    if not upserts:
        return
    if info.is_view:
        yield _Mismatch(
            "It is a view, and an upsert needs a table with a unique key. Name the view's table."
        )
    elif key and not any(set(unique) == key for unique in info.keys):
        columns = ", ".join(spec.primary_key)
        yield _Mismatch(
            f"No unique index stands behind the upsert. Add a unique key on ({columns})."
        )


def _check_link_is_indexed(spec: TableSpec, info: TableInfo) -> Iterator[_Mismatch]:
    link = spec.link
    indexes = info.keys + info.indexes
    if link and not any(set(index[: len(link)]) == set(link) for index in indexes):
        columns = ", ".join(link)
        yield _Mismatch(
            f"Its foreign key has no index, so every change reads it all. Create one on ({columns}).",
            fatal=False,
        )


def _check_references_are_unique(spec: TableSpec, info: TableInfo) -> Iterator[_Mismatch]:
    for child in spec.children:
        if not any(set(unique) <= set(child.references) for unique in info.keys):
            columns = ", ".join(child.references)
            yield _Mismatch(
                f"{child.name} references ({columns}), which is not unique, so two parents with "
                "one value would replace each other's rows. Add a unique key.",
                fatal=False,
            )


def _check_policies(spec: TableSpec, info: TableInfo) -> Iterator[_Mismatch]:
    lacking = [command for command in info.without_policy if command in spec.commands]
    if lacking:
        yield _Mismatch(
            f"Row-level security gives this role no policy for {' or '.join(lacking)}, so rows would "
            f"be refused, or left as they are with no error. Add one: CREATE POLICY … ON {spec.name} "
            f"FOR {lacking[0]} …"
        )


def _check_generated_references(spec: TableSpec, info: TableInfo) -> Iterator[_Mismatch]:
    generated = set(_referenced_columns(spec)) - set(spec.written)
    if generated and not (spec.upserted or info.returns_generated):
        yield _Mismatch(
            f"Its children reference {', '.join(sorted(generated))}, which the database generates. "
            "This server can give that back only from a table that has an AUTO_INCREMENT column."
        )
