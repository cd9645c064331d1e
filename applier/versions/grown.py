"""What appliers have added to a job's mappings, and how that joins files that do not have it."""

from collections.abc import Collection, Mapping, Sequence

import msgspec

from applier.mapping.files.loading import valid_mappings
from applier.mapping.infer.additions import Additions, JsonObject, path_of
from applier.mapping.infer.file_edits import with_additions
from applier.mapping.leftovers.exclusion import is_excluded
from applier.mapping.leftovers.layout import Layout
from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.paths import compile_path, path_text
from applier.schema.types import BIGINT
from applier.versions.renames import renamed_additions, renamed_files, renames_for, renames_in
from outbox.common.errors import UsageError
from outbox.common.json_files import parse_json
from outbox.mappings import StoredVersion

Files = Mapping[str, str]


class Growth(msgspec.Struct, frozen=True):
    """How a version that an applier made differs from the one before. It is stored as JSON."""

    # By file name.
    additions: dict[str, Additions]
    # The mappings whose documents must all be fetched again.
    refetch: list[str]
    # And those where that goes only for documents that have unmapped values.
    takes_in: list[str]


def growth_of(version: StoredVersion | None) -> Growth | None:
    """None unless an applier made the version."""
    if version is None or not version.growth:
        return None
    return msgspec.json.decode(version.growth, type=Growth)


def with_growth(
    files: Files, offered_fields: Mapping[str, Collection[str]], stored: Sequence[StoredVersion]
) -> dict[str, str]:
    """A user's files, with the additions of the current version that they lack.

    What `offered_fields` shows to have been in a file before, the user has removed.
    """
    merged = dict(files)
    if not any(version.growth for version in stored):
        return merged
    to_these_names = renames_for(files, stored)
    current_files = renamed_files(stored[-1].files, to_these_names)
    current_tables = _tables_by_name(valid_mappings(current_files))
    for position, version in enumerate(stored):
        growth = growth_of(version)
        if growth is None:
            continue
        renames = renames_in(stored[position:]) + to_these_names
        for file, added in growth.additions.items():
            if added.mapping and file in offered_fields:
                continue
            in_use = _still_in(current_tables, renamed_additions(added, renames))
            home = _file_with_tables(in_use, merged, default=file)
            lacking = applicable(in_use, home, merged, offered_fields.get(home, ()))
            if lacking:
                merged[home] = with_additions(merged.get(home), lacking)
    return merged


def after_renames(
    paths: Mapping[str, list[str]], files: Files, stored: Sequence[StoredVersion]
) -> dict[str, list[str]]:
    """Paths by file name, where a file that has a former one's table also gets that one's paths."""
    followed = dict(paths)
    former_files = {
        name: text for name, text in _former_files(files, stored).items() if name in paths
    }
    former_mappings = valid_mappings(former_files)
    if not former_mappings:
        return followed
    for mapping in valid_mappings(files):
        for former in former_mappings:
            if mapping.shares_a_root_with(former):
                followed[mapping.file] = [*followed.get(mapping.file, ()), *paths[former.file]]
    return followed


def removed_mappings(files: Files, stored: Sequence[StoredVersion]) -> list[MappingSpec]:
    """Those for a kind, which the job once had in a file that is not among these."""
    former_mappings = valid_mappings(_former_files(files, stored))
    return [mapping for mapping in former_mappings if not mapping.matches_all]


def _former_files(files: Files, stored: Sequence[StoredVersion]) -> Files:
    """The last text of each file that the job once had, and that is not among these."""
    former = {}
    for version in stored:
        for name, text in version.files.items():
            if name not in files:
                former[name] = text
    return former


def was_offered(files: Files, stored: Sequence[StoredVersion]) -> bool:
    """Whether the job has come from these files to its current version by growth alone."""
    for version in reversed(stored):
        if files in (version.files, version.offered):
            return True
        if not version.growth:
            break
    return False


def same_json(ours: Files, theirs: Files) -> bool:
    """Whether the files differ at most in their comments and layout."""
    if ours.keys() != theirs.keys():
        return False
    try:
        for name in ours:
            if ours[name] == theirs[name]:
                continue
            # Unlike `==`, `repr` tells the order of keys, and 1 from 1.0 and from true.
            if repr(parse_json(ours[name], name)) != repr(parse_json(theirs[name], name)):
                return False
    except UsageError:
        return False
    return True


def applicable(
    additions: Additions, file: str, files: Files, removed: Collection[str] = ()
) -> Additions:
    """Those that one of these files has neither got, nor excluded, nor a clash with."""
    mappings = valid_mappings(files)
    taken_tables = set(_tables_by_name(mappings))
    if additions.mapping:
        rule = additions.mapping.get("source", {}).get("match", {})
        is_new = file not in files and all(mapping.rule != rule for mapping in mappings)
        if is_new and taken_tables.isdisjoint(additions.table_names):
            return additions
        return Additions()

    mapping = next((m for m in mappings if m.file == file and m.roots), None)
    if mapping is None:
        return Additions()
    existing = _ExistingMapping(mapping, removed)

    def can_add_table(table: JsonObject) -> bool:
        if table["name"] in taken_tables:
            return False
        has_new_parent = table["parent"] in additions.table_names
        return has_new_parent or existing.lacks_child(table)

    return additions.only(can_add_table, existing.lacks_column, existing.can_widen)


class _ExistingMapping:
    """Tells which additions a mapping has a use for. `removed` are paths that its user took out."""

    def __init__(self, mapping: MappingSpec, removed: Collection[str]) -> None:
        self._excluded = mapping.exclude
        self._removed = removed
        self._layout = Layout(mapping)
        self._tables = _tables_by_name([mapping])

    def lacks_child(self, child: JsonObject) -> bool:
        """Whether nothing reads the child's array, and its parent has the key that it refers to."""
        if not self._lacks_path(child["parent"], child["source_array"]):
            return False
        references = child["foreign_key"]["references"]
        key = tuple(references) if isinstance(references, list) else (references,)
        return self._tables[child["parent"]].primary_key == key

    def lacks_column(self, table: str, name: str, column: JsonObject | str) -> bool:
        return self._lacks_path(table, path_of(column)) and name not in self._tables[table].written

    def can_widen(self, table: str, name: str) -> bool:
        if table not in self._tables:
            return False
        column = self._tables[table].columns.get(name)
        if column is None or column.chain:
            return False
        column_type = column.type or BIGINT
        return column_type.family in ("integer", "decimal")

    def _lacks_path(self, table: str, path: str) -> bool:
        """Whether the value at a path from the table's element is neither read nor left out."""
        if table not in self._tables:
            return False
        element = self._layout.element_of.get(self._tables[table])
        if element is None:
            return False
        steps = (*element.steps, *compile_path(path).leading_keys)
        if is_excluded(steps, self._excluded) or path_text(steps) in self._removed:
            return False
        if steps == element.steps:
            return not (element.taken or element.fields)
        return not self._layout.reads(steps)


def _still_in(tables: Mapping[str, TableSpec], additions: Additions) -> Additions:
    """What a user has removed once stays removed, from whichever folder the files come next."""
    if additions.mapping:
        root_table = additions.table_names[0]
        return additions if root_table in tables else Additions()

    def has_column(table: str, name: str) -> bool:
        return table in tables and name in tables[table].columns

    return additions.only(
        table=lambda table: table["name"] in tables,
        column=lambda table, name, _column: has_column(table, name),
        widening=has_column,
    )


def _file_with_tables(additions: Additions, files: Files, default: str) -> str:
    """The file that now has the tables that were added to, in case the user renamed it."""
    tables = set(additions.columns)
    tables.update(child["parent"] for child in additions.tables)
    tables.update(table for table, _column in additions.widened)
    for mapping in valid_mappings(files):
        if any(str(table.name) in tables for table in mapping.tables):
            return mapping.file
    return default


def _tables_by_name(mappings: Sequence[MappingSpec]) -> dict[str, TableSpec]:
    tables = {}
    for mapping in mappings:
        for table in mapping.tables:
            tables[str(table.name)] = table
    return tables
