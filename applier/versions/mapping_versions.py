"""All versions of a job's mappings, and which ledger entries the current one would write otherwise."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from applier.mapping.files.loading import parse_file
from applier.mapping.files.mapping_set import JSON_MAPPING, MappingSet
from applier.mapping.spec import MappingError, MappingSpec, TableSpec
from applier.mapping.values.json_values import to_json
from applier.schema.alterations import Rename, table_after
from applier.schema.tables import TableName
from applier.settings import ApplierSettings
from applier.versions.compare import unaffected
from applier.versions.content import Content
from applier.versions.grown import Growth, growth_of
from applier.versions.renames import LedgerNames, renames_for, renames_in
from outbox.database import Database
from outbox.mappings import StoredVersion, stored_versions


@dataclass(frozen=True, eq=False)
class ParsedVersion:
    """`stored` is None for files that are not a version of the job yet.

    Its tables and columns have the names that the last version gives them.
    """

    mappings: MappingSet
    stored: StoredVersion | None = None
    # Those that have come since.
    later_renames: Sequence[Rename] = ()

    @property
    def rewrites(self) -> list[str]:
        """The tables that were altered for it."""
        if self.stored is None:
            return []
        return [table_after(self.later_renames, table) for table in self.stored.rewrites]


@dataclass(frozen=True)
class _Unaffected:
    """The names of an earlier version's mappings whose documents get the same rows now."""

    # None stands for the documents that were skipped.
    mappings: set[str | None]
    # For these, that holds only of the documents that have no unmapped values.
    unless_unmapped: set[str]


class MappingVersions:
    """The versions, oldest first. The last one is in use.

    A ledger entry names its version by a stamp. Entries from before versions were stored have none.
    """

    def __init__(
        self, versions: Sequence[ParsedVersion] = (), new_renames: Sequence[Rename] = ()
    ) -> None:
        self.all = versions
        # Those that the last version asks for, if it is not stored yet.
        self.new_renames = new_renames
        self.stored = [version.stored for version in versions if version.stored]
        self.number = self.stored[-1].number if self.stored else 0
        # Where in `all` each stamp's version is.
        self._positions: dict[str | None, int] = {}
        for position, version in enumerate(versions):
            if version.stored:
                self._positions[version.stored.stamp] = position
        if versions and versions[0].stored and versions[0].stored.inherited:
            self._positions[None] = 0
        # By position, each worked out when it is first asked for.
        self._unaffected: dict[int, _Unaffected] = {}

    @classmethod
    def load(
        cls, database: Database, settings: ApplierSettings, known: "MappingVersions | None" = None
    ) -> "MappingVersions":
        """What is already `known` is not read or parsed again."""
        if known is None:
            known = cls()
        stored = stored_versions(database, settings.job, known.stored)
        return cls(known._parsed(stored, settings, new_renames=[]))

    def with_offered(self, content: Content, settings: ApplierSettings) -> "MappingVersions":
        """These versions, and then one that is not stored yet."""
        renames = renames_for(content.files, self.stored)
        earlier = self._parsed(self.stored, settings, renames)
        names = LedgerNames(renames_in(self.stored) + renames)
        return MappingVersions([*earlier, ParsedVersion(content.parse(settings, names))], renames)

    def followed_by(self, mappings: MappingSet) -> "MappingVersions":
        """For mappings that are only looked at, and that rename nothing."""
        return MappingVersions([*self.all, ParsedVersion(mappings)])

    def _parsed(
        self,
        all_stored: Sequence[StoredVersion],
        settings: ApplierSettings,
        new_renames: list[Rename],
    ) -> list[ParsedVersion]:
        """It parses only what these versions do not have under the same names."""
        known = {version.stored.stamp: version for version in self.all if version.stored}
        later = renames_in(all_stored) + new_renames
        names = LedgerNames(later)
        versions = []
        for stored in all_stored:
            later = later[len(renames_in([stored])) :]
            version = known.get(stored.stamp)
            if version and version.later_renames == later:
                versions.append(version)
                continue
            try:
                mappings = Content.of(stored).renamed(later).parse(settings, names)
                versions.append(ParsedVersion(mappings, stored, later))
            except MappingError:
                # An old version only tells what its documents left behind, so work can go on.
                if stored is all_stored[-1]:
                    raise
        return versions

    @property
    def last_stored(self) -> ParsedVersion | None:
        return next((version for version in reversed(self.all) if version.stored), None)

    @property
    def current(self) -> ParsedVersion:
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
                # A form that comes back moves to the end.
                specs[name].pop(spec, None)
                specs[name][spec] = None
        return {name: list(forms) for name, forms in specs.items()}

    @cached_property
    def file_names(self) -> set[str]:
        names: set[str] = set()
        for stored in self.stored:
            names.update(stored.files)
        return names

    @cached_property
    def every_mapping(self) -> list[MappingSpec]:
        """The latest mapping for each match rule that there ever was, switched off or not."""
        files: list[tuple[str, str]] = []
        for stored in self.stored:
            files += stored.files.items()
        by_rule = {}
        for name, text in dict.fromkeys(files):
            mapping, _problems = parse_file(name, text)
            if mapping:
                by_rule[to_json(mapping.rule)] = mapping
        return list(by_rule.values())

    # What a ledger entry's stamp says

    def version_of(self, stamp: str | None) -> ParsedVersion:
        """The version that wrote an entry. If that is not known, the nearest is a guess."""
        if stamp in self._positions:
            return self.all[self._positions[stamp]]
        if stamp:
            return self.all[-1]
        return self.all[0]

    def may_be_newer(self, stamp: str | None) -> bool:
        """Whether an entry may be by a version that was stored after these were read."""
        if not stamp or stamp in self._positions:
            return False
        number, _, _rest = stamp.partition("-")
        return int(number) > self.number

    def rewritten_since(self, stamp: str | None) -> set[str]:
        """The tables that were altered after an entry was written."""
        position = self._positions.get(stamp, -1)
        return {table for table, last in self._last_rewrites.items() if last > position}

    @cached_property
    def _last_rewrites(self) -> dict[str, int]:
        """For each table that was altered, the position of the last version to do so."""
        last = {}
        for position, version in enumerate(self.all):
            for table in version.rewrites:
                last[table] = position
        return last

    def is_outdated(self, stamp: str | None, mapping: str | None, unmapped: bytes | None) -> bool:
        """Whether a document may get other rows now. The arguments are from its ledger entry."""
        position = self._positions.get(stamp)
        if position is None:
            return True
        if position not in self._unaffected:
            self._unaffected[position] = self._unaffected_since(position)
        same = self._unaffected[position]
        if mapping not in same.mappings:
            return True
        if not unmapped:
            return False
        return (mapping or JSON_MAPPING) in same.unless_unmapped

    def _unaffected_since(self, start: int) -> _Unaffected:
        mappings = self.all[start].mappings
        same: set[str | None] = {mapping.name for mapping in mappings.mappings}
        if mappings.skips:
            same.add(None)
        unless_unmapped: set[str] = set()
        position = start
        while position + 1 < len(self.all):
            growth = self._growths[position + 1]
            if growth:
                same -= set(growth.refetch)
                unless_unmapped.update(growth.takes_in)
                position += 1
            else:
                # Edits in a row are taken as one, so that one which was undone affects nothing.
                edits = self._edits_after(position)
                same &= _unaffected_by_edits(self.all[position], edits)
                position += len(edits)
        return _Unaffected(same, unless_unmapped)

    def _edits_after(self, position: int) -> Sequence[ParsedVersion]:
        """The versions that follow, up to the next one that came about by growth."""
        end = position + 1
        while end < len(self.all) and not self._growths[end]:
            end += 1
        return self.all[position + 1 : end]

    @cached_property
    def _growths(self) -> list[Growth | None]:
        """For each version, how it grew from the one listed before it. None for an edit."""
        growths: list[Growth | None] = [None]
        for earlier, version in pairwise(self.all):
            # A version that no longer parses leaves a gap, which counts as an edit.
            if _number(version) == _number(earlier) + 1:
                growths.append(growth_of(version.stored))
            else:
                growths.append(None)
        return growths


def _number(version: ParsedVersion) -> int:
    return version.stored.number if version.stored else 0


def _unaffected_by_edits(before: ParsedVersion, edits: Sequence[ParsedVersion]) -> set[str | None]:
    rewritten: set[str] = set()
    for edit in edits:
        rewritten.update(edit.rewrites)
    return unaffected(before.mappings, edits[-1].mappings, rewritten)
