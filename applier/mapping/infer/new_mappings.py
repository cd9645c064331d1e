"""Designs whole mappings, for documents of kinds that have none."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from applier.mapping.files.choice import plain
from applier.mapping.files.mapping_set import SOURCE_DB
from applier.mapping.files.read_mapping import parse_mapping
from applier.mapping.infer.additions import Additions, one_or_list
from applier.mapping.infer.growth import grow
from applier.mapping.infer.kind_search import find_kinds, further_kinds, given_kinds
from applier.mapping.infer.names import TABLE_BYTES, choose_names
from applier.mapping.infer.room import MAX_KINDS, Room
from applier.mapping.leftovers.exclusion import text_of
from applier.mapping.leftovers.search import leftovers_of
from applier.mapping.spec import Inference, MappingSpec
from applier.mapping.values.scope import Document

_FIRST_COLUMNS = {"doc_id": "$._id", "rev": "$._rev", "_synced_at": {"transform": "now()"}}


class Group(NamedTuple):
    """Documents that are to have a mapping. With no `rule`, it takes every document."""

    name: str
    table: str
    rule: dict[str, Any] | None
    documents: Sequence[Document]

    def inherited_exclusions(self, mappings: Sequence[MappingSpec]) -> list[str]:
        """Those of a mapping that takes every document, or whose kind differs only in form or spelling."""
        kin = (m for m in mappings if m.matches_all or _kind(m.rule) == _kind(self.rule or {}))
        return sorted({text_of(keys) for mapping in kin for keys in mapping.exclude})


def _kind(rule: dict[str, Any]) -> str:
    first = (rule.get("all") or [rule])[0]
    return plain(str(sorted(first.items())))


def new_groups(
    documents: Sequence[Document],
    mappings: Sequence[MappingSpec],
    inference: Inference,
    *,
    is_sample: bool,
) -> list[Group]:
    """The kinds among documents that none of the `mappings` is for.

    Only a sample may reveal a new way to tell kinds apart.
    """
    if inference.kind_by:
        kinds = given_kinds(documents, inference.kind_by)
    elif not (kinds := find_kinds(documents) if is_sample else []) and mappings:
        kinds = further_kinds(documents, mappings)
    if documents and not (kinds or mappings or inference.kind_by):
        return [Group(inference.name, inference.name, None, documents)]
    kinds.sort(key=lambda kind: -len(kind.documents))
    return [Group(kind.name, kind.table, kind.rule, kind.documents) for kind in kinds]


def new_mappings(
    groups: Sequence[Group],
    mappings: Sequence[MappingSpec],
    files: Collection[str],
    inference: Inference,
    room: Room,
) -> dict[str, tuple[Additions, Group]]:
    """A mapping for each group that there is room for, by a file name that is not in `files`."""
    chosen = dict(enumerate(groups[: max(0, min(MAX_KINDS - len(files), room.tables_left))]))
    stems = choose_names(
        {number: [group.name] for number, group in chosen.items()},
        (name.rpartition(".")[0] for name in files),
        TABLE_BYTES,
    )
    tables = room.name_tables({number: [group.table] for number, group in chosen.items()})
    return {
        f"{stems[number]}.json": (_design(group, tables[number], mappings, inference, room), group)
        for number, group in sorted(chosen.items(), key=lambda pair: stems[pair[0]])
    }


def _design(
    group: Group, table: str, mappings: Sequence[MappingSpec], inference: Inference, room: Room
) -> Additions:
    """Start from a table with only the id and the revision, and let it grow."""
    columns, excluded = dict(_FIRST_COLUMNS), group.inherited_exclusions(mappings)
    key = ["doc_id"]
    if group.documents[0].source_db is not None:
        columns, key = {SOURCE_DB: "$._source_db", **columns}, [SOURCE_DB, "doc_id"]
    data: dict[str, Any] = {
        **({"source": {"match": group.rule}} if group.rule else {}),
        "new_fields": "add",
        **({"exclude": excluded} if excluded else {}),
        **({"max_depth": inference.max_depth} if inference.max_depth else {}),
        "tables": [{"name": table, "primary_key": one_or_list(key), "columns": columns}],
    }
    seed = parse_mapping(data, group.name, "", [])
    assert seed
    # The kind's own field gets a column too.
    seed = replace(seed, implied=())
    grown = grow(seed, leftovers_of(seed, group.documents), room)
    columns |= grown.columns.get(table, {})
    columns["_synced_at"] = columns.pop("_synced_at")
    data["tables"] += grown.tables
    return Additions(data)
