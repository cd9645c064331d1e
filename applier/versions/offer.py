"""The one rule that decides between a command's mapping files and the job's stored version."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from multiprocessing import RawValue
from pathlib import PurePath

from applier.mapping.files.mapping_set import read_files
from applier.mapping.values.scope import Document
from applier.settings import ApplierSettings
from applier.versions.content import Content, configured_rules
from outbox.common.errors import UsageError
from outbox.mappings import StoredVersion

FOR_NO_MAPPINGS = 'To keep every document as JSON, set output.mapping.mode to "jsonb".'


class Offer:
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

    def choose(self, current: StoredVersion | None, last_fingerprint: str | None) -> Content:
        """The mappings to use. `last_fingerprint` is of those that the job last ran with."""
        if current and not self.pending:
            return Content.of(current)
        rules = configured_rules(self._settings)
        if current:
            rules = current.rules | {name: rules[name] for name in self._settings.stated_rules}
        nothing = Content({}, rules)
        ran_without = last_fingerprint and (
            last_fingerprint == nothing.parse(self._settings).fingerprint
        )
        if self._settings.wants_no_mappings:
            return nothing
        path = self._settings.mappings
        if path and not (self._settings.mappings_only_to_start and (current or ran_without)):
            had_files = current.files if current else last_fingerprint and not ran_without
            if had_files and not self._files:
                raise UsageError(
                    f'{path} holds no mapping, and the job "{self._settings.job}" has some. '
                    f"`rowcast mappings pull` writes them there. {FOR_NO_MAPPINGS}"
                )
            return Content(self._files, rules, PurePath(path if path.is_dir() else path.parent))
        if current:
            return replace(Content.of(current), rules=rules)
        if last_fingerprint and not ran_without:
            raise UsageError(
                f'The job "{self._settings.job}" last ran with mappings that it has not stored yet. '
                f"Start it once with --mappings PATH, or from its own folder. {FOR_NO_MAPPINGS}"
            )
        return nothing

    @cached_property
    def _files(self) -> dict[str, str]:
        return read_files(self._settings.mappings, self._settings.limits)
