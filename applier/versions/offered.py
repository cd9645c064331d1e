"""`OfferedMappings`: a command's mapping files, and when they win over the job's stored version."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from multiprocessing import RawValue
from pathlib import Path, PurePath
from typing import Any

import msgspec

from applier.mapping.files.inferred_fields import read_inferred_fields, removed_fields
from applier.mapping.files.loading import read_files
from applier.mapping.values.scope import Document
from applier.settings import ApplierSettings
from applier.versions.content import Content, configured_rules
from applier.versions.grown import (
    after_renames,
    same_json,
    valid_mappings,
    was_offered,
    with_growth,
)
from outbox.common.errors import UsageError
from outbox.mappings import StoredVersion
from outbox.naming import BY_ID, Naming

FOR_NO_MAPPINGS = 'To keep every document as JSON, set output.mapping.mode to "jsonb".'


class OfferedMappings:
    """The mappings that a command brings along.

    They are offered once, by whichever of its processes gets there first. After that, the job's
    stored version counts.
    """

    def __init__(
        self,
        settings: ApplierSettings,
        by: str = "rowcast",
        documents: Callable[[], Iterable[Document]] | None = None,
    ) -> None:
        """`by` is recorded with the version, as who made it.

        `documents` reads the source, to find the types of new columns that declare none.
        """
        self._settings = settings
        self.by = by
        self.documents = documents
        # In shared memory, so that a worker that is restarted later does not offer old files.
        self._pending = RawValue("b", True)

    @property
    def pending(self) -> bool:
        """Whether the mappings have yet to be offered."""
        return bool(self._pending.value)

    def withdraw(self) -> None:
        """Stop offering them, in every process of the command."""
        self._pending.value = False

    def choose(
        self,
        stored: Sequence[StoredVersion],
        last_fingerprint: str | None,
        jobs_naming: Naming = BY_ID,
    ) -> Content:
        """The mappings to use. `last_fingerprint` is of those that the job last ran with."""
        settings = self._settings
        current = stored[-1] if stored else None
        if current and not self.pending:
            return Content.of(current)

        rules = self._rules(current, jobs_naming)
        no_mappings = Content({}, rules)
        # Neither holds for a job that has never run.
        ran_without_mappings = ran_with_mappings = False
        if last_fingerprint:
            ran_without_mappings = last_fingerprint == no_mappings.parse(settings).fingerprint
            ran_with_mappings = not ran_without_mappings

        if settings.wants_no_mappings:
            return no_mappings
        has_started = current is not None or ran_without_mappings
        if settings.mappings and not (settings.mappings_only_to_start and has_started):
            content = self._from_files(settings.mappings, stored, rules)
            had_files = bool(current.files) if current else ran_with_mappings
            if had_files and not content.files:
                raise UsageError(
                    f'{settings.mappings} holds no mapping, and the job "{settings.job}" has some. '
                    f"`rowcast mappings pull` writes them there. {FOR_NO_MAPPINGS}"
                )
            return content
        if current:
            return replace(Content.of(current), rules=rules)
        if ran_with_mappings:
            raise UsageError(
                f'The job "{settings.job}" last ran with mappings that it has not stored yet. '
                f"Start it once with --mappings PATH, or from its own folder. {FOR_NO_MAPPINGS}"
            )
        return no_mappings

    def _rules(self, current: StoredVersion | None, jobs_naming: Naming) -> dict[str, Any]:
        """What the command does not state, the job keeps."""
        settings = self._settings
        rules = configured_rules(settings)
        if current:
            stated = {name: rules[name] for name in settings.stated_rules}
            rules = current.rules | stated

        if settings.infers is False or settings.wants_no_mappings:
            rules.pop("inference", None)
        elif settings.infers:
            rules["inference"] = self._inference_rule(rules.get("inference", {}))

        kinds = rules.pop("kinds", {}) | settings.stated_kinds
        if kinds.get("only") or kinds.get("skip"):
            kind_by = rules.get("inference", {}).get("kind_by")
            rules["kinds"] = kinds | {"fields": kind_by or kinds.get("fields", [])}

        if jobs_naming.has_database or settings.naming.has_database:
            rules["many_databases"] = True
        return rules

    def _inference_rule(self, stored_rule: dict[str, Any]) -> dict[str, Any]:
        """The job's own, but for a `kind_by` or `max_depth` that the command states."""
        configured = json.loads(msgspec.json.encode(self._settings.inference))
        stated = {key: configured[key] for key in ("kind_by", "max_depth") if configured[key]}
        rule: dict[str, Any] = configured | stored_rule | stated
        return rule

    def _from_files(
        self, path: Path, stored: Sequence[StoredVersion], rules: dict[str, Any]
    ) -> Content:
        """The command's files, with the job's growth that they lack."""
        inferred = after_renames(self.inferred_fields, self._files, stored)
        files = with_growth(self._files, inferred, stored)
        if stored and was_offered(self._files, stored) and same_json(files, stored[-1].files):
            files = stored[-1].files

        # A field stays removed, even if the files next come without their `.inferred.json`.
        removed_earlier = after_renames(rules.get("removed", {}), files, stored)
        removed = {}
        for mapping in valid_mappings(files):
            once_had = [*inferred.get(mapping.file, ()), *removed_earlier.get(mapping.file, ())]
            if not once_had:
                continue
            paths = removed_fields(mapping, once_had)
            if paths:
                removed[mapping.file] = paths
        rules = {key: value for key, value in rules.items() if key != "removed"}
        if removed:
            rules["removed"] = removed

        folder = PurePath(path if path.is_dir() else path.parent)
        offered = self._files if files != self._files else None
        return Content(files, rules, folder, offered=offered)

    @cached_property
    def inferred_fields(self) -> dict[str, list[str]]:
        """By file name, the paths that Rowcast has written into the files."""
        return read_inferred_fields(self._settings.mappings) if self._settings.mappings else {}

    @cached_property
    def _files(self) -> dict[str, str]:
        return read_files(self._settings.mappings, self._settings.limits)
