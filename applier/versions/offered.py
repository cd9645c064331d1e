"""The one rule that decides between a command's mapping files and the job's stored version."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from multiprocessing import RawValue
from pathlib import Path, PurePath
from typing import Any

import msgspec

from applier.mapping.files.mapping_set import parse_file, read_files
from applier.mapping.files.offered_fields import read_offered, removed_fields
from applier.mapping.values.scope import Document
from applier.settings import ApplierSettings
from applier.versions.content import Content, configured_rules
from applier.versions.grown import after_renames, same_json, was_offered, with_growth
from outbox.common.errors import UsageError
from outbox.mappings import StoredVersion
from outbox.naming import BY_ID, Naming

FOR_NO_MAPPINGS = 'To keep every document as JSON, set output.mapping.mode to "jsonb".'


class OfferedMappings:
    """The mappings that a command brings along. It is made once, by whichever process gets to it."""

    def __init__(
        self,
        settings: ApplierSettings,
        by: str = "rowcast",
        documents: Callable[[], Iterable[Document]] | None = None,
    ) -> None:
        """`documents` reads the source, to find the types of new columns that declare none."""
        self._settings = settings
        self.by = by
        self.documents = documents
        # In shared memory, so that a worker that is restarted later does not offer old files.
        self._pending = RawValue("b", True)

    @property
    def pending(self) -> bool:
        return bool(self._pending.value)

    def withdraw(self) -> None:
        self._pending.value = False

    def choose(
        self,
        stored: Sequence[StoredVersion],
        last_fingerprint: str | None,
        jobs_naming: Naming = BY_ID,
    ) -> Content:
        """The mappings to use. `last_fingerprint` is of those that the job last ran with."""
        current = stored[-1] if stored else None
        if current and not self.pending:
            return Content.of(current)
        rules = self._rules(current)
        if jobs_naming.has_database or self._settings.naming.has_database:
            rules["many_databases"] = True
        nothing = Content({}, rules)
        ran_without = last_fingerprint and (
            last_fingerprint == nothing.parse(self._settings).fingerprint
        )
        if self._settings.wants_no_mappings:
            return nothing
        path = self._settings.mappings
        if path and not (self._settings.mappings_only_to_start and (current or ran_without)):
            content = self._with_growth(path, stored, rules)
            had_files = current.files if current else last_fingerprint and not ran_without
            if had_files and not content.files:
                raise UsageError(
                    f'{path} holds no mapping, and the job "{self._settings.job}" has some. '
                    f"`rowcast mappings pull` writes them there. {FOR_NO_MAPPINGS}"
                )
            return content
        if current:
            return replace(Content.of(current), rules=rules)
        if last_fingerprint and not ran_without:
            raise UsageError(
                f'The job "{self._settings.job}" last ran with mappings that it has not stored yet. '
                f"Start it once with --mappings PATH, or from its own folder. {FOR_NO_MAPPINGS}"
            )
        return nothing

    def _rules(self, current: StoredVersion | None) -> dict[str, Any]:
        """What the command does not state, the job keeps."""
        settings, rules = self._settings, configured_rules(self._settings)
        if current:
            rules = current.rules | {name: rules[name] for name in settings.stated_rules}
        if settings.infers is False or settings.wants_no_mappings:
            rules.pop("inference", None)
        elif settings.infers:
            given = json.loads(msgspec.json.encode(settings.inference))
            stated = {key: given[key] for key in ("kind_by", "max_depth") if given[key]}
            rules["inference"] = given | rules.get("inference", {}) | stated
        kinds = rules.pop("kinds", {}) | settings.stated_kinds
        if kinds.get("only") or kinds.get("skip"):
            fields = rules.get("inference", {}).get("kind_by") or kinds.get("fields", [])
            rules["kinds"] = kinds | {"fields": fields}
        return rules

    def _with_growth(
        self, path: Path, stored: Sequence[StoredVersion], rules: dict[str, Any]
    ) -> Content:
        inferred = after_renames(self.inferred_fields, self._files, stored)
        files = with_growth(self._files, inferred, stored)
        if stored and was_offered(self._files, stored) and same_json(files, stored[-1].files):
            files = stored[-1].files
        # A field stays removed, even if the files next come without their `.inferred.json`.
        removed, earlier = {}, after_renames(rules.get("removed", {}), files, stored)
        for name, text in files.items():
            offered = [*inferred.get(name, ()), *earlier.get(name, ())]
            mapping, problems = parse_file(name, text)
            if offered and mapping and not any(problem.fatal for problem in problems):
                removed[name] = removed_fields(mapping, offered)
        rules = {key: value for key, value in rules.items() if key != "removed"}
        if removed := {name: paths for name, paths in removed.items() if paths}:
            rules["removed"] = removed
        folder = PurePath(path if path.is_dir() else path.parent)
        return Content(files, rules, folder, offered=self._files if files != self._files else None)

    @cached_property
    def inferred_fields(self) -> dict[str, list[str]]:
        """By file name, the paths that Rowcast has written into the files."""
        return read_offered(self._settings.mappings) if self._settings.mappings else {}

    @cached_property
    def _files(self) -> dict[str, str]:
        return read_files(self._settings.mappings, self._settings.limits)
