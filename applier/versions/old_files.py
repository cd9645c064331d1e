"""Keeps a node that starts with old files from ending what a newer push has excluded."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import NamedTuple

from applier.mapping.files.loading import valid_mappings
from applier.mapping.infer.file_edits import render
from applier.mapping.leftovers.exclusion import is_excluded, text_of
from applier.mapping.leftovers.layout import Layout
from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.paths import Steps
from applier.versions.content import Content
from applier.versions.grown import same_json
from applier.versions.renames import renames_for
from outbox.mappings import StoredVersion

Files = Mapping[str, str]


class WithExclusions(NamedTuple):
    files: Files
    # The paths that were added, for a message.
    kept: list[str]


def with_current_exclusions(
    offered: Content, on_disk: Files, stored: Sequence[StoredVersion]
) -> WithExclusions:
    """Those of the files that were pushed before get all that the current version excludes."""
    files = dict(offered.files)
    kept: list[str] = []
    pushed_sets = [version.offered or version.files for version in stored]
    pushed_sets += [version.files for version in stored]
    current = Content.of(stored[-1]).renamed(renames_for(files, stored))
    mappings = offered.specs([])
    for newer in current.specs([]):
        if not newer.exclude:
            continue
        older = next((mapping for mapping in mappings if mapping.stands_for(newer)), None)
        if older:
            lacking = [keys for keys in newer.exclude if not is_excluded(keys, older.exclude)]
            if lacking and _was_pushed(older.file_name, on_disk, pushed_sets):
                files[older.file_name] = _text_excluding(older, lacking)
                kept += map(text_of, lacking)
            continue
        is_switched_off = any(mapping.stands_for(newer) for mapping in valid_mappings(files))
        if not is_switched_off and any(same_json(on_disk, pushed) for pushed in pushed_sets):
            # With no mapping, its documents would be copied whole.
            files[newer.file_name] = _text_excluding(newer, newer.exclude)
            kept += map(text_of, newer.exclude)
    return WithExclusions(files, sorted(set(kept)))


def _was_pushed(name: str, on_disk: Files, pushed_sets: Sequence[Files]) -> bool:
    if name not in on_disk:
        return False
    texts = {pushed[name] for pushed in pushed_sets if name in pushed}
    return any(same_json({name: on_disk[name]}, {name: text}) for text in texts)


def _text_excluding(mapping: MappingSpec, excluded: Sequence[Steps]) -> str:
    """Its columns for those paths go too, or they would be made again."""
    data = deepcopy(mapping.source)
    data["exclude"] = sorted({*(data.get("exclude") or ()), *map(text_of, excluded)})
    if mapping.shape is None:
        layout = Layout(mapping)
        tables = {table["name"]: table for table in data["tables"]}
        for (table, column), nodes in layout.taken_by.items():
            reads_only_those = nodes and all(is_excluded(node.steps, excluded) for node in nodes)
            if reads_only_those and _can_do_without(table, column):
                del tables[str(table.name)]["columns"][column]
    return render(data, spread=True) + "\n"


def _can_do_without(table: TableSpec, column: str) -> bool:
    is_referenced = any(column in child.references for child in table.children)
    return not (column in table.primary_key or is_referenced)
