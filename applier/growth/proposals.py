"""Records additions as proposals, and later as the job's next version of the mappings."""

import logging
from collections.abc import Collection, Iterator, Mapping

import msgspec

from applier.bound_mappings import BoundMappings, OutOfDate
from applier.growth.marks import OTHER_PATHS
from applier.mapping.files.mapping_set import JSON_MAPPING, MappingSet
from applier.mapping.files.read_match import conditions, field_keys
from applier.mapping.infer.additions import Additions
from applier.mapping.leftovers.keys import key_pattern
from applier.mapping.leftovers.layout import Layout
from applier.mapping.leftovers.search import Reason, group_path
from applier.mapping.rows.near_misses import NO_MAPPING
from applier.mapping.spec import MappingSpec
from applier.mapping.values.paths import Steps, path_text
from applier.schema.tables import TableName
from applier.target import Target
from applier.versions.compare import disjoint
from applier.versions.content import Content
from applier.versions.grown import Growth
from outbox.database import Database
from outbox.mappings import add_version
from outbox.unmapped import UnmappedPath, known_paths

log = logging.getLogger(__name__)

_MAY_GET_A_COLUMN = (Reason.RARE_KEY, Reason.NO_ROOM, Reason.REFUSED)


class Proposals:
    """One job's proposals. There is at most one for each mapping file."""

    def __init__(self, target: Target, bound: BoundMappings, database: Database, node: str) -> None:
        self._target, self._database, self._node = target, database, node
        self._bound = bound
        self._job = target.settings.job

    def pending(self) -> dict[str, Additions]:
        rows = self._database.rows("proposals", job=self._job)
        return {file: msgspec.json.decode(text, type=Additions) for file, text in rows}

    def add(self, wanted: Mapping[str, Additions]) -> dict[str, Additions]:
        """Propose what no earlier proposal stands in the way of. Returns all that are pending."""
        with self._database.transaction():
            self._lock()
            pending = self.pending()
            # Two nodes may group the same new documents in different ways.
            kinds_pending = any(additions.mapping for additions in pending.values())
            for file, additions in wanted.items():
                if file not in pending and not (additions.mapping and kinds_pending):
                    summary = "; ".join(additions.phrases(file))
                    self._database.run("propose", summary=summary, **self._row(file, additions))
                    pending[file] = additions
        return pending

    def settle(
        self, finished: Mapping[str, Additions], done: Mapping[str, Additions], content: Content
    ) -> None:
        """Remove the `finished` proposals. If any of it was `done`, `content` becomes current."""
        new = content.parse(self._target.settings)
        with self._database.transaction():
            self._lock()
            for file, additions in finished.items():
                self._database.run("remove_proposal", **self._row(file, additions))
            summary = self._store(done, content, new) if done else None
        if summary:
            number = self._bound.versions.number + 1
            log.info("Job %s: mappings version %d: %s.", self._job, number, summary)

    def _store(self, done: Mapping[str, Additions], content: Content, new: MappingSet) -> str:
        target, old = self._target, self._bound.mappings
        declined = [
            p for p in known_paths(self._database, self._job) if p.reason in _MAY_GET_A_COLUMN
        ]
        grown = {m: done[m.file_name] for m in new.own if m.file_name in done}
        growth = Growth(
            dict(done),
            sorted({name for m, a in grown.items() for name in _refetched(m, a, new)}),
            sorted({name for m, a in grown.items() for name in _taken_in(m, a, old, declined)}),
        )
        summary = "; ".join(p for file, additions in done.items() for p in additions.phrases(file))
        add_version(
            self._database,
            self._job,
            self._bound.versions.number + 1,
            content.files,
            content.rules,
            fingerprint=new.fingerprint,
            summary=summary,
            by=self._node,
            lagging=self._bound.versions.stored[-1].lagging,
            check_ledger=bool(growth.refetch or growth.takes_in),
            growth=msgspec.json.encode(growth).decode(),
        )
        tables = [TableName.parse(name) for each in done.values() for name in each.table_names]
        names = [*map(target.full_name, tables)]
        self._database.run("note_created_tables", job=self._job, tables=names)
        return summary

    def _lock(self) -> None:
        if self._database.value("lock_mappings", job=self._job) != self._bound.versions.number:
            raise OutOfDate("The mappings have changed.")

    def _row(self, file: str, additions: Additions) -> dict[str, str]:
        text = msgspec.json.encode(additions).decode()
        return {"job": self._job, "file": file, "additions": text}


def _refetched(mapping: MappingSpec, additions: Additions, new: MappingSet) -> Iterator[str]:
    """The mappings of which every document may be affected."""
    if not additions.mapping:
        # The ledger keeps the rows of documents that may share a key, and those lack the additions.
        if not all(root.has_documents_name_as_key(new.naming) for root in mapping.roots):
            yield mapping.name
        return
    fields = [field_keys(c["field"]) for c in conditions(mapping.rule) if c.get("field")]
    for later in new.own[new.own.index(mapping) + 1 :]:
        # If a mapping that grows has no column for the field, none of its documents has that.
        lacks_field = fields and later.new_fields == "add" and not Layout(later).reads(fields[0])
        if not (disjoint(mapping, later) or lacks_field):
            yield later.name


def _taken_in(
    mapping: MappingSpec, additions: Additions, old: MappingSet, declined: Collection[UnmappedPath]
) -> Iterator[str]:
    """The mappings whose `_rest`, or JSON, may hold values that now have a column."""
    if additions.mapping:
        takers = {JSON_MAPPING, *(m.name for m in old.own if m.matches_all)}
        waiting = (path for path in declined if not path.reason.startswith(NO_MAPPING))
        yield from (path.mapping for path in waiting if path.mapping in takers)
        return
    before = Layout(next(m for m in old.own if m.name == mapping.name))
    layout = Layout(mapping)
    had = {(place.steps, place.taken) for place in before.root.with_descendants()}
    places = [p.steps for p in layout.root.with_descendants() if (p.steps, p.taken) not in had]
    widened = (key for key in layout.taken_by if (str(key[0].name), key[1]) in additions.widened)
    places += [place.steps for key in widened for place in layout.taken_by[key]]
    texts = {OTHER_PATHS, *(text for steps in places for text in _recorded_as(steps))}
    yield from (p.mapping for p in declined if p.mapping == mapping.name and p.path in texts)


def _recorded_as(steps: Steps) -> Iterator[str]:
    yield path_text(steps)
    if steps and isinstance(key := steps[-1], str):
        yield from (group_path(steps[:-1], group) for group in ("*", key_pattern(key)))
