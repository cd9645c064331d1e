"""Tells each document's ledger entry which rows of `rowcast.unmapped` count it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

from applier.bound_mappings import OutOfDate
from applier.ledger.schema import MOST_PATH_IDS
from applier.mapping.files.mapping_set import JSON_MAPPING
from applier.mapping.infer.key_counts import KeyCounts
from applier.mapping.leftovers.search import Reason
from applier.mapping.rows.mapper import Mapped
from applier.versions.mapping_versions import MappingVersions
from outbox.database import Database
from outbox.ids import escape_key
from outbox.unmapped import UnmappedPath, add_paths, known_paths

# Stands for the paths past the limits, of one document or of the job.
OTHER_PATHS = "$..*"
_MOST_PATHS_OF_JOB = 1000
# This leaves room for `OTHER_PATHS` with each reason.
_MOST_PATHS_OF_DOCUMENT = MOST_PATH_IDS - len(Reason)
_LONGEST_PATH = 1000

# The fields of an `UnmappedPath`. There is one for each leftover, and a plain tuple is quicker.
_RawPath = tuple[str, str, bool, str]


class PathIds:
    """Knows the job's unmapped paths, for as long as one version of the mappings is in use."""

    def __init__(self, database: Database, job: str, versions: MappingVersions) -> None:
        self.versions = versions
        self._database = database
        self._job = job
        # Whether each path is still in use.
        self._known = known_paths(database, job)
        # By the name of the mapping.
        self.key_counts: dict[str, KeyCounts] = defaultdict(KeyCounts)

    def declined(self, mapping: str) -> set[tuple[str, str]]:
        """The paths and reasons of the mapping's values that are without a column now."""
        return {
            (known.path, known.reason)
            for known, in_use in self._known.items()
            if in_use and known.mapping == mapping
        }

    def assign(self, documents: Sequence[Mapped], without_kind: Mapping[int, UnmappedPath]) -> None:
        """Set each document's `unmapped`, and store the paths that are new.

        `without_kind` has the documents whose new kind got no mapping, by their sequence id.
        """
        # Many documents have the same paths, so the rest is done once for each such group.
        groups: dict[tuple[_RawPath, ...], list[Mapped]] = defaultdict(list)
        for mapped in documents:
            whole_document = without_kind.get(mapped.change.sequence_id)
            if whole_document:
                groups[(whole_document,)].append(mapped)
            else:
                groups[_raw_paths(mapped)].append(mapped)

        paths_of_group = {raw_paths: _within_limits(raw_paths) for raw_paths in groups}
        all_paths: set[UnmappedPath] = set()
        for paths in paths_of_group.values():
            all_paths.update(paths)
        self._store_new(all_paths)

        for raw_paths, members in groups.items():
            joined_ids = self._joined_ids(paths_of_group[raw_paths])
            for mapped in members:
                mapped.unmapped = joined_ids

    def _store_new(self, paths: set[UnmappedPath]) -> None:
        new = sorted(paths - self._known.keys())
        if not new:
            return
        in_use = sum(self._known.values())
        free = max(0, _MOST_PATHS_OF_JOB - in_use)
        catch_alls = {_catch_all(path) for path in new[free:]}
        added = (set(new[:free]) | catch_alls) - self._known.keys()
        if not added:
            return
        if not add_paths(self._database, self._job, self.versions.number, added):
            raise OutOfDate("The mappings have changed.")
        self._known |= dict.fromkeys(added, True)

    def _joined_ids(self, paths: Iterable[UnmappedPath]) -> bytes | None:
        ids = set()
        for path in paths:
            if path in self._known:
                ids.add(_path_id(path))
            else:
                ids.add(_path_id(_catch_all(path)))
        return b"".join(sorted(ids)) or None


def _raw_paths(mapped: Mapped) -> tuple[_RawPath, ...]:
    if mapped.unmatched:
        is_kept = mapped.mapping is not None
        return ((JSON_MAPPING, "$", is_kept, escape_key(mapped.unmatched)),)
    if not mapped.mapping:
        return ()
    name = mapped.mapping.spec.name
    is_kept = mapped.mapping.spec.keeps_leftovers
    return tuple([(name, leftover.path, is_kept, leftover.reason) for leftover in mapped.leftovers])


def _within_limits(raw_paths: Iterable[_RawPath]) -> list[UnmappedPath]:
    """One document's paths, with `OTHER_PATHS` for those that are too many or too long."""
    paths: list[UnmappedPath] = []
    for mapping, text, is_kept, reason in dict.fromkeys(raw_paths):
        if len(paths) < _MOST_PATHS_OF_DOCUMENT and len(text) <= _LONGEST_PATH:
            paths.append(UnmappedPath(mapping, escape_key(text), is_kept, reason))
        else:
            paths.append(UnmappedPath(mapping, OTHER_PATHS, is_kept, reason))
    return paths


def _catch_all(path: UnmappedPath) -> UnmappedPath:
    return path._replace(path=OTHER_PATHS)


@lru_cache(maxsize=4096)
def _path_id(path: UnmappedPath) -> bytes:
    return path.path_id
