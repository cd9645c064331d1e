"""Infers mappings from sample documents: new ones, and new fields for those that exist."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from applier.mapping.files.read_mapping import parse_mapping
from applier.mapping.infer.file_edits import render, with_growth
from applier.mapping.infer.growth import Grower, Growth
from applier.mapping.infer.kinds import Kind, find_kinds
from applier.mapping.infer.names import choose_names, plural, snake
from applier.mapping.spec import MappingError, MappingSpec, Problem
from applier.mapping.values.scope import Document
from outbox.common.json_files import parse_json


@dataclass
class Inferred:
    """A new or extended mapping file: its text, what was added, and from how many documents."""

    text: str
    growth: Growth
    is_new: bool
    documents: int


def infer_mappings(
    documents: Sequence[Document],
    existing: Mapping[str, str],
    seen: Mapping[str, Collection[str]],
    taken_tables: Iterable[str],
    source_name: str,
) -> dict[str, Inferred]:
    """Extend the mappings that match the documents, and create mappings for the other documents.

    The result, `existing` and `seen` are keyed by file name. `existing` holds each file's text.
    `seen` holds the fields that earlier runs considered for it, which are not added again.
    """
    mappings = {name: _parsed(text, name) for name, text in sorted(existing.items())}
    tables = {*taken_tables, *(str(table.name) for m in mappings.values() for table in m.tables)}
    matched: dict[str | None, list[Document]] = defaultdict(list)
    for document in documents:
        matched[next((name for name, m in mappings.items() if m.matches(document)), None)].append(
            document
        )

    unmatched = matched.pop(None, [])
    kinds = find_kinds(unmatched) if unmatched else []
    # A mapping that matches every document is safe only if it is the only one.
    if unmatched and not kinds and not existing:
        kinds = [Kind(source_name, {}, unmatched)]
    stems = choose_names(
        {kind.name: kind.name for kind in kinds}, (name.rpartition(".")[0] for name in existing)
    )
    nouns = {kind.name: (plural if kind.rule else str)(snake(stems[kind.name])) for kind in kinds}
    roots = choose_names(nouns, tables)
    tables.update(roots.values())
    texts = dict(existing)
    for kind in kinds:
        name = f"{stems[kind.name]}.json"
        root = {
            "name": roots[kind.name],
            "primary_key": "doc_id",
            "columns": {"doc_id": "$._id", "rev": "$._rev"},
        }
        texts[name] = (
            render({**({"source": {"match": kind.rule}} if kind.rule else {}), "tables": [root]})
            + "\n"
        )
        mappings[name], matched[name] = _parsed(texts[name], name), kind.documents

    inferred = {}
    for name, mapping in mappings.items():
        if matched[name] and mapping.roots and not _is_inactive(texts[name]):
            growth = Grower(mapping, seen.get(name, ()) if name in existing else (), tables).grow(
                matched[name]
            )
            inferred[name] = Inferred(
                with_growth(texts[name], growth), growth, name not in existing, len(matched[name])
            )
    return inferred


def _is_inactive(text: str) -> bool:
    meta = parse_json(text, "").get("meta")
    return isinstance(meta, dict) and meta.get("active") is False


def _parsed(text: str, name: str) -> MappingSpec:
    """Parse a mapping even if it is inactive, so that its documents do not get a new one."""
    problems: list[Problem] = []
    data = parse_json(text, name)
    mapping = parse_mapping(
        {**data, "meta": None} if isinstance(data, dict) else data, name, name, problems
    )
    if mapping is None or (any(problem.fatal for problem in problems) and not _is_inactive(text)):
        raise MappingError(problems)
    return mapping
