"""`.inferred.json`: the fields that Rowcast has written into each mapping file of a folder.

A field that it lists and that the file no longer reads was removed by the user, and stays out.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from applier.mapping.leftovers.exclusion import keys_of, unread
from applier.mapping.leftovers.layout import Layout
from applier.mapping.spec import MappingSpec
from applier.mapping.values.paths import compile_path, path_text
from outbox.common.errors import UsageError
from outbox.common.json_files import read_json

INFERRED_FILE = ".inferred.json"
# The key in that file that lists the jobs which it was written for.
INFERRED_FOR = "(jobs)"
# The keys that list the types which Rowcast chose, and the files for which that list is complete.
CHOSEN_TYPES = "(types)"
TYPES_KNOWN = "(files with types)"


def read_inferred_fields(mappings: Path) -> dict[str, list[str]]:
    """The paths by file name, for a folder or for the one that a mapping file is in."""
    file = inferred_fields_file(mappings)
    if not file.exists():
        return {}
    found = read_json(file)
    if not isinstance(found, dict) or not all(map(_is_list_of_text, found.values())):
        raise UsageError(
            f"{file} must hold a list of paths for each file. Restore it, or delete it."
        )
    return found


def _is_list_of_text(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def inferred_fields_file(mappings: Path) -> Path:
    if mappings.suffix.lower() == ".json" and not mappings.is_dir():
        return mappings.parent / INFERRED_FILE
    return mappings / INFERRED_FILE


def fields_of(mapping: MappingSpec) -> set[str]:
    """The paths that its columns and child tables take."""
    layout = Layout(replace(mapping, implied=()))
    places = (place for place in layout.root.with_descendants() if place.taken or place.elements)
    return {path_text(place.steps) for place in places} - {"$._id", "$._rev"}


def types_of(mapping: MappingSpec) -> set[str]:
    """The types that its columns declare, as `CHOSEN_TYPES` lists them."""
    types = set()
    for table in mapping.tables:
        for name, column in table.columns.items():
            if column.type and column.type.sql and not column.chain:
                types.add(chosen_type(str(table.name), name, column.type.sql))
    return types


def chosen_type(table: str, column: str, type_name: str) -> str:
    return f"{table}.{column} {type_name}"


def removed_fields(mapping: MappingSpec, inferred: Iterable[str]) -> list[str]:
    """Those of the `inferred` paths that the mapping does not read."""
    paths = []
    for text in inferred:
        with suppress(UsageError):
            paths.append(compile_path(text))
    return sorted({path.text for path in unread(mapping, paths)})


def without_removed(mapping: MappingSpec, removed: Collection[str]) -> MappingSpec:
    """The mapping, with the `removed` paths among those that it excludes."""
    if not removed:
        return mapping
    keys = tuple(keys_of(compile_path(text)) for text in removed)
    return replace(mapping, exclude=mapping.exclude + keys)
