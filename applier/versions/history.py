"""All versions of a job's mappings, and which ledger entries the current one would write otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import MappingError
from applier.settings import ApplierSettings
from applier.versions.compare import unaffected
from applier.versions.content import Content
from outbox.database import Database
from outbox.mappings import StoredVersion, stored_versions


@dataclass(frozen=True, eq=False)
class Version:
    """Parsed mappings. `stored` is None for files that are not a version of the job yet."""

    mappings: MappingSet
    stored: StoredVersion | None = None


class History:
    """The versions, oldest first. The last one is in use.

    A ledger entry names its version by a stamp. Entries from before versions were stored have none.
    """

    def __init__(self, versions: Sequence[Version] = ()) -> None:
        self.versions = versions
        self.stored = [version.stored for version in versions if version.stored]
        self.number = self.stored[-1].number if self.stored else 0
        self._places: dict[str | None, int] = {
            version.stored.stamp: place for place, version in enumerate(versions) if version.stored
        }
        if versions and versions[0].stored and versions[0].stored.inherited:
            self._places[None] = 0
        self._unaffected: dict[str | None, set[str | None]] = {}

    @classmethod
    def load(cls, database: Database, settings: ApplierSettings) -> "History":
        stored, versions = stored_versions(database, settings.job), []
        for each in stored:
            try:
                versions.append(Version(Content.of(each).parse(settings), each))
            except MappingError:
                # An old version only tells what its documents left behind, so work can go on.
                if each is stored[-1]:
                    raise
        return cls(versions)

    def followed_by(self, mappings: MappingSet) -> "History":
        return History([*self.versions, Version(mappings)])

    @property
    def current(self) -> Version:
        return self.versions[-1]

    @property
    def stamp(self) -> str | None:
        return self.current.stored.stamp if self.current.stored else None

    def version_of(self, stamp: str | None) -> Version:
        """The version that wrote an entry. If that is not known, the nearest is a guess."""
        return self.versions[self._places.get(stamp, -1 if stamp else 0)]

    def may_be_newer(self, stamp: str | None) -> bool:
        """Whether an entry may be by a version that was stored after this history was read."""
        return stamp not in self._places and int((stamp or "0").partition("-")[0]) > self.number

    def rewritten_since(self, stamp: str | None) -> set[str]:
        """The tables that were altered after an entry was written."""
        later = self.versions[self._places.get(stamp, -1) + 1 :]
        return {table for each in later if each.stored for table in each.stored.rewrites}

    def is_outdated(self, stamp: str | None, mapping: str | None) -> bool:
        """Whether a document may get other rows now. `mapping` is None for one that was skipped."""
        if stamp not in self._unaffected:
            self._unaffected[stamp] = (
                unaffected(
                    self.version_of(stamp).mappings,
                    self.current.mappings,
                    self.rewritten_since(stamp),
                )
                if stamp in self._places
                else set()
            )
        return mapping not in self._unaffected[stamp]
