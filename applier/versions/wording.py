"""Says what a change of mappings is, and what follows from it that a user may not expect."""

from collections.abc import Iterator, Sequence
from typing import Any

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.leftovers.exclusion import text_of
from applier.mapping.spec import MappingSpec, TableSpec
from applier.mapping.values.paths import Steps
from applier.versions.compare import definition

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
    before = _tables_as_written([old])
    after = _tables_as_written([new])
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


def _tables_as_written(mappings: Sequence[MappingSpec]) -> dict[str, dict[str, Any]]:
    """Each table as its file has it, by name."""
    tables = {}
    for mapping in mappings:
        if not mapping.shape:
            for table in mapping.source["tables"]:
                tables[table["name"]] = table
    return tables


def consequences(old: MappingSet | None, new: MappingSet, *, has_tables: bool) -> Iterator[str]:
    """Warnings. `old` is None if an earlier release ran the job, with mappings that are not known."""
    if old is None:
        yield (
            "it last ran with other mappings, which were not stored. If a key has changed, run "
            "`rowcast verify --repair` after the backfill. Tables that only those filled stay as "
            "they are."
        )
        return
    yield from _documents_without_mapping(old, new, has_tables=has_tables)
    yield from _rows_that_stay(old, new)


def _documents_without_mapping(
    old: MappingSet, new: MappingSet, *, has_tables: bool
) -> Iterator[str]:
    names = {mapping.name for mapping in new.own}
    rules = [mapping.rule for mapping in new.own]
    removed = [m for m in old.own if m.name not in names and m.rule not in rules]
    subject = f"the documents of {', '.join(m.name for m in removed)} now match no mapping"
    if removed and new.unmatched == "jsonb":
        fate = f"copied into {new.json_table}" if has_tables else "sent"
        yield (
            f"{subject}, so they are {fate} whole. To leave them out, set "
            'output.schema_mappings.default_mode to "skip".'
        )
    emptied: list[str] = []
    for mapping in removed:
        emptied += [str(root.name) for root in mapping.roots if root.on_delete == "delete"]
    if has_tables and emptied and new.unmatched != "strict":
        tables = ", ".join(emptied)
        yield f"{subject}, so their rows leave {tables}. Put the mapping back to have them again."


def _rows_that_stay(old: MappingSet, new: MappingSet) -> Iterator[str]:
    """A table that keeps old rows on purpose also keeps what the old mapping wrote."""
    before = _tables_as_written(old.own)
    after = _tables_as_written(new.own)
    for name, table in new.tables.items():
        if str(name) not in before or str(name) not in after:
            continue
        old_table = old.tables[name]
        old_columns = before[str(name)]["columns"]
        new_columns = after[str(name)]["columns"]
        key_changed = _key_as_written(old_table, old_columns) != _key_as_written(table, new_columns)
        keeps_rows = table.merge or (table.upserted and old_table.on_delete != "delete")
        if key_changed and keeps_rows:
            cause = "replace_strategy" if table.merge else "on_delete"
            yield f"the key of {name} changed, and its {cause} keeps the rows under the old key."
        if table.keep_existing and old_columns != new_columns:
            yield f'{name} has "on_conflict": "ignore", so the rows that it has do not change.'


def _key_as_written(table: TableSpec, columns: dict[str, Any]) -> list[tuple[str, Any]]:
    """The name of each column of the key, and how the file defines it."""
    return [(name, columns.get(name)) for name in table.primary_key]
