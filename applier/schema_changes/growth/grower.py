"""Before a batch is written, adds the columns, tables and mappings that its documents need."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

from applier.bound_mappings import BoundMappings, OutOfDate
from applier.engines.errors import LockWait
from applier.mapping.infer.additions import Additions
from applier.mapping.infer.file_edits import with_additions
from applier.mapping.rows.mapper import Mapped
from applier.mapping.spec import MappingError, MappingSpec
from applier.schema_changes.growth.altering import Alteration
from applier.schema_changes.growth.outlines import note_outlines
from applier.schema_changes.growth.path_ids import PathIds
from applier.schema_changes.growth.proposals import Proposals, permit_to_grow
from applier.schema_changes.growth.refusals import RecentRefusals
from applier.schema_changes.growth.survey import BatchSurvey, WantedAdditions
from applier.target import Target
from applier.versions.content import Content
from applier.versions.grown import applicable
from applier.versions.mapping_versions import MappingVersions
from outbox.claims import Claims
from outbox.common.errors import Outage

log = logging.getLogger(__name__)

# The shortest pause after a table was in use.
_AFTER_LOCK_SECONDS = 0.3
_BETWEEN_PATIENT_TRIES_SECONDS = 10.0
# Each survey after the first follows a refusal or a taken name, which it then avoids.
_MOST_SURVEYS = 50


class WaitingDocument(NamedTuple):
    """It cannot be written yet, as a table that must change for it is in use."""

    document: Mapped
    error: LockWait


class _Blocked(NamedTuple):
    """Why a proposal is held up, and when to try it again."""

    error: LockWait
    retry_at: float


class _Altered(NamedTuple):
    """The additions of a proposal that the target now has, and why it lacks the others."""

    additions: Additions
    refusals: list[str]


class Grower:
    """One applier's part in growing a job's mappings.

    Additions are first recorded as a proposal, then made in the target, and then made current. So
    whichever applier finds a proposal can finish it. The target gets their outline before the DDL,
    in case the outbox is lost.
    """

    def __init__(self, target: Target, claims: Claims) -> None:
        self._target = target
        self._claims = claims
        self._path_ids: PathIds | None = None
        self._refusals = RecentRefusals()
        # Names for new tables that turned out to be in use.
        self._taken_names: set[str] = set()
        # The mappings that were designed for kinds whose file the user has deleted, by its name.
        self._unwanted: dict[str, MappingSpec] = {}
        # By the name of the proposal's file.
        self._blocked: dict[str, _Blocked] = {}
        self._last_patient_try = -inf

    def prepare(self, bound: BoundMappings, documents: Sequence[Mapped]) -> list[WaitingDocument]:
        """Make the documents ready to be written. Returns those that must wait for a table.

        Raises `OutOfDate` if the mappings have grown, since the documents must be mapped again.
        """
        not_fully_mapped = [
            mapped
            for mapped in documents
            if mapped.leftovers or mapped.document or mapped.unmatched
        ]
        if not not_fully_mapped:
            return []
        path_ids = self._path_ids_for(bound.versions)
        for _ in range(_MOST_SURVEYS):
            survey = BatchSurvey(
                self._target, bound, path_ids, self._refusals, self._taken_names, self._unwanted
            )
            survey.run(not_fully_mapped)
            if all(self._must_wait(file) for file in survey.wanted):
                break
            self._try_to_add(bound, survey.wanted)
            if all(file in self._blocked for file in survey.wanted):
                break
            # Something was refused or a name was taken, so the documents now call for less or other.
        else:
            files = ", ".join(survey.wanted)
            raise Outage(f"After {_MOST_SURVEYS} tries, the tables of {files} still cannot grow.")

        waiting = []
        for file, wanted in survey.wanted.items():
            error = self._blocked[file].error
            waiting += [WaitingDocument(mapped, error) for mapped in wanted.documents]
        held = {each.document.change.sequence_id for each in waiting}
        ready = [mapped for mapped in not_fully_mapped if mapped.change.sequence_id not in held]
        path_ids.assign(ready, survey.without_kind)
        return waiting

    def finish_proposals(self, bound: BoundMappings) -> None:
        """For those that a crash left, if no document has asked for them since."""
        pending = self._proposals(bound).pending()
        if pending:
            self._finish(bound, pending)

    def _try_to_add(self, bound: BoundMappings, by_file: Mapping[str, WantedAdditions]) -> None:
        """Raises `OutOfDate` if anything was added. Otherwise notes what is refused or blocked."""
        names_taken_before = len(self._taken_names)
        proposed = {file: wanted.additions for file, wanted in by_file.items()}
        pending = self._proposals(bound).add(proposed)
        refusals = self._finish(bound, pending)
        # That is no refusal: the next survey chooses another name.
        met_taken_name = len(self._taken_names) > names_taken_before
        for file, wanted in by_file.items():
            is_our_proposal = pending.get(file) is wanted.additions
            if is_our_proposal and not met_taken_name and file not in self._blocked:
                self._note_refusal(wanted, refusals.get(file, []))
            elif file not in pending and self._blocked:
                # It cannot be proposed before an earlier proposal is finished, so it waits as long.
                self._blocked[file] = next(iter(self._blocked.values()))

    def _finish(
        self, bound: BoundMappings, pending: Mapping[str, Additions]
    ) -> dict[str, list[str]]:
        """Raises `OutOfDate` if anything was added. Otherwise returns what was refused, by file."""
        content = Content.of(bound.versions.stored[-1])
        self._blocked = {file: why for file, why in self._blocked.items() if file in pending}
        finished: dict[str, Additions] = {}
        added: dict[str, Additions] = {}
        refusals: dict[str, list[str]] = {}
        if not self._announce(pending, content):
            return refusals
        for file, proposed in pending.items():
            altered = self._alter_unless_blocked(bound, file, proposed, content)
            if altered is None:
                continue
            finished[file] = proposed
            refusals[file] = altered.refusals
            if altered.additions:
                added[file] = altered.additions
                content = _grown_content(content, file, altered.additions)
        incomplete = [file for file in finished if added.get(file) != finished[file]]
        if incomplete:
            # What the owner now adds by hand under those names is not ours.
            note_outlines(self._target, content.files, incomplete)
        if finished:
            self._proposals(bound).settle(finished, added, content)
        if added:
            raise OutOfDate("The mappings have grown.")
        return refusals

    def _announce(self, pending: Mapping[str, Additions], content: Content) -> bool:
        """Record in the target what is about to be added. False if a lock is in the way."""
        due = [file for file in pending if not self._must_wait(file)]
        if not due:
            return True
        files = dict(content.files)
        for file in due:
            additions = applicable(pending[file], file, content.files)
            if additions:
                files[file] = with_additions(files.get(file), additions)
        started = time.monotonic()
        try:
            note_outlines(self._target, files, due)
        except LockWait as error:
            for file in due:
                self._block(file, pending[file], error, started)
            return False
        return True

    def _block(self, file: str, proposed: Additions, error: LockWait, started: float) -> None:
        # So at most a fifth of the time goes into waiting for the lock.
        pause = max(_AFTER_LOCK_SECONDS, 4 * (time.monotonic() - started))
        why = LockWait(f"{'; '.join(proposed.phrases(file))} is still to be done ({error})")
        self._blocked[file] = _Blocked(why, time.monotonic() + pause)

    def _alter_unless_blocked(
        self, bound: BoundMappings, file: str, proposed: Additions, content: Content
    ) -> _Altered | None:
        """None if a table is in use, or was so a moment ago."""
        if self._must_wait(file):
            return None
        started = time.monotonic()
        try:
            altered = self._alter(bound, file, proposed, content)
        except LockWait as error:
            self._block(file, proposed, error, started)
            return None
        if file in self._blocked:
            del self._blocked[file]
            self._last_patient_try = -inf
        return altered

    def _alter(
        self, bound: BoundMappings, file: str, proposed: Additions, content: Content
    ) -> _Altered:
        # A user may have pushed other mappings since this was proposed.
        additions = applicable(proposed, file, content.files)
        if not additions:
            return _Altered(additions, [])
        try:
            grown = _grown_content(content, file, additions).parse(self._target.settings)
        except MappingError as error:
            return _Altered(Additions(), [str(error)])
        permit = permit_to_grow(self._target.job, {file: additions})
        patient = self._take_patient_try(file)
        alteration = Alteration(self._target, bound, grown, permit, patient=patient)
        present = alteration.run(additions)
        for table in alteration.taken_names:
            _schema, _, name = table.rpartition(".")
            self._taken_names.add(name)
        return _Altered(present, alteration.refusals)

    def _take_patient_try(self, file: str) -> bool:
        """Where waiting holds readers up, it is worth it only for the lock of another applier."""
        is_due = time.monotonic() > self._last_patient_try + _BETWEEN_PATIENT_TRIES_SECONDS
        if file in self._blocked and is_due and self._claims.others_hold_claims():
            self._last_patient_try = time.monotonic()
            return True
        return False

    def _must_wait(self, file: str) -> bool:
        return file in self._blocked and time.monotonic() < self._blocked[file].retry_at

    def _note_refusal(self, wanted: WantedAdditions, refusals: Sequence[str]) -> None:
        if not self._refusals.were_refused_before(wanted.causes):
            first_refusal = refusals[0] if refusals else ""
            log.warning(
                "Job %s: cannot change its tables, so values are kept as JSON for now. %s",
                self._target.job,
                first_refusal,
            )
        self._refusals.add(wanted.causes)

    def _proposals(self, bound: BoundMappings) -> Proposals:
        return Proposals(self._target, bound, self._claims.database, self._claims.node)

    def _path_ids_for(self, versions: MappingVersions) -> PathIds:
        if self._path_ids is None or self._path_ids.versions is not versions:
            self._path_ids = PathIds(self._claims.database, self._target.job, versions)
        return self._path_ids


def _grown_content(content: Content, file: str, additions: Additions) -> Content:
    text = with_additions(content.files.get(file), additions)
    return replace(content, files={**content.files, file: text})
