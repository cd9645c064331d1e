"""All versions of a job's mappings, and which ledger entries the current one would write otherwise."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from applier.mapping.files.loading import parse_file
from applier.mapping.files.mapping_set import JSON_MAPPING, MappingSet
from applier.mapping.spec import MappingError, MappingSpec, TableSpec
from applier.mapping.values.json_values import to_json
from applier.schema.tables import TableName
from applier.settings import ApplierSettings
from applier.versions.compare import unaffected
from applier.versions.content import Content
from applier.versions.grown import Growth, growth_of
from outbox.database import Database
from outbox.mappings import StoredVersion, stored_versions


@dataclass(frozen=True, eq=False)
class Version:
    """Parsed mappings. `stored` is None for files that are not a version of the job yet."""

    mappings: MappingSet
    stored: StoredVersion | None = None


class MappingVersions:
    """The versions, oldest first. The last one is in use.

    A ledger entry names its version by a stamp. Entries from before versions were stored have none.
    """

    def __init__(self, versions: Sequence[Version] = ()) -> None:
        self.all = versions
        self.stored = [version.stored for version in versions if version.stored]
        self.number = self.stored[-1].number if self.stored else 0
        self._places: dict[str | None, int] = {
            version.stored.stamp: place for place, version in enumerate(versions) if version.stored
        }
        if versions and versions[0].stored and versions[0].stored.inherited:
            self._places[None] = 0
        # By a version's place: the mappings whose documents get the same rows now, and those of
        # them where that holds only for documents that have no unmapped values.
        self._unaffected: dict[int, tuple[set[str | None], set[str | None]]] = {}

    @classmethod
    def load(
        cls, database: Database, settings: ApplierSettings, known: "MappingVersions | None" = None
    ) -> "MappingVersions":
        """What is already `known` is not read or parsed again."""
        parsed = {v.stored.stamp: v for v in (known.all if known else ()) if v.stored}
        stored, versions = (
            stored_versions(database, settings.job, known.stored if known else ()),
            [],
        )
        for each in stored:
            try:
                versions.append(
                    parsed.get(each.stamp) or Version(Content.of(each).parse(settings), each)
                )
            except MappingError:
                # An old version only tells what its documents left behind, so work can go on.
                if each is stored[-1]:
                    raise
        return cls(versions)

    def followed_by(self, mappings: MappingSet) -> "MappingVersions":
        return MappingVersions([*self.all, Version(mappings)])

    @property
    def current(self) -> Version:
        return self.all[-1]

    @property
    def stamp(self) -> str | None:
        return self.current.stored.stamp if self.current.stored else None

    @cached_property
    def table_specs(self) -> dict[TableName, list[TableSpec]]:
        """Each form in which a version has had a table, oldest first."""
        specs: dict[TableName, dict[TableSpec, None]] = defaultdict(dict)
        for version in self.all:
            for name, spec in version.mappings.tables.items():
                specs[name].pop(spec, None)
                specs[name][spec] = None
        return {name: list(forms) for name, forms in specs.items()}

    @cached_property
    def file_names(self) -> set[str]:
        return {name for version in self.stored for name in version.files}

    @cached_property
    def every_mapping(self) -> list[MappingSpec]:
        """The latest mapping for each match rule that there ever was, switched off or not."""
        files = dict.fromkeys(item for version in self.stored for item in version.files.items())
        mappings = filter(None, (parse_file(name, text)[0] for name, text in files))
        return list({to_json(mapping.rule): mapping for mapping in mappings}.values())

    def version_of(self, stamp: str | None) -> Version:
        """The version that wrote an entry. If that is not known, the nearest is a guess."""
        return self.all[self._places.get(stamp, -1 if stamp else 0)]

    def may_be_newer(self, stamp: str | None) -> bool:
        """Whether an entry may be by a version that was stored after this history was read."""
        return stamp not in self._places and int((stamp or "0").partition("-")[0]) > self.number

    def rewritten_since(self, stamp: str | None) -> set[str]:
        """The tables that were altered after an entry was written."""
        place = self._places.get(stamp, -1)
        return {table for table, last in self._last_rewrites.items() if last > place}

    @cached_property
    def _last_rewrites(self) -> dict[str, int]:
        stored = ((place, version.stored) for place, version in enumerate(self.all))
        return {table: place for place, each in stored if each for table in each.rewrites}

    def is_outdated(self, stamp: str | None, mapping: str | None, unmapped: bytes | None) -> bool:
        """Whether a document may get other rows now. The arguments are from its ledger entry."""
        if (place := self._places.get(stamp)) is None:
            return True
        same, unless_unmapped = self._unaffected_since(place)
        return mapping not in same or bool(
            unmapped and (mapping or JSON_MAPPING) in unless_unmapped
        )

    def _unaffected_since(self, start: int) -> tuple[set[str | None], set[str | None]]:
        if start in self._unaffected:
            return self._unaffected[start]
        mappings, place = self.all[start].mappings, start
        same: set[str | None] = {mapping.name for mapping in mappings.mappings}
        same |= {None} if mappings.skips else set()
        unless_unmapped: set[str | None] = set()
        while (end := place + 1) < len(self.all):
            if growth := self._growths[end]:
                same -= set(growth.refetch)
                unless_unmapped.update(growth.takes_in)
            else:
                # Edits in a row are taken as one, so that one which was undone affects nothing.
                while end + 1 < len(self.all) and not self._growths[end + 1]:
                    end += 1
                edits = self.all[place + 1 : end + 1]
                rewritten = {
                    table for each in edits if each.stored for table in each.stored.rewrites
                }
                same &= unaffected(self.all[place].mappings, edits[-1].mappings, rewritten)
            place = end
        self._unaffected[start] = same, unless_unmapped
        return same, unless_unmapped

    @cached_property
    def _growths(self) -> list[Growth | None]:
        """For each version, how it grew from the one listed before it. None for an edit."""
        numbers = [version.stored.number if version.stored else 0 for version in self.all]
        return [
            growth_of(version.stored)
            if place and numbers[place - 1] + 1 == numbers[place]
            else None
            for place, version in enumerate(self.all)
        ]
