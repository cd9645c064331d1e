"""`OfferedMappings`: a command's mapping files, and when they win over the job's stored version."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from multiprocessing import RawValue
from pathlib import Path, PurePath

import msgspec

from applier.mapping.files.choice import KindChoice
from applier.mapping.files.inferred_fields import read_inferred_fields, removed_fields
from applier.mapping.files.loading import read_files, valid_mappings
from applier.mapping.spec import Inference
from applier.settings import ApplierSettings
from applier.versions.content import Content
from applier.versions.grown import after_renames, same_json, was_offered, with_growth
from applier.versions.old_files import with_current_exclusions
from applier.versions.renames import renames_for
from applier.versions.rules import Rules
from applier.versions.written_types import converted_columns
from outbox.common.errors import UsageError
from outbox.mappings import StoredVersion
from outbox.naming import BY_ID, Naming

FOR_NO_MAPPINGS = 'To keep every document as JSON, set output.mapping.mode to "jsonb".'


class OfferedMappings:
    """The mappings that a command brings along.

    They are offered once, by whichever of its processes gets there first. After that, the job's
    stored version counts.
    """

    def __init__(self, settings: ApplierSettings, *, by_starting_node: bool = False) -> None:
        """A starting node offers whatever files lie there. Nobody may have chosen them just now."""
        self._settings = settings
        self.by_starting_node = by_starting_node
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
            # The first release stored no versions, and no type of its converted in such a mapping.
            if current or not ran_with_mappings:
                content = self._with_conversions(content, stored)
            return content
        if current:
            return replace(Content.of(current), rules=rules)
        if ran_with_mappings:
            raise UsageError(
                f'The job "{settings.job}" last ran with mappings that it has not stored yet. '
                f"Start it once with --mappings PATH, or from its own folder. {FOR_NO_MAPPINGS}"
            )
        return no_mappings

    def _rules(self, current: StoredVersion | None, jobs_naming: Naming) -> Rules:
        """What the command does not state, the job keeps."""
        settings = self._settings
        rules = Rules(settings.json_table, settings.unmatched, settings.processing.backfill)
        if current:
            stated = {name: getattr(rules, name) for name in settings.stated_rules}
            rules = msgspec.structs.replace(Rules.of(current), **stated)

        inference = rules.inference
        if settings.infers is False or settings.wants_no_mappings:
            inference = None
        elif settings.infers:
            inference = settings.inference.continuing(inference)
        return msgspec.structs.replace(
            rules,
            inference=inference,
            kinds=chosen_kinds(rules.kinds, settings, inference),
            many_databases=jobs_naming.has_database or settings.naming.has_database,
        )

    def _from_files(self, path: Path, stored: Sequence[StoredVersion], rules: Rules) -> Content:
        """The command's files, with the job's growth that they lack."""
        inferred = after_renames(self.inferred_fields, self._files, stored)
        files = with_growth(self._files, inferred, stored)
        rules = msgspec.structs.replace(
            rules,
            removed=_removed_fields(files, inferred, rules, stored),
            deleted_files=deleted_files(files, self.inferred_fields, stored, rules.deleted_files),
        )
        content = Content(files, rules, PurePath(path if path.is_dir() else path.parent))
        if self.by_starting_node and stored and files != stored[-1].files:
            with_exclusions = with_current_exclusions(content, self._files_on_disk, stored)
            content = replace(
                content, files=with_exclusions.files, kept_exclusions=with_exclusions.kept
            )
        is_same = stored and same_json(content.files, stored[-1].files)
        if is_same and (was_offered(self._files, stored) or content.kept_exclusions):
            content = replace(content, files=stored[-1].files)
        if content.files != self._files:
            content = replace(content, offered=self._files)
        return content

    def _with_conversions(self, content: Content, stored: Sequence[StoredVersion]) -> Content:
        if stored and content.files == stored[-1].files:
            return content
        renames = renames_for(content.files, stored)
        converted = converted_columns(content, stored, renames, self.inferred_fields)
        return replace(content, rules=msgspec.structs.replace(content.rules, converted=converted))

    @cached_property
    def inferred_fields(self) -> dict[str, list[str]]:
        """By file name, the paths that Rowcast has written into the files."""
        settings = self._settings
        if settings.draft:
            return settings.draft.inferred_fields
        return read_inferred_fields(settings.mappings) if settings.mappings else {}

    @cached_property
    def _files(self) -> dict[str, str]:
        settings = self._settings
        if settings.draft:
            return settings.draft.files
        return read_files(settings.mappings, settings.limits)

    @property
    def _files_on_disk(self) -> dict[str, str]:
        draft = self._settings.draft
        return draft.files_on_disk if draft else self._files


class EarlierVersion(OfferedMappings):
    """Offers a stored version again, with the growth since."""

    def __init__(self, settings: ApplierSettings, version: StoredVersion) -> None:
        super().__init__(settings)
        self._version = version

    def choose(
        self,
        stored: Sequence[StoredVersion],
        last_fingerprint: str | None,
        jobs_naming: Naming = BY_ID,
    ) -> Content:
        if not self.pending:
            return Content.of(stored[-1])
        earlier = Content.of(self._version)
        files = with_growth(earlier.files, earlier.rules.removed, stored)
        return replace(earlier, files=files)


def chosen_kinds(
    stored: KindChoice, settings: ApplierSettings, inference: Inference | None
) -> KindChoice:
    """The job's choice, but for what `--only`, `--skip` and `--kind-by` state."""
    only = tuple(settings.stated_kinds.get("only", stored.only))
    skip = tuple(settings.stated_kinds.get("skip", stored.skip))
    if not (only or skip):
        return KindChoice()
    kind_by = inference.kind_by if inference else ()
    return KindChoice(only, skip, kind_by or stored.fields)


def deleted_files(
    files: dict[str, str],
    inferred: dict[str, list[str]],
    stored: Sequence[StoredVersion],
    deleted_earlier: Sequence[str] = (),
) -> list[str]:
    """The inferred files that are gone. One that a version had is known by its match rule."""
    names = {name for name in inferred if name.endswith(".json")}.union(deleted_earlier)
    names.difference_update(files)
    for version in stored:
        names.difference_update(version.files)
    return sorted(names)


def _removed_fields(
    files: dict[str, str],
    inferred: dict[str, list[str]],
    rules: Rules,
    stored: Sequence[StoredVersion],
) -> dict[str, list[str]]:
    """A field stays removed, even if the files next come without their `.inferred.json`."""
    removed_earlier = after_renames(rules.removed, files, stored)
    removed = {}
    for mapping in valid_mappings(files):
        once_had = [*inferred.get(mapping.file, ()), *removed_earlier.get(mapping.file, ())]
        paths = removed_fields(mapping, once_had) if once_had else []
        if paths:
            removed[mapping.file] = paths
    return removed
