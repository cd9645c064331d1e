"""Infers mappings from sample documents: new ones, and new fields for those that exist."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from applier.mapping.files.inferred_fields import removed_fields, without_removed
from applier.mapping.files.loading import in_order, parse_file
from applier.mapping.infer.additions import Additions
from applier.mapping.infer.capacity import TargetCapacity
from applier.mapping.infer.file_edits import with_additions
from applier.mapping.infer.growth import grow
from applier.mapping.infer.new_mappings import new_kinds, new_mappings
from applier.mapping.leftovers.search import leftovers_of
from applier.mapping.spec import Inference, MappingError, MappingSpec
from applier.mapping.values.scope import Document
from applier.schema.tables import TableName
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
    own_tables: list[TableName] = []
    for mapping in mappings:
        own_tables += [table.name for table in mapping.tables]
    capacity = TargetCapacity(row_limit, {}, own_tables, lambda _schema: taken_tables)
    by_mapping = _by_mapping(documents, mappings)
    unmatched = by_mapping.pop(None, [])

    inferred = {}
    for matched, its_documents in by_mapping.items():
        if matched and matched.roots and matched.active:
            additions = grow(matched, leftovers_of(matched, its_documents), capacity)
            text = with_additions(existing[matched.file], additions)
            inferred[matched.file] = Inferred(text, additions, len(its_documents))
    # The second round is for the documents that the first one's field or prefix left out.
    for is_sample in (True, False):
        kinds = new_kinds(unmatched, mappings, inference, is_sample=is_sample)
        designed = new_mappings(kinds, mappings, {*existing, *inferred}, inference, capacity)
        for file, new in designed.items():
            text = with_additions(None, new.additions)
            inferred[file] = Inferred(text, new.additions, len(new.kind.documents))
            mappings.append(_parsed(file, text, ()))
        unmatched = _by_mapping(unmatched, mappings).get(None, [])
    return inferred


def _by_mapping(
    documents: Sequence[Document], mappings: Sequence[MappingSpec]
) -> dict[MappingSpec | None, list[Document]]:
    """Those that match none are under None.

    A mapping that is switched off matches too, so that its documents do not get a new one.
    """
    ordered = in_order(mappings)
    by_mapping = defaultdict(list)
    for document in documents:
        matched = next((mapping for mapping in ordered if mapping.matches(document)), None)
        by_mapping[matched].append(document)
    return by_mapping


def _parsed(name: str, text: str, seen: Collection[str]) -> MappingSpec:
    mapping, problems = parse_file(name, text)
    if mapping is None or any(problem.fatal for problem in problems):
        raise MappingError(problems)
    return without_removed(mapping, removed_fields(mapping, seen))
