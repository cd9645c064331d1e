"""Says what a change of mappings is, for `mappings log`."""

from collections.abc import Iterator, Sequence
from typing import Any

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.leftovers.exclusion import text_of
from applier.mapping.spec import MappingSpec
from applier.mapping.values.paths import Steps
from applier.versions.compare import definition, tables_as_written

_UNMATCHED = {"jsonb": "kept as JSON", "skip": "skipped", "strict": "failed"}


def in_words(old: MappingSet | None, new: MappingSet) -> list[str]:
    """What changed, as phrases."""
    if old is None:
        names = ", ".join(mapping.name for mapping in new.own)
        phrases = [f"first version, with {names or 'no mappings'}"]
        for mapping in new.own:
            phrases += _exclusion_changes((), mapping)
        return phrases
    return [*_changed_mappings(old, new), *_changed_rules(old, new)]


def _changed_mappings(old: MappingSet, new: MappingSet) -> Iterator[str]:
    before = {mapping.name: mapping for mapping in old.own}
    after = {mapping.name: mapping for mapping in new.own}
    yield from (f"added the mapping {name}" for name in after if name not in before)
    yield from (f"removed the mapping {name}" for name in before if name not in after)
    for name, mapping in after.items():
        if name not in before:
            yield from _exclusion_changes((), mapping)
        elif definition(before[name]) != definition(mapping):
            details = list(_mapping_changes(before[name], mapping))
            yield from details or [f"changed the mapping {name}"]


def _changed_rules(old: MappingSet, new: MappingSet) -> Iterator[str]:
    if old.unmatched != new.unmatched:
        yield f"unmatched documents are now {_UNMATCHED[new.unmatched]}"
    if old.kinds != new.kinds:
        only = ", ".join(new.kinds.only) or "every kind"
        skipped = ", ".join(new.kinds.skip)
        if skipped:
            yield f"now copies {only}, but not {skipped}"
        else:
            yield f"now copies {only}"
    if old.json_table != new.json_table:
        yield f"the JSON table is now {new.json_table}"
    if old.inference != new.inference:
        if new.inference:
            yield "new kinds of document get tables"
        else:
            yield "new kinds of document no longer get tables"


def _mapping_changes(old: MappingSpec, new: MappingSpec) -> Iterator[str]:
    if old.rule != new.rule:
        yield f"changed which documents {new.name} takes"
    if old.new_fields != new.new_fields:
        yield f'{new.name} now has "new_fields": "{new.new_fields}"'
    yield from _exclusion_changes(old.exclude, new)
    before = _tables_by_name(old)
    after = _tables_by_name(new)
    yield from (f"added the table {name}" for name in after if name not in before)
    yield from (f"removed the table {name}" for name in before if name not in after)
    for name in after:
        if name in before:
            yield from _table_changes(name, before[name], after[name])


def _table_changes(table: str, old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    before = old["columns"]
    after = new["columns"]
    yield from (f"added {table}.{column}" for column in after if column not in before)
    yield from (f"removed {table}.{column}" for column in before if column not in after)
    for column in after:
        if column in before and before[column] != after[column]:
            yield f"changed {table}.{column}"
    for key in old | new:
        if key != "columns" and old.get(key) != new.get(key):
            yield f"changed the {key} of {table}"


def _exclusion_changes(before: Sequence[Steps], mapping: MappingSpec) -> Iterator[str]:
    """Each path is named, since removing a column or changing its path excludes one too."""
    added = [keys for keys in mapping.exclude if keys not in before]
    if added:
        yield f"{mapping.name} leaves out {_listed(added)}"
    ended = [keys for keys in before if keys not in mapping.exclude]
    if ended:
        yield f"{mapping.name} no longer leaves out {_listed(ended)}"


def _listed(excluded: Sequence[Steps]) -> str:
    distinct = dict.fromkeys(text_of(keys) for keys in excluded)
    return ", ".join(distinct)


def _tables_by_name(mapping: MappingSpec) -> dict[str, dict[str, Any]]:
    return {table["name"]: table for table in tables_as_written(mapping)}
