"""Works out which documents a change of mappings can affect."""

from collections.abc import Collection, Sequence
from itertools import product
from typing import Any

from applier.mapping.files.mapping_set import JSON_MAPPING, MappingSet
from applier.mapping.files.read_match import conditions
from applier.mapping.spec import MappingSpec
from applier.mapping.values.json_values import as_text, to_json


def unaffected(old: MappingSet, new: MappingSet, rewritten: Collection[str]) -> set[str | None]:
    """The names of the `old` mappings whose documents surely get the same rows from the `new`.

    None stands for the documents that were skipped.
    """
    if old.kinds != new.kinds:
        return set()
    names: set[str | None] = set()
    if _skipped_stay_skipped(old, new):
        names.add(None)
    old_positions = {mapping.name: position for position, mapping in enumerate(old.mappings)}
    for position, mapping in enumerate(new.mappings):
        old_position = old_positions.get(mapping.name)
        if old_position is None:
            continue
        has_new_rival = _has_new_rival(
            mapping, new.mappings[:position], old.mappings[:old_position]
        )
        has_changed = definition(mapping) != definition(old.mappings[old_position])
        is_rewritten = any(str(table.name) in rewritten for table in mapping.tables)
        if not (has_new_rival or has_changed or is_rewritten):
            names.add(mapping.name)
    if _infers_other_kinds(old, new):
        # Those that had no mapping may be of a kind that now gets one.
        names -= {None, JSON_MAPPING}
    return names


def keeps_its_documents(mapping: MappingSpec, old: MappingSet, new: MappingSet) -> bool:
    """Whether the documents of one of the `old` mappings surely stay in its parent tables."""
    if old.kinds != new.kinds:
        return False
    in_front_before = old.mappings[: old.mappings.index(mapping)]
    roots = {root.name for root in mapping.roots}
    for position, successor in enumerate(new.mappings):
        if successor.rule == mapping.rule and roots <= {root.name for root in successor.roots}:
            return not _has_new_rival(successor, new.mappings[:position], in_front_before)
    return False


def _has_new_rival(
    mapping: MappingSpec, in_front: Sequence[MappingSpec], in_front_before: Sequence[MappingSpec]
) -> bool:
    """A document goes to the first mapping that matches, so a new one in front may take it."""
    rivals = [other for other in in_front if not disjoint(other, mapping)]
    return not _rules(rivals) <= _rules(in_front_before)


def _skipped_stay_skipped(old: MappingSet, new: MappingSet) -> bool:
    # If unmatched documents were not skipped, any that were are of a kind that is not copied.
    skips_as_before = new.unmatched == "skip" or (bool(new.kinds) and old.unmatched != "skip")
    return skips_as_before and _rules(new.mappings) <= _rules(old.mappings)


def _infers_other_kinds(old: MappingSet, new: MappingSet) -> bool:
    if not new.inference:
        return False
    return not old.inference or old.inference.kind_by != new.inference.kind_by


def definition(mapping: MappingSpec) -> str:
    """Text that is equal for two mappings that make the same rows."""
    excluded = mapping.exclude if mapping.keeps_leftovers else ()
    root_columns = [(str(root.name), root.written) for root in mapping.roots]
    converting = []
    for table in mapping.tables:
        converting += [name for name, column in table.columns.items() if column.converts]
    source = dict(mapping.source or {}, tables=tables_as_written(mapping))
    return to_json([source, excluded, root_columns, converting])


def tables_as_written(mapping: MappingSpec) -> list[dict[str, Any]]:
    """As its file has them, but with no `was`, and with every column as an object."""
    if mapping.shape is not None:
        return []
    tables = []
    for given in mapping.source["tables"]:
        table = _without_was(given)
        table["columns"] = {
            name: {"path": column} if isinstance(column, str) else _without_was(column)
            for name, column in given["columns"].items()
        }
        if table.get("parent"):
            table["foreign_key"] = _without_was(table["foreign_key"])
        tables.append(table)
    return tables


def columns_as_written(mappings: MappingSet) -> dict[str, dict[str, Any]]:
    """By the table's name."""
    columns = {}
    for mapping in mappings.own:
        for table in tables_as_written(mapping):
            columns[table["name"]] = table["columns"]
    return columns


def _without_was(section: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in section.items() if key != "was"}


def _rules(mappings: Sequence[MappingSpec]) -> set[str]:
    return {to_json(mapping.rule) for mapping in mappings}


def disjoint(one: MappingSpec, other: MappingSpec) -> bool:
    """True if no document can match both. False if that cannot be told."""
    for ours, theirs in product(conditions(one.rule), conditions(other.rule)):
        if _values_contradict(ours, theirs) or _prefixes_contradict(ours, theirs):
            return True
    return False


def _values_contradict(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    """Whether two conditions want different values of one field or expression."""
    for subject in ("field", "expression"):
        if ours.get(subject) and ours[subject] == theirs.get(subject):
            return _texts(ours["value"]).isdisjoint(_texts(theirs["value"]))
    return False


def _prefixes_contradict(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    """Whether no id can start as both conditions want."""
    if not (ours.get("id_prefix") and theirs.get("id_prefix")):
        return False
    pairs = product(_texts(ours["id_prefix"]), _texts(theirs["id_prefix"]))
    return not any(a.startswith(b) or b.startswith(a) for a, b in pairs)


def _texts(given: Any) -> set[str]:
    """A condition gives one value, or a list of them."""
    if isinstance(given, list):
        return {as_text(value) for value in given}
    return {as_text(given)}
