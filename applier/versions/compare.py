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
        # A document goes to the first mapping that matches, so a new one in front may take it.
        rivals = [other for other in new.mappings[:position] if not disjoint(other, mapping)]
        has_new_rival = not _rules(rivals) <= _rules(old.mappings[:old_position])
        has_changed = definition(mapping) != definition(old.mappings[old_position])
        is_rewritten = any(str(table.name) in rewritten for table in mapping.tables)
        if not (has_new_rival or has_changed or is_rewritten):
            names.add(mapping.name)
    if _infers_other_kinds(old, new):
        # Those that had no mapping may be of a kind that now gets one.
        names -= {None, JSON_MAPPING}
    return names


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
    return to_json([mapping.source, excluded, root_columns])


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
