"""Infers mappings from sample documents: new ones, and new fields for those that exist."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from applier.mapping.files.mapping_set import in_order, parse_file
from applier.mapping.files.offered_fields import removed_fields, without_removed
from applier.mapping.infer.additions import Additions
from applier.mapping.infer.file_edits import with_additions
from applier.mapping.infer.growth import grow
from applier.mapping.infer.new_mappings import new_groups, new_mappings
from applier.mapping.infer.room import Room
from applier.mapping.leftovers.search import leftovers_of
from applier.mapping.spec import Inference, MappingError, MappingSpec
from applier.mapping.values.scope import Document
from applier.schema.types import NARROWEST_ROWS, RowLimit


@dataclass
class Inferred:
    """A new or extended mapping file: its text, what was added, and from how many documents."""

    text: str
    additions: Additions
    documents: int


def infer_mappings(
    documents: Sequence[Document],
    existing: Mapping[str, str],
    seen: Mapping[str, Collection[str]],
    taken_tables: Iterable[str],
    inference: Inference,
    row_limit: RowLimit = NARROWEST_ROWS,
) -> dict[str, Inferred]:
    """Extend the mappings that match the documents, and create mappings for the other documents.

    The result, `existing` and `seen` are keyed by file name. `existing` holds each file's text.
    `seen` holds the fields that earlier runs gave it, which are not added again.
    """
    mappings = [_parsed(name, existing[name], seen.get(name, ())) for name in sorted(existing)]
    own_tables = [table.name for mapping in mappings for table in mapping.tables]
    room = Room(row_limit, {}, own_tables, lambda _: taken_tables)
    matched = _by_mapping(documents, mappings)
    unmatched = matched.pop(None, [])

    inferred = {}
    for mapping, found in matched.items():
        if mapping and mapping.roots and mapping.active:
            additions = grow(mapping, leftovers_of(mapping, found), room)
            text = with_additions(existing[mapping.file], additions)
            inferred[mapping.file] = Inferred(text, additions, len(found))
    # The second round is for the documents that the first one's field or prefix left out.
    for is_sample in (True, False):
        groups = new_groups(unmatched, mappings, inference, is_sample=is_sample)
        new = new_mappings(groups, mappings, {*existing, *inferred}, inference, room)
        for name, (additions, group) in new.items():
            inferred[name] = Inferred(
                with_additions(None, additions), additions, len(group.documents)
            )
            mappings.append(_parsed(name, inferred[name].text, ()))
        unmatched = _by_mapping(unmatched, mappings).get(None, [])
    return inferred


def _by_mapping(
    documents: Sequence[Document], mappings: Sequence[MappingSpec]
) -> dict[MappingSpec | None, list[Document]]:
    """A mapping that is switched off matches too, so that its documents do not get a new one."""
    matched, ordered = defaultdict(list), in_order(mappings)
    for document in documents:
        matched[next((m for m in ordered if m.matches(document)), None)].append(document)
    return matched


def _parsed(name: str, text: str, seen: Collection[str]) -> MappingSpec:
    mapping, problems = parse_file(name, text)
    if mapping is None or any(problem.fatal for problem in problems):
        raise MappingError(problems)
    return without_removed(mapping, removed_fields(mapping, seen))
