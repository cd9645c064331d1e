"""Records additions as proposals, and later as the job's next version of the mappings."""

import logging
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import msgspec

from applier.bound_mappings import BoundMappings, OutOfDate
from applier.mapping.files.mapping_set import JSON_MAPPING, MappingSet
from applier.mapping.files.read_match import conditions, field_keys
from applier.mapping.infer.additions import Additions
from applier.mapping.leftovers.keys import key_pattern
from applier.mapping.leftovers.layout import Layout
from applier.mapping.leftovers.search import Reason, group_path
from applier.mapping.spec import MappingSpec
from applier.mapping.values.paths import Steps, path_text
from applier.schema_changes.growth.path_ids import OTHER_PATHS
from applier.target import Target
from applier.versions.compare import disjoint
from applier.versions.content import Content
from applier.versions.grown import Growth
from outbox.database import Database
from outbox.guard import Permit, own_work
from outbox.mappings import add_version
from outbox.plans import Effect
from outbox.unmapped import UnmappedPath, known_paths

log = logging.getLogger(__name__)

# The reasons of values that wanted a column, and of documents that wanted a mapping. A document
# that merely matched no mapping has none of these.
_DECLINED = (Reason.RARE_KEY, Reason.NO_ROOM, Reason.REFUSED)


class _StoredProposal(NamedTuple):
    file: str
    additions_json: str


class Proposals:
    """One job's proposals. There is at most one for each mapping file."""

    def __init__(self, target: Target, bound: BoundMappings, database: Database, node: str) -> None:
        self._target = target
        self._job = target.job
        self._versions = bound.versions
        self._mappings = bound.mappings
        self._database = database
        self._node = node

    def pending(self) -> dict[str, Additions]:
        """By file, oldest first."""
        rows = self._database.fetch_all(_StoredProposal, "proposals", job=self._job)
        return {row.file: msgspec.json.decode(row.additions_json, type=Additions) for row in rows}

    def add(self, wanted: Mapping[str, Additions]) -> dict[str, Additions]:
        """Propose what no earlier proposal stands in the way of. Returns all that are pending."""
        with self._database.transaction():
            self._lock_job()
            pending = self.pending()
            # Two nodes may group the same new documents in different ways.
            mapping_is_pending = any(additions.mapping for additions in pending.values())
            for file, additions in wanted.items():
                if file in pending or (additions.mapping and mapping_is_pending):
                    continue
                self._database.run(
                    "propose",
                    job=self._job,
                    file=file,
                    additions=_encode(additions),
                    summary=_summary({file: additions}),
                )
                pending[file] = additions
        return pending

    def settle(
        self, finished: Mapping[str, Additions], added: Mapping[str, Additions], content: Content
    ) -> None:
        """Remove the `finished` proposals. If any of it was `added`, `content` becomes current."""
        new = content.parse(self._target.settings)
        with self._database.transaction():
            self._lock_job()
            for file, additions in finished.items():
                self._database.run(
                    "remove_proposal", job=self._job, file=file, additions=_encode(additions)
                )
            if added:
                self._store_version(added, content, new)
        if added:
            number = self._versions.number + 1
            log.info("Job %s: mappings version %d: %s.", self._job, number, _summary(added))

    def _lock_job(self) -> None:
        current_version = self._database.value("lock_mappings", job=self._job)
        if current_version != self._versions.number:
            raise OutOfDate("The mappings have changed.")

    def _store_version(
        self, added: Mapping[str, Additions], content: Content, new: MappingSet
    ) -> None:
        known = known_paths(self._database, self._job)
        declined = [path for path in known if path.reason in _DECLINED]
        growth = _growth(added, self._mappings, new, declined)
        add_version(
            self._database,
            permit_to_grow(self._job, added),
            self._versions.number + 1,
            content.files,
            content.rules.as_json(),
            fingerprint=new.fingerprint,
            summary=_summary(added),
            by=self._node,
            lagging=self._versions.stored[-1].lagging,
            check_ledger=bool(growth.refetch or growth.takes_in),
            growth=_encode(growth),
        )


def permit_to_grow(job: str, by_file: Mapping[str, Additions]) -> Permit:
    effects = []
    for file, additions in by_file.items():
        for phrase in additions.phrases(file):
            effects.append(Effect(code="growth", sign="+", subject=file, text=phrase))
    return own_work(job, *effects)


def _encode(value: Additions | Growth) -> str:
    return msgspec.json.encode(value).decode()


def _summary(by_file: Mapping[str, Additions]) -> str:
    phrases: list[str] = []
    for file, additions in by_file.items():
        phrases += additions.phrases(file)
    return "; ".join(phrases)


# Which of the documents that are already written a growth affects


def _growth(
    added: Mapping[str, Additions],
    old: MappingSet,
    new: MappingSet,
    declined: Collection[UnmappedPath],
) -> Growth:
    refetch: set[str] = set()
    takes_in: set[str] = set()
    for mapping in new.own:
        if mapping.file_name not in added:
            continue
        additions = added[mapping.file_name]
        if additions.mapping:
            refetch.update(_may_lose_documents_to(mapping, new))
            takes_in.update(_holders_of_declined_kinds(old, declined))
            continue
        # The ledger keeps the rows of documents that may share a key, and those lack the additions.
        if not all(root.has_documents_name_as_key(new.naming) for root in mapping.roots):
            refetch.add(mapping.name)
        if _takes_declined_values(mapping, additions, old, declined):
            takes_in.add(mapping.name)
    return Growth(dict(added), sorted(refetch), sorted(takes_in))


def _may_lose_documents_to(mapping: MappingSpec, new: MappingSet) -> Iterator[str]:
    """The names of the mappings behind a new one that may have taken documents of its kind."""
    fields = [field_keys(each["field"]) for each in conditions(mapping.rule) if each.get("field")]
    position = new.own.index(mapping)
    for later in new.own[position + 1 :]:
        # If a mapping that grows has no column for the field, none of its documents has that.
        if fields and later.new_fields == "add" and not Layout(later).reads(fields[0]):
            continue
        if not disjoint(mapping, later):
            yield later.name


def _holders_of_declined_kinds(old: MappingSet, declined: Collection[UnmappedPath]) -> set[str]:
    """The mappings that take any document, and hold something that wanted a table or a column."""
    takes_any = {JSON_MAPPING} | {mapping.name for mapping in old.own if mapping.matches_all}
    return takes_any & {path.mapping for path in declined}


def _takes_declined_values(
    mapping: MappingSpec, additions: Additions, old: MappingSet, declined: Collection[UnmappedPath]
) -> bool:
    """Whether the mapping's `_rest` may hold values that now have a column."""
    before = next(each for each in old.own if each.name == mapping.name)
    texts = {OTHER_PATHS}
    for steps in _newly_taken(before, mapping, additions):
        texts.update(_recorded_as(steps))
    return any(path.mapping == mapping.name and path.path in texts for path in declined)


def _newly_taken(before: MappingSpec, after: MappingSpec, additions: Additions) -> Iterator[Steps]:
    """The paths that have got a column, a table or a wider column."""
    had = {(node.steps, node.taken) for node in Layout(before).root.with_descendants()}
    layout = Layout(after)
    for node in layout.root.with_descendants():
        if (node.steps, node.taken) not in had:
            yield node.steps
    for (table, column), nodes in layout.taken_by.items():
        if (str(table.name), column) in additions.widened:
            yield from (node.steps for node in nodes)


def _recorded_as(steps: Steps) -> Iterator[str]:
    """The texts under which a value at this path may have been counted: alone, or in a group."""
    yield path_text(steps)
    if not steps:
        return
    key = steps[-1]
    if isinstance(key, str):
        yield group_path(steps[:-1], "*")
        yield group_path(steps[:-1], key_pattern(key))
