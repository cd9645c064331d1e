"""`MappingSet`: a job's mappings and its JSON table, checked against each other."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from applier.mapping.files.choice import KindChoice
from applier.mapping.spec import (
    ColumnSpec,
    Inference,
    MappingError,
    MappingSpec,
    Problem,
    TableSpec,
)
from applier.mapping.values.json_values import BadValue, to_json
from applier.mapping.values.paths import compile_path
from applier.mapping.values.scope import Read, Scope, reader
from applier.schema.tables import TableName
from applier.schema.types import JSON
from outbox.naming import BY_ID, Naming

Unmatched = Literal["jsonb", "skip", "strict"]
# The name of the mapping that fills the JSON table.
JSON_MAPPING = "(json table)"
SOURCE_DB = "source_db"


@dataclass(frozen=True)
class JsonTable:
    """The names of the table that stores each document as one JSON value, and of its columns."""

    name: str = "documents"
    doc_id_column: str = "doc_id"
    rev_column: str = "rev"
    body_column: str = "body"

    def spec(self, read_body: Read, naming: Naming) -> TableSpec:
        key_paths = {}
        if naming.has_database:
            key_paths[SOURCE_DB] = "$._source_db"
        key_paths[self.doc_id_column] = "$._id"

        columns = {}
        for name, text in (key_paths | {self.rev_column: "$._rev"}).items():
            # A column with no name is left out.
            if name:
                path = compile_path(text)
                columns[name] = ColumnSpec(reader(path, None), path)
        columns[self.body_column] = ColumnSpec(read_body, type=JSON)
        return TableSpec(TableName.parse(self.name), columns, tuple(key_paths))


@dataclass(frozen=True)
class MappingSet:
    """A job's mappings, in the order in which they are tried."""

    mappings: Sequence[MappingSpec]
    # The JSON table, whether or not any document goes there.
    json_spec: TableSpec
    unmatched: Unmatched
    warnings: Sequence[Problem]
    # Set if a new kind of document gets a mapping of its own.
    inference: Inference | None = None
    # Documents are then named DATABASE/ID.
    naming: Naming = BY_ID
    kinds: KindChoice = KindChoice()  # noqa: RUF009

    @property
    def skips(self) -> bool:
        """Whether some documents may get no rows at all."""
        return self.unmatched == "skip" or bool(self.kinds)

    @property
    def json_table(self) -> TableName:
        return self.json_spec.name

    @property
    def own(self) -> list[MappingSpec]:
        """The mappings that come from files."""
        return [mapping for mapping in self.mappings if mapping.source is not None]

    @cached_property
    def tables(self) -> dict[TableName, TableSpec]:
        tables = {}
        for mapping in self.mappings:
            for table in mapping.tables:
                tables[table.name] = table
        return tables

    @property
    def has_json_table(self) -> bool:
        return any(mapping.shape is not None for mapping in self.mappings)

    @cached_property
    def fingerprint(self) -> str:
        """A short hash that changes when the mappings do."""
        content = []
        for mapping in self.mappings:
            roots = [(str(root.name), root.written) for root in mapping.roots]
            content.append((mapping.source, roots))
        return hashlib.sha256(to_json(content).encode()).hexdigest()[:12]


def mapping_set(
    mappings: Sequence[MappingSpec],
    problems: list[Problem],
    json_table: JsonTable,
    unmatched: Unmatched,
    name_problem: Callable[[str], str | None],
    *,
    naming: Naming = BY_ID,
) -> MappingSet:
    """Combine mappings into a `MappingSet`, adding the JSON table where it is needed.

    If any problem is fatal, raises one `MappingError` that holds them all.
    """
    json_spec = json_table.spec(lambda scope: scope.element, naming)
    complete = [_with_json_table(mapping, json_table, naming) for mapping in mappings]
    if unmatched == "jsonb" and not any(mapping.matches_all for mapping in mappings):
        complete.append(_json_mapping(json_spec))

    problems += _overlaps(complete)
    problems += _unusable_names(complete, name_problem)
    if naming.has_database:
        problems += _keys_without_database(complete)
    if any(problem.fatal for problem in problems):
        raise MappingError(problems)
    return MappingSet(complete, json_spec, unmatched, problems, naming=naming)


def _with_json_table(mapping: MappingSpec, json_table: JsonTable, naming: Naming) -> MappingSpec:
    """A mapping with JSON output writes its reshaped documents to the JSON table."""
    if not mapping.shape:
        return mapping
    return replace(mapping, roots=[json_table.spec(reshaping(mapping.shape), naming)])


def _json_mapping(json_spec: TableSpec) -> MappingSpec:
    """The last mapping, which stores whole every document that no other took."""
    return MappingSpec(
        JSON_MAPPING, file="", matches=lambda _: True, roots=[json_spec], shape={}, matches_all=True
    )


def _unusable_names(
    mappings: Sequence[MappingSpec], name_problem: Callable[[str], str | None]
) -> Iterator[Problem]:
    for mapping in mappings:
        for table in mapping.tables:
            names = (table.name.schema, table.name.name, *table.written, *table.primary_key)
            for name in dict.fromkeys(names):
                if not name:
                    continue
                message = name_problem(name)
                if message:
                    yield Problem(mapping.file, f"tables[{table.name}]", message)


def _keys_without_database(mappings: Sequence[MappingSpec]) -> Iterator[Problem]:
    message = (
        "Documents of two databases that have one id would share a row. Add the column "
        f'"{SOURCE_DB}": "$._source_db" to the key.'
    )
    for mapping in mappings:
        for root in mapping.roots:
            if root.lacks_database_in_key:
                place = f"tables[{root.name}].primary_key"
                yield Problem(mapping.file, place, message, fatal=False)


def _overlaps(mappings: Sequence[MappingSpec]) -> Iterator[Problem]:
    """Find mappings that can never match, and tables that two mappings fill."""
    claimed: dict[TableName, MappingSpec] = {}
    catch_all = None
    for mapping in mappings:
        if catch_all:
            message = f"It is never used: {catch_all.file} comes first and takes every document."
            yield Problem(mapping.file, "source.match", message, fatal=False)
        elif mapping.matches_all:
            catch_all = mapping
        for table in mapping.tables:
            first = claimed.setdefault(table.name, mapping)
            share_the_json_table = first.shape is not None and mapping.shape is not None
            if first is not mapping and not share_the_json_table:
                yield _claimed_twice(table.name, first, mapping)


def _claimed_twice(table: TableName, first: MappingSpec, second: MappingSpec) -> Problem:
    if first.shape is None and second.shape is None:
        advice = f"{first.file} fills this table too. Match a list of values in one mapping."
    else:
        advice = 'That is also the name of the JSON table. Set "table" in the configuration.'
    file = second.file or first.file
    return Problem(file, f"tables[{table}]", f"The table is claimed twice. {advice}")


def reshaping(shape: dict[str, ColumnSpec]) -> Read:
    """Return a function that builds the output document of a mapping with JSON output."""

    def read(scope: Scope) -> dict[str, object]:
        reshaped = {}
        for key, column in shape.items():
            try:
                reshaped[key] = column.value(scope)
                if reshaped[key] is None and not column.nullable:
                    raise BadValue(None, "is not allowed")
            except BadValue as error:
                if not column.null_on_error:
                    error.args = (f'key "{key}": {error}',)
                    raise
                reshaped[key] = None
        return reshaped

    return read
