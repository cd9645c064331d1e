"""Finds the renames that mapping files ask for, and shows earlier mappings under later names."""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import msgspec

from applier.mapping.files.loading import parse_file, valid_mappings
from applier.mapping.files.section import as_list
from applier.mapping.infer.additions import Additions, JsonObject
from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.json_values import to_json
from applier.schema.alterations import (
    Alterations,
    Rename,
    backwards,
    column_after,
    table_after,
)
from outbox.mappings import StoredVersion

Files = Mapping[str, str]


def alterations_of(version: StoredVersion) -> Alterations:
    return msgspec.convert(version.alterations, Alterations)


def renames_in(versions: Iterable[StoredVersion]) -> list[Rename]:
    renames = []
    for version in versions:
        if version.alterations:
            renames += alterations_of(version).renames
    return renames


# What new files ask for


def renames_for(files: Files, stored: Sequence[StoredVersion]) -> list[Rename]:
    """From the job's current names to those of the files.

    A `was` counts while the job has the former name and not the new one, and only once.
    Files that still have a name from before a rename get it back.
    """
    history = renames_in(stored)
    if not stored or not (history or any('"was"' in text for text in files.values())):
        return []
    current = _active_tables(stored[-1].files)
    wanted = _active_tables(files)

    former_names = {}
    for name, table in wanted.items():
        is_due = table.was and name not in _later_tables(history, table.was)
        former_names[name] = [str(table.was)] if is_due else []
        former_names[name] += [each for each in _later_tables(history, name) if each not in wanted]
    renames = _possible_renames(former_names, set(current), table=None)

    for name, table in wanted.items():
        before = current.get(table_after(backwards(renames), name))
        if before:
            renames += _column_renames(table, before, history)
    return renames


def _column_renames(table: TableSpec, before: TableSpec, history: Sequence[Rename]) -> list[Rename]:
    former_names = {}
    for name in table.written:
        was = table.columns_were.get(name)
        is_due = was and name not in _later_columns(history, str(before.name), was)
        former_names[name] = [str(was)] if is_due else []
        later = _later_columns(history, str(before.name), name)
        former_names[name] += [each for each in later if each not in table.written]
    return _possible_renames(former_names, set(before.written), table=str(table.name))


def _possible_renames(
    former_names: Mapping[str, Sequence[str]], in_use: set[str], table: str | None
) -> list[Rename]:
    """One rename may free the name that another needs, so it goes on until none is left."""
    renames: list[Rename] = []
    # A name is handed on only once.
    movable = set(in_use)
    while True:
        found = [
            Rename(old, new, table)
            for new, candidates in former_names.items()
            for old in candidates
            if old in movable and new not in in_use
        ]
        if not found:
            return renames
        rename = found[0]
        renames.append(rename)
        movable.remove(rename.old)
        in_use = in_use - {rename.old} | {rename.new}


def _later_tables(history: Sequence[Rename], name: str) -> list[str]:
    """What each table that was once renamed from this name is called now, the latest first."""
    found: list[str] = []
    for position, rename in enumerate(history):
        if rename.table is None and rename.old == name:
            found.insert(0, table_after(history[position:], name))
    return found


def _later_columns(history: Sequence[Rename], table: str, name: str) -> list[str]:
    """The same for the columns of the table that has that name now."""
    found: list[str] = []
    for position, rename in enumerate(history):
        since = history[position:]
        if rename.table and rename.old == name and table_after(since, rename.table) == table:
            found.insert(0, column_after(since, rename.table, name))
    return found


def _active_tables(files: Files) -> dict[str, TableSpec]:
    tables: dict[str, TableSpec] = {}
    for mapping in valid_mappings(files):
        if mapping.active:
            tables |= {str(table.name): table for table in mapping.tables}
    return tables


# Earlier mappings, under later names


def renamed_files(files: Files, renames: Sequence[Rename]) -> Files:
    """A file that changes loses its comments."""
    if not renames:
        return files
    renamed = dict(files)
    for name, text in files.items():
        mapping = parse_file(name, text).mapping
        if mapping and mapping.roots:
            tables = _renamed_tables(mapping.source["tables"], renames)
            if tables != mapping.source["tables"]:
                data = mapping.source | {"tables": tables, "meta": {"active": mapping.active}}
                renamed[name] = to_json(data)
    return renamed


def renamed_additions(additions: Additions, renames: Sequence[Rename]) -> Additions:
    if not renames:
        return additions
    if additions.mapping:
        tables = _renamed_tables(additions.mapping["tables"], renames)
        return Additions(mapping=additions.mapping | {"tables": tables})
    columns = {}
    for table, added in additions.columns.items():
        columns[table_after(renames, table)] = {
            column_after(renames, table, name): column for name, column in added.items()
        }
    widened = [
        (table_after(renames, table), column_after(renames, table, name))
        for table, name in additions.widened
    ]
    return Additions(
        columns=columns, tables=_renamed_tables(additions.tables, renames), widened=widened
    )


def _renamed_tables(tables: list[JsonObject], renames: Sequence[Rename]) -> list[JsonObject]:
    tables = deepcopy(tables)
    for rename in renames:
        for table in tables:
            if rename.table is None:
                _replace_names(table, ("name", "parent"), rename)
            elif table["name"] == rename.table:
                _rename_own_column(table, rename)
            elif table.get("parent") == rename.table:
                _replace_names(table["foreign_key"], ("references",), rename)
    return tables


def _rename_own_column(table: JsonObject, rename: Rename) -> None:
    table["columns"] = {
        rename.new if name == rename.old else name: column
        for name, column in table["columns"].items()
    }
    _replace_names(table, ("primary_key", "deleted_at_column"), rename)
    _replace_names(table.get("foreign_key") or {}, ("column",), rename)


def _replace_names(section: dict[str, Any], keys: Sequence[str], rename: Rename) -> None:
    """Each of those keys holds a name, or a list of names."""
    for key in keys:
        if rename.old not in as_list(section.get(key)):
            continue
        if isinstance(section[key], list):
            section[key] = [rename.new if name == rename.old else name for name in section[key]]
        else:
            section[key] = rename.new


class LedgerNames:
    """The ledger goes on calling a table or a column by its first name, so a rename costs nothing."""

    def __init__(self, renames: Sequence[Rename] = ()) -> None:
        """The renames are all that the job has had."""
        self._tables: dict[str, str] = {}
        # By the ledger's name of the table.
        self._columns: dict[str, dict[str, str]] = {}
        for number, rename in enumerate(renames, 1):
            names = self._tables
            if rename.table is not None:
                names = self._columns.setdefault(self._tables.get(rename.table, rename.table), {})
            names[rename.new] = names.get(rename.old, rename.old)
            # Whatever gets the freed name later is something else.
            names[rename.old] = f"{rename.old}@{number}"

    def given_to(self, mapping: MappingSpec) -> MappingSpec:
        if not (self._tables or self._columns):
            return mapping
        return mapping.with_tables(self._named)

    def _named(self, table: TableSpec) -> TableSpec:
        name = self._tables.get(str(table.name), str(table.name))
        return replace(table, first_name=name, first_column_names=self._columns.get(name, {}))
