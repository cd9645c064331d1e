"""Works out what the documents of one batch call for: new mappings, and additions to others."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import OWN_TABLES
from applier.mapping.files.mapping_set import JSON_MAPPING
from applier.mapping.infer.additions import Additions
from applier.mapping.infer.capacity import TargetCapacity
from applier.mapping.infer.growth import grow
from applier.mapping.infer.new_mappings import NewKind, new_kinds, new_mappings
from applier.mapping.leftovers.search import Leftover, Reason
from applier.mapping.rows.mapper import Mapped
from applier.mapping.spec import Inference, MappingSpec
from applier.mapping.values.json_values import to_json
from applier.mapping.values.paths import path_text
from applier.schema_changes.growth.path_ids import PathIds
from applier.schema_changes.growth.refusals import Cause, FieldCause, KindCause, RecentRefusals
from applier.target import Target
from applier.versions.rules import Rules
from outbox.unmapped import UnmappedPath


@dataclass(frozen=True)
class WantedAdditions:
    """The additions to one mapping file, the documents that wait for them, and what they are for."""

    additions: Additions
    documents: list[Mapped]
    causes: set[Cause]


class BatchSurvey:
    """One look at a batch. Every leftover that it wants no column for then has its final reason."""

    def __init__(
        self,
        target: Target,
        bound: BoundMappings,
        path_ids: PathIds,
        refusals: RecentRefusals,
        taken_names: Collection[str],
        unwanted: dict[str, MappingSpec],
    ) -> None:
        """`taken_names` are those that an earlier try at creating a table found in use.

        It adds to `unwanted` each mapping that it would have written into a file that was deleted.
        """
        self._unwanted = unwanted
        self._deleted_files = Rules.of(bound.versions.stored[-1]).deleted_files
        self._target = target
        self._versions = bound.versions
        self._mappings = bound.mappings
        self._path_ids = path_ids
        self._refusals = refusals
        self._taken_names = taken_names
        own_tables = [*bound.versions.table_specs, bound.mappings.json_table]
        own_tables += [table.name for table in OWN_TABLES]
        self._capacity = TargetCapacity(
            target.engine.dialect.row_limit, bound.catalog, own_tables, self._names_in_use
        )
        # By the name of the mapping file.
        self.wanted: dict[str, WantedAdditions] = {}
        # The documents whose new kind gets no mapping, by their sequence id.
        self.without_kind: dict[int, UnmappedPath] = {}

    def run(self, documents: Sequence[Mapped]) -> None:
        """Fill `wanted` and `without_kind`."""
        self._add_mappings([mapped for mapped in documents if mapped.document])
        for mapping, members in self._by_growing_mapping(documents).items():
            self._add_fields(mapping, members)

    # New kinds of document

    def _add_mappings(self, candidates: Sequence[Mapped]) -> None:
        inference = self._mappings.inference
        if not candidates or not inference:
            return
        by_document = {id(mapped.document): mapped for mapped in candidates}

        def members(kind: NewKind) -> list[Mapped]:
            return [by_document[id(document)] for document in kind.documents]

        kinds = self._new_kinds(candidates, inference)
        allowed = [kind for kind in kinds if not self._refusals.is_refused(_kind_cause(kind))]
        designed = new_mappings(
            allowed, self._mappings.own, self._versions.file_names, inference, self._capacity
        )
        for file, new in designed.items():
            if file in self._deleted_files:
                self._unwanted[file] = new.spec(file)
                kinds.remove(new.kind)
                continue
            causes: set[Cause] = {_kind_cause(new.kind)}
            self.wanted[file] = WantedAdditions(new.additions, members(new.kind), causes)
        for kind in kinds:
            self._note_without_kind(kind, members(kind))

    def _new_kinds(self, candidates: Sequence[Mapped], inference: Inference) -> list[NewKind]:
        # A kind whose mapping was removed or switched off is not a new one.
        known = self._versions.every_mapping
        rules = [mapping.matches for mapping in known if not mapping.matches_all]
        rules += [
            self._unwanted[file].matches for file in self._unwanted.keys() & self._deleted_files
        ]
        documents = []
        for mapped in candidates:
            document = mapped.document
            if document and not any(matches(document) for matches in rules):
                documents.append(document)
        return new_kinds(documents, known, inference, is_sample=not known)

    def _note_without_kind(self, kind: NewKind, members: Sequence[Mapped]) -> None:
        """How its documents are counted, if they come to be written with no mapping of their own."""
        reason = Reason.NO_ROOM
        if self._refusals.is_refused(_kind_cause(kind)):
            reason = Reason.REFUSED
        is_kept = self._mappings.unmatched == "jsonb"
        whole_document = UnmappedPath(JSON_MAPPING, "$", is_kept, reason)
        for mapped in members:
            # In a mapping that takes every document, its leftovers are counted instead.
            if not mapped.leftovers:
                self.without_kind[mapped.change.sequence_id] = whole_document

    # New fields

    def _by_growing_mapping(self, documents: Sequence[Mapped]) -> dict[MappingSpec, list[Mapped]]:
        """Without the documents that are about to move to a new mapping."""
        moving: set[int] = set()
        for wanted in self.wanted.values():
            moving.update(mapped.change.sequence_id for mapped in wanted.documents)
        by_mapping: dict[MappingSpec, list[Mapped]] = defaultdict(list)
        for mapped in documents:
            if not mapped.mapping or mapped.change.sequence_id in moving:
                continue
            if mapped.mapping.spec.new_fields == "add":
                by_mapping[mapped.mapping.spec].append(mapped)
        return by_mapping

    def _add_fields(self, mapping: MappingSpec, documents: Sequence[Mapped]) -> None:
        leftovers = self._leftovers_to_place(mapping, documents)
        declined = self._path_ids.declined(mapping.name) if leftovers else set()
        key_counts = self._path_ids.key_counts[mapping.name]
        additions = grow(mapping, leftovers, self._capacity, declined, key_counts)
        if not additions:
            return
        waiting = [mapped for mapped in documents if any(map(_is_pending, _growable(mapped)))]
        causes: set[Cause] = {
            _field_cause(mapping, leftover) for leftover in leftovers if _is_pending(leftover)
        }
        self.wanted[mapping.file_name] = WantedAdditions(additions, waiting, causes)

    def _leftovers_to_place(
        self, mapping: MappingSpec, documents: Sequence[Mapped]
    ) -> list[Leftover]:
        """Those whose column was lately refused are left out, and get that as their reason."""
        refusals = self._refusals
        any_refused = bool(refusals)
        leftovers = []
        for mapped in documents:
            for leftover in _growable(mapped):
                if any_refused and refusals.is_refused(_field_cause(mapping, leftover)):
                    leftover.reason = Reason.REFUSED
                else:
                    leftovers.append(leftover)
        return leftovers

    def _names_in_use(self, schema: str | None) -> list[str]:
        engine = self._target.engine
        with engine.transaction():
            return [*engine.inspector.names_in_use(schema), *self._taken_names]


def _kind_cause(kind: NewKind) -> KindCause:
    return KindCause(to_json(kind.rule))


def _field_cause(mapping: MappingSpec, leftover: Leftover) -> FieldCause:
    return FieldCause(mapping.name, path_text(leftover.steps))


def _growable(mapped: Mapped) -> Iterator[Leftover]:
    """The leftovers that a new or a wider column could take."""
    return (leftover for leftover in mapped.leftovers if leftover.is_new or leftover.too_narrow)


def _is_pending(leftover: Leftover) -> bool:
    """Whether it may get a column from the additions."""
    return leftover.reason not in (Reason.RARE_KEY, Reason.REFUSED)
