"""Tells each document's ledger entry which rows of `rowcast.unmapped` count it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

from applier.bound_mappings import OutOfDate
from applier.ledger.schema import MOST_PATH_IDS
from applier.mapping.files.mapping_set import JSON_MAPPING
from applier.mapping.infer.key_counts import KeyCounts
from applier.mapping.leftovers.search import Reason
from applier.mapping.rows.mapper import Mapped
from outbox.database import Database
from outbox.ids import escape_key
from outbox.unmapped import UnmappedPath, add_paths, known_paths

# Stands for the paths past the limits, of one document or of the job.
OTHER_PATHS = "$..*"
_MOST_PATHS = 1000
_LONGEST_PATH = 1000

# A path's mapping, text, whether it is kept, and its reason.
_Key = tuple[str, str, bool, str]


class Marks:
    """Knows the job's unmapped paths, for as long as one version of the mappings is in use."""

    def __init__(self, database: Database, job: str, version: int) -> None:
        self._database, self._job, self._version = database, job, version
        self._known = known_paths(database, job)
        self.key_counts: dict[str, KeyCounts] = defaultdict(KeyCounts)

    def declined(self, mapping: str) -> set[tuple[str, str]]:
        """The paths and reasons of the mapping's values that are without a column now."""
        return {
            (p.path, p.reason) for p, used in self._known.items() if used and p.mapping == mapping
        }

    def set_for(self, documents: Sequence[Mapped], without_kind: dict[int, UnmappedPath]) -> None:
        """`without_kind` has the documents whose new kind got no mapping, by their version."""
        alike: dict[tuple[_Key, ...], list[Mapped]] = {}
        for mapped in documents:
            whole = without_kind.get(mapped.change.sequence_id)
            alike.setdefault((whole,) if whole else _keys(mapped), []).append(mapped)
        paths = {keys: list(self._bounded(keys)) for keys in alike}
        self._add({path for some in paths.values() for path in some})
        for keys, found in alike.items():
            known = (path if path in self._known else _other(path) for path in paths[keys])
            marks = b"".join(sorted({_mark(path) for path in known})) or None
            for mapped in found:
                mapped.unmapped = marks

    def _bounded(self, keys: Iterable[_Key]) -> Iterator[UnmappedPath]:
        for number, (mapping, text, kept, reason) in enumerate(dict.fromkeys(keys)):
            path = UnmappedPath(mapping, escape_key(text), kept, reason)
            fits = number < MOST_PATH_IDS - len(Reason) and len(text) <= _LONGEST_PATH
            yield path if fits else _other(path)

    def _add(self, paths: set[UnmappedPath]) -> None:
        if not (new := sorted(paths - self._known.keys())):
            return
        room = max(0, _MOST_PATHS - sum(self._known.values()))
        if added := {*new[:room], *map(_other, new[room:])} - self._known.keys():
            if not add_paths(self._database, self._job, self._version, added):
                raise OutOfDate("The mappings have changed.")
            self._known |= dict.fromkeys(added, True)


def _keys(mapped: Mapped) -> tuple[_Key, ...]:
    if mapped.unmatched:
        return ((JSON_MAPPING, "$", bool(mapped.mapping), escape_key(mapped.unmatched)),)
    if not mapped.mapping:
        return ()
    name, kept = mapped.mapping.spec.name, mapped.mapping.spec.keeps_leftovers
    return tuple([(name, leftover.path, kept, leftover.reason) for leftover in mapped.leftovers])


def _other(path: UnmappedPath) -> UnmappedPath:
    return path._replace(path=OTHER_PATHS)


@lru_cache(maxsize=4096)
def _mark(path: UnmappedPath) -> bytes:
    return path.path_id
