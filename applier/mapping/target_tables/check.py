"""Checks mappings against the tables that exist in the target database."""

from collections.abc import Iterator, Mapping

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import Problem, TableSpec
from applier.schema.tables import Catalog, TableInfo, TableName
from outbox.common.json_files import suggestion

_CREATE_HINT = "`--create-tables` makes it, and `rowcast ddl` prints the SQL."


class MissingTable(Problem):
    """A table that a mapping fills does not exist."""


def check_tables(
    mappings: MappingSet, catalog: Catalog, schema_hints: Mapping[TableName, str] | None = None
) -> list[Problem]:
    """Report the tables, columns and indexes that are missing or do not suit the mappings.

    `schema_hints` completes the sentence that says that a table does not exist.
    """
    problems: list[Problem] = []
    for mapping in mappings.mappings:
        for spec in mapping.tables:
            place, info = f"table {spec.name}", catalog.get(spec.name)
            if info is None:
                where = (schema_hints or {}).get(spec.name, ".")
                message = f"The table does not exist{where} {_CREATE_HINT}"
                problems.append(MissingTable(mapping.file, place, message))
                continue
            found = [
                *_column_problems(spec, info),
                *_index_problems(spec, info),
                *_rule_problems(spec, info),
            ]
            problems += [Problem(mapping.file, place, message, fatal) for message, fatal in found]
    return problems


def _column_problems(spec: TableSpec, info: TableInfo) -> Iterator[tuple[str, bool]]:
    referenced = [column for child in spec.children for column in child.references]
    for name in dict.fromkeys((*spec.written, *referenced)):
        if name not in info.columns:
            unused = set(info.columns) - set(spec.written)
            yield f'It has no column "{name}".{suggestion(name, unused)} {_CREATE_HINT}', True
        elif name in spec.written and info.columns[name].read_only:
            yield f'The database generates "{name}". Take it out of the mapping.', True
        elif name in spec.written and (type_ := info.columns[name].type).unsupported:
            yield (
                f'"{name}" is of the type {type_.sql}, which Rowcast cannot write exactly. Give the '
                "column another type, such as text, or take it out of the mapping.",
                True,
            )
    for name, column in info.columns.items():
        if column.not_null and not column.has_default and name not in spec.written:
            yield (
                f'Nothing fills "{name}", which is NOT NULL. Map it, drop it or give it a default.',
                True,
            )


def _index_problems(spec: TableSpec, info: TableInfo) -> Iterator[tuple[str, bool]]:
    key = ", ".join(spec.primary_key)
    upserts = spec.upserted or (spec.keep_existing and set(spec.primary_key) <= set(spec.written))
    if upserts and info.is_view:
        yield (
            "It is a view, and an upsert needs a table with a unique key. Name the view's table.",
            True,
        )
    elif (
        upserts and spec.primary_key and not any(set(k) == set(spec.primary_key) for k in info.keys)
    ):
        yield f"No unique index stands behind the upsert. Add a unique key on ({key}).", True
    indexed = any(
        set(index[: len(spec.link)]) == set(spec.link) for index in info.keys + info.indexes
    )
    if spec.link and not (indexed or info.is_view):
        link = ", ".join(spec.link)
        yield (
            f"Its foreign key has no index, so every change reads it all. Create one on ({link}).",
            False,
        )
    for child in spec.children:
        if not (info.is_view or any(set(k) <= set(child.references) for k in info.keys)):
            columns = ", ".join(child.references)
            yield (
                f"{child.name} references ({columns}), which is not unique, so two parents with "
                "one value would replace each other's rows. Add a unique key.",
                False,
            )


def _rule_problems(spec: TableSpec, info: TableInfo) -> Iterator[tuple[str, bool]]:
    if lacking := [command for command in info.without_policy if command in spec.commands]:
        yield (
            f"Row-level security gives this role no policy for {' or '.join(lacking)}, so rows would "
            f"be refused, or left as they are with no error. Add one: CREATE POLICY … ON {spec.name} "
            f"FOR {lacking[0]} …",
            True,
        )
    generated = {c for child in spec.children for c in child.references if c not in spec.written}
    if generated and not (spec.upserted or info.returns_generated):
        yield (
            f"Its children reference {', '.join(sorted(generated))}, which the database generates. "
            "This server can give that back only from a table that has an AUTO_INCREMENT column.",
            True,
        )
