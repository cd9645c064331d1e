"""Works out which documents a change of mappings can affect."""

from collections.abc import Collection, Sequence
from typing import Any

from applier.mapping.files.mapping_set import JSON_MAPPING, MappingSet
from applier.mapping.files.read_match import conditions
from applier.mapping.spec import MappingSpec
from applier.mapping.values.json_values import as_text, to_json


def unaffected(old: MappingSet, new: MappingSet, rewritten: Collection[str]) -> set[str | None]:
    """The names of the `old` mappings whose documents surely get the same rows from the `new`.

    None stands for the documents that were skipped.
    """
    names: set[str | None] = set()
    if old.kinds != new.kinds:
        return names
    skips_as_before = new.unmatched == "skip" or (new.kinds and old.unmatched != "skip")
    if skips_as_before and _rules(new.mappings) <= _rules(old.mappings):
        names.add(None)
    before = {mapping.name: place for place, mapping in enumerate(old.mappings)}
    for place, mapping in enumerate(new.mappings):
        if (old_place := before.get(mapping.name)) is None:
            continue
        # A document goes to the first mapping that matches, so a new one in front may take it.
        rivals = [other for other in new.mappings[:place] if not disjoint(other, mapping)]
        if (
            definition(mapping) == definition(old.mappings[old_place])
            and _rules(rivals) <= _rules(old.mappings[:old_place])
            and not any(str(table.name) in rewritten for table in mapping.tables)
        ):
            names.add(mapping.name)
    if new.inference and (old.inference and old.inference.kind_by) != new.inference.kind_by:
        # Those that had no mapping may be of a kind that now gets one.
        names -= {None, JSON_MAPPING}
    return names


def definition(mapping: MappingSpec) -> str:
    """Text that is equal for two mappings that make the same rows."""
    removed = mapping.exclude if mapping.keeps_leftovers else ()
    return to_json([mapping.source, removed, [(str(t.name), t.written) for t in mapping.roots]])


def _rules(mappings: Sequence[MappingSpec]) -> set[str]:
    return {to_json(mapping.rule) for mapping in mappings}


def disjoint(one: MappingSpec, other: MappingSpec) -> bool:
    """True if no document can match both. False if that cannot be told."""
    return any(_contradict(a, b) for a in conditions(one.rule) for b in conditions(other.rule))


def _contradict(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    same_subject = any(
        ours.get(key) and ours.get(key) == theirs.get(key) for key in ("field", "expression")
    )
    if same_subject and not _texts(ours["value"]) & _texts(theirs["value"]):
        return True
    if not (ours.get("id_prefix") and theirs.get("id_prefix")):
        return False
    pairs = ((a, b) for a in _texts(ours["id_prefix"]) for b in _texts(theirs["id_prefix"]))
    return not any(a.startswith(b) or b.startswith(a) for a, b in pairs)


def _texts(values: Any) -> set[str]:
    return {as_text(value) for value in (values if isinstance(values, list) else [values])}
