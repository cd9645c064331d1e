"""What one version of a job's mappings consists of."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import PurePath
from typing import Any

import msgspec

from applier.engines import dialect_for
from applier.mapping.files.choice import KindChoice
from applier.mapping.files.inferred_fields import without_removed
from applier.mapping.files.loading import parse_files
from applier.mapping.files.mapping_set import JsonTable, MappingSet, mapping_set
from applier.mapping.spec import Inference, Problem
from applier.settings import ApplierSettings
from outbox.mappings import StoredVersion
from outbox.naming import naming_for


@dataclass(frozen=True)
class Content:
    """Mapping files by name, and the settings that go with them. Equal content is one version."""

    files: Mapping[str, str]
    rules: Mapping[str, Any]
    # Where messages say that the files are.
    folder: PurePath = field(default=PurePath(), compare=False)
    # The files come from the outbox, and not from that folder.
    is_stored: bool = field(default=False, compare=False)
    # The files as the user has them, if they lack some of the job's growth.
    offered: Mapping[str, str] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, stored: StoredVersion) -> "Content":
        folder = PurePath(f"(version {stored.number})")
        return cls(stored.files, stored.rules, folder, is_stored=True)

    def parse(self, settings: ApplierSettings) -> MappingSet:
        """Raises `MappingError` if the files have mistakes."""
        problems: list[Problem] = []
        removed = self.rules.get("removed", {})
        specs = [
            without_removed(mapping, removed.get(mapping.file_name, ()))
            for mapping in parse_files(self.files, self.folder, problems)
        ]
        mappings = mapping_set(
            specs,
            problems,
            JsonTable(**self.rules["json_table"]),
            self.rules["unmatched"],
            dialect_for(settings.target).name_problem,
            naming=naming_for(many_databases="many_databases" in self.rules),
        )
        kinds = msgspec.convert(self.rules.get("kinds", {}), KindChoice)
        inference = None
        if self.rules.get("inference"):
            inference = msgspec.convert(self.rules["inference"], Inference)
        return replace(mappings, inference=inference, kinds=kinds)


def configured_rules(settings: ApplierSettings) -> dict[str, Any]:
    """The `rules` as the configuration has them, defaults included."""
    return {
        "json_table": asdict(settings.json_table),
        "unmatched": settings.unmatched,
        "backfill": settings.processing.backfill,
    }
