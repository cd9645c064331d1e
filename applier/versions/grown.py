"""What appliers have added to a job's mappings, and how that joins files that do not have it."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import msgspec

from applier.mapping.files.mapping_set import parse_file
from applier.mapping.infer.additions import Additions, JsonObject, path_of
from applier.mapping.infer.file_edits import with_additions
from applier.mapping.leftovers.exclusion import is_excluded
from applier.mapping.leftovers.layout import Layout
from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.paths import compile_path, path_text
from applier.schema.types import BIGINT
from outbox.common.errors import UsageError
from outbox.common.json_files import parse_json
from outbox.mappings import StoredVersion

Files = Mapping[str, str]


class Growth(msgspec.Struct, frozen=True):
    """How a version that an applier made differs from the one before."""

    # By file name.
    additions: dict[str, Additions]
    # The mappings whose documents must all be fetched again.
    refetch: list[str]
    # And those where that goes only for documents that have unmapped values.
    takes_in: list[str]


def growth_of(version: StoredVersion | None) -> Growth | None:
    text = version and version.growth
    return msgspec.json.decode(text, type=Growth) if text else None


def with_growth(
    files: Files, offered_fields: Mapping[str, Collection[str]], stored: Sequence[StoredVersion]
) -> dict[str, str]:
    """A user's files, with the additions of the current version that they lack.

    What `offered_fields` shows to have been in a file before, the user has removed.
    """
    merged = dict(files)
    current = {
        str(t.name): t for m in _mappings(stored[-1].files if stored else {}) for t in m.tables
    }
    for growth in filter(None, map(growth_of, stored)):
        for file, added in growth.additions.items():
            if added.mapping and file in offered_fields:
                continue
            in_use = _still_in(current, added)
            home = _home(in_use, file, merged)
            if additions := applicable(in_use, home, merged, offered_fields.get(home, ())):
                merged[home] = with_additions(merged.get(home), additions)
    return merged


def after_renames(
    paths: Mapping[str, list[str]], files: Files, stored: Sequence[StoredVersion]
) -> dict[str, list[str]]:
    """Paths by file name, where a file that has a former one's table also gets that one's paths."""
    followed = dict(paths)
    former = {n: t for v in stored for n, t in v.files.items() if n in paths and n not in files}
    tables = {m.file: {t.name for t in m.roots} for m in _mappings(former)}
    for mapping in _mappings(files) if tables else ():
        for name in (n for n in tables if tables[n] & {t.name for t in mapping.roots}):
            followed[mapping.file] = [*followed.get(mapping.file, ()), *paths[name]]
    return followed


def removed_mappings(files: Files, stored: Sequence[StoredVersion]) -> list[MappingSpec]:
    """Those for a kind, which the job once had in a file that is not among these."""
    former = {n: text for v in stored for n, text in v.files.items() if n not in files}
    return [mapping for mapping in _mappings(former) if not mapping.matches_all]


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
    with suppress(UsageError):
        return ours.keys() == theirs.keys() and all(
            ours[name] == theirs[name]
            or repr(parse_json(ours[name], name)) == repr(parse_json(theirs[name], name))
            for name in ours
        )
    return False


def applicable(
    additions: Additions, file: str, files: Files, removed: Collection[str] = ()
) -> Additions:
    """Those that one of these files has neither got, nor excluded, nor a clash with."""
    mappings = _mappings(files)
    taken = {str(table.name) for mapping in mappings for table in mapping.tables}
    if additions.mapping:
        rule = additions.mapping.get("source", {}).get("match", {})
        is_new = file not in files and all(mapping.rule != rule for mapping in mappings)
        return additions if is_new and not taken & set(additions.table_names) else Additions()
    mapping = next((m for m in mappings if m.file == file and m.roots), None)
    if mapping is None:
        return Additions()
    layout, tables = Layout(mapping), {str(table.name): table for table in mapping.tables}

    def is_wanted(table: str, path: str) -> bool:
        if not (element := table in tables and layout.element_of.get(tables[table])):
            return False
        steps = (*element.steps, *compile_path(path).leading_keys)
        left_out = is_excluded(steps, mapping.exclude) or path_text(steps) in removed
        is_read = element.taken or element.fields if steps == element.steps else layout.reads(steps)
        return not (left_out or is_read)

    def table_fits(table: JsonObject) -> bool:
        parent, references = table["parent"], table["foreign_key"]["references"]
        if table["name"] in taken or parent in additions.table_names:
            return table["name"] not in taken
        key = tuple(references) if isinstance(references, list) else (references,)
        return is_wanted(parent, table["source_array"]) and tables[parent].primary_key == key

    def is_narrow(table: str, name: str) -> bool:
        column = tables[table].columns.get(name) if table in tables else None
        kind = column and not column.chain and (column.type or BIGINT).family
        return kind in ("integer", "decimal")

    return additions.only(
        table_fits,
        lambda table, name, entry: (
            is_wanted(table, path_of(entry)) and name not in tables[table].written
        ),
        is_narrow,
    )


def _still_in(current: Mapping[str, TableSpec], additions: Additions) -> Additions:
    """What a user has removed once stays removed, from whichever folder the files come next."""
    if additions.mapping:
        return additions if additions.table_names[0] in current else Additions()

    def has_column(table: str, name: str, _: object = None) -> bool:
        return table in current and name in current[table].columns

    return additions.only(lambda table: table["name"] in current, has_column, has_column)


def _home(additions: Additions, file: str, files: Files) -> str:
    """The file that has the tables now, in case the user renamed it."""
    tables = {*additions.columns, *(table["parent"] for table in additions.tables)}
    tables |= {table for table, _ in additions.widened}
    holders = (m.file for m in _mappings(files) if tables & {str(t.name) for t in m.tables})
    return next(holders, file)


def _mappings(files: Files) -> list[MappingSpec]:
    """Those that have no mistakes, switched off or not."""
    parsed = (parse_file(name, text) for name, text in files.items())
    return [m for m, problems in parsed if m and not any(problem.fatal for problem in problems)]
