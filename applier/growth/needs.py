"""Works out what the documents of one batch need: new mappings, and additions to others."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from applier.bound_mappings import BoundMappings
from applier.growth.marks import Marks
from applier.ledger.schema import OWN_TABLES
from applier.mapping.files.mapping_set import JSON_MAPPING
from applier.mapping.infer.additions import Additions
from applier.mapping.infer.capacity import TargetCapacity
from applier.mapping.infer.growth import grow
from applier.mapping.infer.new_mappings import NewKind, new_kinds, new_mappings
from applier.mapping.leftovers.search import Leftover, Reason
from applier.mapping.rows.mapper import Mapped
from applier.mapping.spec import MappingSpec
from applier.mapping.values.json_values import to_json
from applier.mapping.values.paths import path_text
from applier.target import Target
from outbox.unmapped import UnmappedPath

# A mapping's name and a path in it, or "" and a new kind's match rule.
Wish = tuple[str, str]


@dataclass
class Need:
    """The additions to one mapping file, the documents that wait for them, and what they are for."""

    additions: Additions
    documents: list[Mapped]
    wishes: set[Wish]


class Needs:
    """`by_file` holds the needs. Every leftover that is not among them has its final reason."""

    def __init__(
        self,
        target: Target,
        bound: BoundMappings,
        marks: Marks,
        documents: Sequence[Mapped],
        is_refused: Callable[[Wish], bool],
        clashes: Collection[str],
    ) -> None:
        """`clashes` are table names that turned out to be taken."""
        self._target, self._bound, self._marks = target, bound, marks
        self._is_refused, self._clashes = is_refused, clashes
        own_tables = [*bound.versions.table_specs, bound.mappings.json_table]
        own_tables += [table.name for table in OWN_TABLES]
        limit, catalog = target.engine.dialect.row_limit, bound.catalog
        self._room = TargetCapacity(limit, catalog, own_tables, self._names_in_use)
        self.by_file: dict[str, Need] = {}
        # The documents whose new kind gets no mapping, by their version.
        self.without_kind: dict[int, UnmappedPath] = {}
        self._for_new_kinds([mapped for mapped in documents if mapped.document])
        moving = {m.change.sequence_id for need in self.by_file.values() for m in need.documents}
        by_mapping: dict[MappingSpec, list[Mapped]] = defaultdict(list)
        for mapped in documents:
            spec = mapped.mapping and mapped.mapping.spec
            if spec and spec.new_fields == "add" and mapped.change.sequence_id not in moving:
                by_mapping[spec].append(mapped)
        for mapping, found in by_mapping.items():
            self._for_new_fields(mapping, found)

    def _for_new_kinds(self, candidates: Sequence[Mapped]) -> None:
        history, inference = self._bound.versions, self._bound.mappings.inference
        if not (candidates and inference):
            return
        # A kind whose mapping was removed or switched off is not a new one.
        known = history.every_mapping
        rules = [mapping.matches for mapping in known if not mapping.matches_all]
        documents = [m.document for m in candidates if m.document]
        documents = [d for d in documents if not any(matches(d) for matches in rules)]
        by_document = {id(mapped.document): mapped for mapped in candidates}

        def members(group: NewKind) -> list[Mapped]:
            return [by_document[id(document)] for document in group.documents]

        groups = new_kinds(documents, known, inference, is_sample=not known)
        allowed = [group for group in groups if not self._is_refused(_wish(group))]
        designed = new_mappings(
            allowed, self._bound.mappings.own, history.file_names, inference, self._room
        )
        for file, (additions, group) in designed.items():
            self.by_file[file] = Need(additions, members(group), {_wish(group)})
        kept = self._bound.mappings.unmatched == "jsonb"
        for group in groups:
            reason = Reason.REFUSED if self._is_refused(_wish(group)) else Reason.NO_ROOM
            # In a mapping that takes every document, its leftovers are counted instead.
            for mapped in (m for m in members(group) if not m.leftovers):
                path = UnmappedPath(JSON_MAPPING, "$", kept, reason)
                self.without_kind[mapped.change.sequence_id] = path

    def _for_new_fields(self, mapping: MappingSpec, documents: Sequence[Mapped]) -> None:
        wanted = []
        for leftover in (each for mapped in documents for each in _may_grow(mapped)):
            if self._is_refused((mapping.name, path_text(leftover.steps))):
                leftover.reason = Reason.REFUSED
            else:
                wanted.append(leftover)
        declined = self._marks.declined(mapping.name) if wanted else ()
        if additions := grow(
            mapping, wanted, self._room, declined, self._marks.key_counts[mapping.name]
        ):
            waiting = [m for m in documents if any(map(_is_pending, _may_grow(m)))]
            wishes = {(mapping.name, path_text(each.steps)) for each in wanted if _is_pending(each)}
            self.by_file[mapping.file_name] = Need(additions, waiting, wishes)

    def _names_in_use(self, schema: str | None) -> list[str]:
        with self._target.engine.transaction():
            return [*self._target.engine.inspector.names_in_use(schema), *self._clashes]


def _wish(group: NewKind) -> Wish:
    return "", to_json(group.rule)


def _may_grow(mapped: Mapped) -> Iterator[Leftover]:
    return (leftover for leftover in mapped.leftovers if leftover.is_new or leftover.too_narrow)


def _is_pending(leftover: Leftover) -> bool:
    return leftover.reason not in (Reason.RARE_KEY, Reason.REFUSED)
