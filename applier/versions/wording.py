"""Says what a change of mappings is, and what follows from it that a user may not expect."""

from collections.abc import Iterator, Sequence
from typing import Any

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.leftovers.exclusion import text_of
from applier.mapping.spec import MappingSpec
from applier.mapping.values.paths import Steps
from applier.versions.compare import definition

_UNMATCHED = {"jsonb": "kept as JSON", "skip": "skipped", "strict": "failed"}


def in_words(old: MappingSet | None, new: MappingSet) -> list[str]:
    """What changed, as phrases."""
    if old is None:
        names = ", ".join(mapping.name for mapping in new.own)
        excluded = (phrase for mapping in new.own for phrase in _exclusions((), mapping))
        return [f"first version, with {names or 'no mappings'}", *excluded]
    before, after = ({mapping.name: mapping for mapping in each.own} for each in (old, new))
    phrases = [f"added the mapping {name}" for name in after if name not in before]
    phrases += [f"removed the mapping {name}" for name in before if name not in after]
    for name, mapping in after.items():
        if name not in before:
            phrases += _exclusions((), mapping)
        elif definition(before[name]) != definition(mapping):
            phrases += [*_changes(before[name], mapping)] or [f"changed the mapping {name}"]
    if old.unmatched != new.unmatched:
        phrases.append(f"unmatched documents are now {_UNMATCHED[new.unmatched]}")
    if old.kinds != new.kinds:
        only, skip = ", ".join(new.kinds.only) or "every kind", ", ".join(new.kinds.skip)
        phrases.append(f"now copies {only}" + f", but not {skip}" * bool(skip))
    if old.json_table != new.json_table:
        phrases.append(f"the JSON table is now {new.json_table}")
    if old.inference != new.inference:
        phrases.append(
            f"new kinds of document {'get' if new.inference else 'no longer get'} tables"
        )
    return phrases


def _changes(old: MappingSpec, new: MappingSpec) -> Iterator[str]:
    if old.rule != new.rule:
        yield f"changed which documents {new.name} takes"
    if old.new_fields != new.new_fields:
        yield f'{new.name} now has "new_fields": "{new.new_fields}"'
    yield from _exclusions(old.exclude, new)
    before, after = _tables([old]), _tables([new])
    yield from (f"added the table {name}" for name in after if name not in before)
    yield from (f"removed the table {name}" for name in before if name not in after)
    for name in (name for name in after if name in before):
        was, now = before[name]["columns"], after[name]["columns"]
        yield from (f"added {name}.{column}" for column in now if column not in was)
        yield from (f"removed {name}.{column}" for column in was if column not in now)
        yield from (f"changed {name}.{c}" for c in now if c in was and was[c] != now[c])
        for key in dict.fromkeys([*before[name], *after[name]]):
            if key != "columns" and before[name].get(key) != after[name].get(key):
                yield f"changed the {key} of {name}"


def _exclusions(before: Sequence[Steps], mapping: MappingSpec) -> Iterator[str]:
    """Each path is named, since removing a column or changing its path excludes one too."""
    if added := [text_of(keys) for keys in mapping.exclude if keys not in before]:
        yield f"{mapping.name} leaves out {', '.join(dict.fromkeys(added))}"
    if ended := [text_of(keys) for keys in before if keys not in mapping.exclude]:
        yield f"{mapping.name} no longer leaves out {', '.join(dict.fromkeys(ended))}"


def _tables(mappings: Sequence[MappingSpec]) -> dict[str, Any]:
    """Each table as its file has it, by name."""
    return {t["name"]: t for m in mappings if not m.shape for t in m.source["tables"]}


def consequences(old: MappingSet | None, new: MappingSet, *, has_tables: bool) -> Iterator[str]:
    """Warnings. `old` is None if an earlier release ran the job, with mappings that are not known."""
    if old is None:
        yield (
            "it last ran with other mappings, which were not stored. If a key has changed, run "
            "`rowcast verify --repair` after the backfill. Tables that only those filled stay as "
            "they are."
        )
        return
    names, rules = {m.name for m in new.own}, [mapping.rule for mapping in new.own]
    removed = [m for m in old.own if m.name not in names and m.rule not in rules]
    subject = f"the documents of {', '.join(m.name for m in removed)} now match no mapping"
    if removed and new.unmatched == "jsonb":
        fate = f"copied into {new.json_table}" if has_tables else "sent"
        yield (
            f"{subject}, so they are {fate} whole. To leave them out, set "
            'output.schema_mappings.default_mode to "skip".'
        )
    roots = [root for mapping in removed for root in mapping.roots if root.on_delete == "delete"]
    if has_tables and roots and new.unmatched != "strict":
        tables = ", ".join(str(root.name) for root in roots)
        yield f"{subject}, so their rows leave {tables}. Put the mapping back to have them again."
    yield from _rows_that_stay(old, new)


def _rows_that_stay(old: MappingSet, new: MappingSet) -> Iterator[str]:
    """A table that keeps history on purpose also keeps what the old mapping wrote."""
    before, after = _tables(old.own), _tables(new.own)
    for name, spec in new.tables.items():
        was, now = before.get(str(name)), after.get(str(name))
        if not (was and now):
            continue
        keys = [
            [(c, t["columns"].get(c)) for c in s.primary_key]
            for t, s in ((was, old.tables[name]), (now, spec))
        ]
        if keys[0] != keys[1] and (
            spec.merge or (spec.upserted and old.tables[name].on_delete != "delete")
        ):
            cause = "replace_strategy" if spec.merge else "on_delete"
            yield f"the key of {name} changed, and its {cause} keeps the rows under the old key."
        if spec.keep_existing and was["columns"] != now["columns"]:
            yield f'{name} has "on_conflict": "ignore", so the rows that it has do not change.'
