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


def read_offered(mappings: Path) -> dict[str, list[str]]:
    """The paths by file name, for a folder or for the one that a mapping file is in."""
    file = offered_file(mappings)
    found = read_json(file) if file.exists() else {}
    if not isinstance(found, dict) or not all(
        isinstance(paths, list) and all(isinstance(path, str) for path in paths)
        for paths in found.values()
    ):
        raise UsageError(
            f"{file} must hold a list of paths for each file. Restore it, or delete it."
        )
    return found


def offered_file(mappings: Path) -> Path:
    is_file = mappings.suffix.lower() == ".json" and not mappings.is_dir()
    return (mappings.parent if is_file else mappings) / INFERRED_FILE


def fields_of(mapping: MappingSpec) -> set[str]:
    """The paths that its columns and child tables take."""
    layout = Layout(replace(mapping, implied=()))
    places = (place for place in layout.root.family() if place.taken or place.elements)
    return {path_text(place.steps) for place in places} - {"$._id", "$._rev"}


def removed_fields(mapping: MappingSpec, offered: Iterable[str]) -> list[str]:
    paths = []
    for text in offered:
        with suppress(UsageError):
            paths.append(compile_path(text))
    return sorted({path.text for path in unread(mapping, paths)})


def without_removed(mapping: MappingSpec, removed: Collection[str]) -> MappingSpec:
    keys = tuple(keys_of(compile_path(text)) for text in removed)
    return replace(mapping, exclude=mapping.exclude + keys) if keys else mapping
