"""Loads a job's mapping files into a `MappingSet`, and checks them against each other."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path, PurePath
from typing import Literal

from applier.mapping.files.choice import KindChoice
from applier.mapping.files.read_mapping import parse_mapping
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
from outbox.common.errors import UsageError
from outbox.common.json_files import parse_json, read_text
from outbox.common.limits import Limits
from outbox.ids import replace_unstorable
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
        columns, key = {}, {SOURCE_DB: "$._source_db"} if naming.has_database else {}
        key[self.doc_id_column] = "$._id"
        for column, text in (*key.items(), (self.rev_column, "$._rev")):
            if column:
                path = compile_path(text)
                columns[column] = ColumnSpec(reader(path, None), path)
        columns[self.body_column] = ColumnSpec(read_body, type=JSON)
        return TableSpec(TableName.parse(self.name), columns, tuple(key))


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
        return {table.name: table for mapping in self.mappings for table in mapping.tables}

    @property
    def has_json_table(self) -> bool:
        return any(mapping.shape is not None for mapping in self.mappings)

    @cached_property
    def fingerprint(self) -> str:
        """A short hash that changes when the mappings do."""
        content = [(m.source, [(str(t.name), t.written) for t in m.roots]) for m in self.mappings]
        return hashlib.sha256(to_json(content).encode()).hexdigest()[:12]


def mapping_files(path: Path) -> list[Path]:
    """List the mapping files in a folder, sorted by name. A path to a file gives that file."""
    if not path.exists():
        raise UsageError(
            f"There are no mappings at {path}. Check the path, or write some with `rowcast infer`."
        )
    if not path.is_dir():
        return [path]
    files = (file for file in path.iterdir() if file.suffix.lower() == ".json")
    return sorted(
        f for f in files if not f.name.lower().endswith(".meta.json") and f.name[0] != "."
    )


def read_files(path: Path | None, limits: Limits) -> dict[str, str]:
    """The text of each mapping file at `path`, by its name."""
    files, problems = {}, []
    for file in mapping_files(path) if path else []:
        try:
            name, text = file.name, read_text(file, limits.file_bytes)
            files[replace_unstorable(name)[0]] = replace_unstorable(text)[0]
        except UsageError as error:
            problems.append(Problem("", "", str(error)))
    if problems:
        raise MappingError(problems)
    return files


def parse_files(
    files: Mapping[str, str], folder: PurePath, problems: list[Problem]
) -> list[MappingSpec]:
    """Parse the active mappings among the files, adding any mistakes to `problems`."""
    mappings = []
    for name in sorted(files):
        mapping, found = parse_file(name, files[name])
        if found:
            # Once more, for messages that name the folder.
            mapping, found = _parse(files[name], folder / name)
        problems += found
        if mapping and mapping.active:
            mappings.append(replace(mapping, file=str(folder / name)))
    return in_order(mappings)


def in_order(mappings: Iterable[MappingSpec]) -> list[MappingSpec]:
    """One that grows to take any document comes last, so that new kinds can go before it."""
    return sorted(mappings, key=lambda m: m.matches_all and m.new_fields == "add")


@lru_cache(maxsize=4096)
def parse_file(name: str, text: str) -> tuple[MappingSpec | None, list[Problem]]:
    """Cached, since most files are the same in every version. The result must not be changed."""
    return _parse(text, PurePath(name))


def _parse(text: str, file: PurePath) -> tuple[MappingSpec | None, list[Problem]]:
    problems: list[Problem] = []
    try:
        data = parse_json(text, str(file))
    except UsageError as error:
        return None, [Problem("", "", str(error))]
    if mapping := parse_mapping(data, file.stem, str(file), problems):
        return mapping, problems
    # It is switched off, so its mistakes do not count.
    mapping = parse_mapping({**data, "meta": None}, file.stem, str(file), problems)
    return mapping and replace(mapping, active=False), []


def read_mappings(path: Path | None, limits: Limits, problems: list[Problem]) -> list[MappingSpec]:
    """Parse the active mappings at `path`, adding any mistakes to `problems`."""
    if path is None:
        return []
    return parse_files(read_files(path, limits), path if path.is_dir() else path.parent, problems)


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
    spec = partial(json_table.spec, naming=naming)
    json_spec = spec(lambda scope: scope.element)
    complete = [replace(m, roots=[spec(reshaping(m.shape))]) if m.shape else m for m in mappings]
    if unmatched == "jsonb" and not any(mapping.matches_all for mapping in mappings):
        complete.append(MappingSpec(JSON_MAPPING, "", lambda _: True, [json_spec], {}, True))
    _check_overlaps(complete, problems)
    problems += [
        Problem(mapping.file, f"tables[{table.name}]", problem)
        for mapping in complete
        for table in mapping.tables
        for name in dict.fromkeys((*table.name, *table.written, *table.primary_key))
        if name and (problem := name_problem(name))
    ]
    problems += _keys_without_database(complete) if naming.has_database else ()
    if any(problem.fatal for problem in problems):
        raise MappingError(problems)
    return MappingSet(complete, json_spec, unmatched, problems, naming=naming)


def _keys_without_database(mappings: Sequence[MappingSpec]) -> list[Problem]:
    message = (
        "Documents of two databases that have one id would share a row. Add the column "
        f'"{SOURCE_DB}": "$._source_db" to the key.'
    )
    return [
        Problem(mapping.file, f"tables[{root.name}].primary_key", message, fatal=False)
        for mapping in mappings
        for root in mapping.roots
        if root.lacks_database_in_key
    ]


def _check_overlaps(mappings: Sequence[MappingSpec], problems: list[Problem]) -> None:
    """Report mappings that can never match, and tables that two mappings fill."""
    claimed: dict[TableName, MappingSpec] = {}
    catch_all = None
    for mapping in mappings:
        if catch_all:
            message = f"It is never used: {catch_all.file} comes first and takes every document."
            problems.append(Problem(mapping.file, "source.match", message, fatal=False))
        elif mapping.matches_all:
            catch_all = mapping
        for table in mapping.tables:
            first = claimed.setdefault(table.name, mapping)
            if first is mapping or None not in (first.shape, mapping.shape):
                continue
            if mapping.shape is None and first.shape is None:
                message = (
                    f"{first.file} fills this table too. Match a list of values in one mapping."
                )
            else:
                message = (
                    'That is also the name of the JSON table. Set "table" in the configuration.'
                )
            file = mapping.file or first.file
            problems.append(
                Problem(file, f"tables[{table.name}]", f"The table is claimed twice. {message}")
            )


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
