"""What one version of a job's mappings consists of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath

import msgspec

from applier.engines import dialect_for
from applier.mapping.files.inferred_fields import without_removed
from applier.mapping.files.loading import parse_files
from applier.mapping.files.mapping_set import MappingSet, mapping_set
from applier.mapping.spec import MappingSpec, Problem, TableSpec
from applier.schema.alterations import Rename, column_after, table_after
from applier.settings import ApplierSettings
from applier.versions.renames import LedgerNames, renamed_files
from applier.versions.rules import Rules
from outbox.mappings import StoredVersion
from outbox.naming import naming_for


@dataclass(frozen=True)
class Content:
    """Mapping files by name, and the settings that go with them. Equal content is one version."""

    files: Mapping[str, str]
    rules: Rules
    # Where messages say that the files are.
    folder: PurePath = field(default=PurePath(), compare=False)
    # The files come from the outbox, and not from that folder.
    is_stored: bool = field(default=False, compare=False)
    # The files as the user has them, if they lack some of the job's growth or exclusions.
    offered: Mapping[str, str] | None = field(default=None, compare=False)
    # What the files exclude only because the job's current version does.
    kept_exclusions: Sequence[str] = field(default=(), compare=False)

    @classmethod
    def of(cls, stored: StoredVersion) -> "Content":
        folder = PurePath(f"(version {stored.number})")
        return cls(stored.files, Rules.of(stored), folder, is_stored=True)

    def renamed(self, renames: Sequence[Rename]) -> "Content":
        if not renames:
            return self
        converted = {}
        for table, columns in self.rules.converted.items():
            names = [column_after(renames, table, column) for column in columns]
            converted[table_after(renames, table)] = names
        rules = msgspec.structs.replace(self.rules, converted=converted)
        return replace(self, files=renamed_files(self.files, renames), rules=rules)

    def specs(self, problems: list[Problem]) -> list[MappingSpec]:
        """The active mappings of the files, each with what the rules add to it."""
        specs = []
        for mapping in parse_files(self.files, self.folder, problems):
            mapping = without_removed(mapping, self.rules.removed.get(mapping.file_name, ()))
            if self.rules.converted:
                mapping = mapping.with_tables(self._with_conversions)
            specs.append(mapping)
        return specs

    def parse(self, settings: ApplierSettings, names: LedgerNames | None = None) -> MappingSet:
        """Raises `MappingError` if the files have mistakes. Only a writer needs the `names`."""
        problems: list[Problem] = []
        specs = self.specs(problems)
        if names:
            specs = [names.given_to(mapping) for mapping in specs]
        rules = self.rules
        mappings = mapping_set(
            specs,
            problems,
            rules.json_table,
            rules.unmatched,
            dialect_for(settings.target).name_problem,
            naming=naming_for(many_databases=rules.many_databases),
        )
        return replace(mappings, inference=rules.inference, kinds=rules.kinds)

    def _with_conversions(self, table: TableSpec) -> TableSpec:
        converted = self.rules.converted.get(str(table.name), ())
        columns = {
            name: replace(column, converts=name in converted)
            for name, column in table.columns.items()
        }
        return replace(table, columns=columns)
