"""Designs whole mappings, for documents of kinds that have none."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from applier.mapping.files.choice import comparable_name
from applier.mapping.files.mapping_set import SOURCE_DB
from applier.mapping.files.read_mapping import parse_mapping
from applier.mapping.infer.additions import Additions, JsonObject, file_stem, one_or_list
from applier.mapping.infer.capacity import MAX_KINDS, TargetCapacity
from applier.mapping.infer.growth import grow
from applier.mapping.infer.kinds import find_kinds, further_kinds, given_kinds
from applier.mapping.infer.names import TABLE_BYTES, choose_names
from applier.mapping.leftovers.exclusion import text_of
from applier.mapping.leftovers.search import leftovers_of
from applier.mapping.spec import Inference, MappingSpec
from applier.mapping.values.scope import Document

_FIRST_COLUMNS = {"doc_id": "$._id", "rev": "$._rev", "_synced_at": {"transform": "now()"}}


class NewKind(NamedTuple):
    """Documents that are to have a mapping. With no `rule`, it takes every document."""

    name: str
    table: str
    rule: dict[str, Any] | None
    documents: Sequence[Document]


class NewMapping(NamedTuple):
    additions: Additions
    kind: NewKind

    def spec(self, file: str) -> MappingSpec:
        mapping = parse_mapping(self.additions.mapping, file_stem(file), file, [])
        assert mapping
        return mapping


def new_kinds(
    documents: Sequence[Document],
    mappings: Sequence[MappingSpec],
    inference: Inference,
    *,
    is_sample: bool,
) -> list[NewKind]:
    """The kinds among documents that none of the `mappings` is for, the largest first.

    Only a sample may reveal a new way to tell kinds apart.
    """
    if inference.kind_by:
        kinds = given_kinds(documents, inference.kind_by)
    else:
        kinds = find_kinds(documents) if is_sample else []
        if not kinds and mappings:
            kinds = further_kinds(documents, mappings)
        elif not kinds and documents:
            # Nothing tells the documents apart, so one table takes them all.
            return [NewKind(inference.name, inference.name, None, documents)]
    kinds.sort(key=lambda kind: -len(kind.documents))
    return [NewKind(kind.name, kind.table, kind.rule, kind.documents) for kind in kinds]


def new_mappings(
    kinds: Sequence[NewKind],
    mappings: Sequence[MappingSpec],
    files: Collection[str],
    inference: Inference,
    capacity: TargetCapacity,
) -> dict[str, NewMapping]:
    """A mapping for each kind that there is room for, by a file name that is not in `files`."""
    most_kinds = max(0, min(MAX_KINDS - len(files), capacity.tables_left))
    chosen = kinds[:most_kinds]
    stems = choose_names(
        {index: [kind.name] for index, kind in enumerate(chosen)},
        taken=[file_stem(file) for file in files],
        most_bytes=TABLE_BYTES,
    )
    tables = capacity.name_tables({index: [kind.table] for index, kind in enumerate(chosen)})
    designed = {}
    for index in sorted(stems, key=lambda index: stems[index]):
        kind = chosen[index]
        mapping = _design(kind, tables[index], mappings, inference, capacity)
        designed[f"{stems[index]}.json"] = NewMapping(Additions(mapping), kind)
    return designed


def _design(
    kind: NewKind,
    table: str,
    mappings: Sequence[MappingSpec],
    inference: Inference,
    capacity: TargetCapacity,
) -> JsonObject:
    """Start from a table with only the id and the revision, and let it grow."""
    mapping: JsonObject = {}
    if kind.rule:
        mapping["source"] = {"match": kind.rule}
    mapping["new_fields"] = "add"
    excluded = _inherited_exclusions(kind, mappings)
    if excluded:
        mapping["exclude"] = excluded
    if inference.max_depth:
        mapping["max_depth"] = inference.max_depth
    root = _seed_table(table, many_databases=kind.documents[0].source_db is not None)
    mapping["tables"] = [root]

    seed = parse_mapping(mapping, kind.name, "", [])
    assert seed
    # The kind's own field gets a column too.
    seed = replace(seed, implied=())
    grown = grow(seed, leftovers_of(seed, kind.documents), capacity)

    columns = root["columns"]
    columns.update(grown.columns.get(table, {}))
    # This moves it to the end.
    columns["_synced_at"] = columns.pop("_synced_at")
    mapping["tables"] += grown.tables
    return mapping


def _seed_table(name: str, *, many_databases: bool) -> JsonObject:
    key = ["doc_id"]
    columns = dict(_FIRST_COLUMNS)
    if many_databases:
        key = [SOURCE_DB, *key]
        columns = {SOURCE_DB: "$._source_db", **columns}
    return {"name": name, "primary_key": one_or_list(key), "columns": columns}


def _inherited_exclusions(kind: NewKind, mappings: Sequence[MappingSpec]) -> list[str]:
    """Those of a mapping that takes every document, or whose kind differs only in form or spelling."""
    excluded: set[str] = set()
    for mapping in mappings:
        if mapping.matches_all or _main_condition(mapping.rule) == _main_condition(kind.rule or {}):
            excluded.update(text_of(keys) for keys in mapping.exclude)
    return sorted(excluded)


def _main_condition(rule: dict[str, Any]) -> str:
    """A rule's first condition, as text without case or punctuation."""
    first = rule["all"][0] if rule.get("all") else rule
    return comparable_name(str(sorted(first.items())))
