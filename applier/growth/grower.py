"""Before a batch is written, adds the columns, tables and mappings that its documents need."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf

from applier.bound_mappings import BoundMappings, OutOfDate
from applier.engines.errors import LockWait
from applier.growth.altering import Alteration
from applier.growth.marks import Marks
from applier.growth.needs import Need, Needs, Wish
from applier.growth.proposals import Proposals
from applier.mapping.infer.additions import Additions
from applier.mapping.infer.file_edits import with_additions
from applier.mapping.rows.mapper import Mapped
from applier.mapping.spec import MappingError
from applier.target import Target
from applier.versions.content import Content
from applier.versions.grown import applicable
from applier.versions.mapping_versions import MappingVersions
from outbox.claims import Claims

log = logging.getLogger(__name__)

# How long to leave it after a refusal, and at least after a table was in use.
_AFTER_REFUSAL_SECONDS = 60.0
_AFTER_LOCK_SECONDS = 0.3
_BETWEEN_PATIENT_TRIES_SECONDS = 10.0
_MOST_REFUSALS_REMEMBERED = 100_000


class Grower:
    """One applier's part in growing a job's mappings.

    Additions are first recorded as a proposal, then made in the target, and then made current. So
    whichever applier finds a proposal can finish it.
    """

    def __init__(self, target: Target, claims: Claims) -> None:
        self._target, self._claims = target, claims
        self._marks: tuple[MappingVersions, Marks] | None = None
        self._refused_until: dict[Wish, float] = {}
        self._clashes: set[str] = set()
        # By file: why its proposal is held up, and when to try it again.
        self._blocked: dict[str, tuple[LockWait, float]] = {}
        self._last_patient_try = -inf

    def prepare(
        self, bound: BoundMappings, documents: Sequence[Mapped]
    ) -> list[tuple[Mapped, LockWait]]:
        """Make the documents ready to be written. Returns those that must wait for a table.

        Raises `OutOfDate` if the mappings have grown, since the documents must be mapped again.
        """
        if not (
            odd := [
                mapped
                for mapped in documents
                if mapped.leftovers or mapped.document or mapped.unmatched
            ]
        ):
            return []
        marks = self._current_marks(bound)
        while True:
            needs = Needs(self._target, bound, marks, odd, self._is_refused, self._clashes)
            if not needs.by_file or self._try_to_meet(bound, needs.by_file):
                break
        waiting = [
            (m, self._blocked[file][0]) for file, n in needs.by_file.items() for m in n.documents
        ]
        held = {mapped.change.sequence_id for mapped, _ in waiting}
        marks.set_for([m for m in odd if m.change.sequence_id not in held], needs.without_kind)
        return waiting

    def finish_proposals(self, bound: BoundMappings) -> None:
        """For those that a crash left, if no document has asked for them since."""
        if pending := self._proposals(bound).pending():
            self._finish(bound, pending)

    def _try_to_meet(self, bound: BoundMappings, needs: Mapping[str, Need]) -> bool:
        """True if every need waits for a lock. False if they are to be worked out again."""
        if all(map(self._must_wait, needs)):
            return True
        clashes = len(self._clashes)
        pending = self._proposals(bound).add({file: need.additions for file, need in needs.items()})
        refusals = self._finish(bound, pending)
        for file, need in needs.items():
            is_ours = pending.get(file) is need.additions and len(self._clashes) == clashes
            if is_ours and file not in self._blocked:
                self._note_refusal(need, refusals.get(file, []))
            elif file not in pending and self._blocked:
                self._blocked[file] = next(iter(self._blocked.values()))
        return all(file in self._blocked for file in needs)

    def _finish(
        self, bound: BoundMappings, pending: Mapping[str, Additions]
    ) -> dict[str, list[str]]:
        """Raises `OutOfDate` if anything was added. Otherwise returns what was refused, by file."""
        content = Content.of(bound.versions.stored[-1])
        self._blocked = {file: why for file, why in self._blocked.items() if file in pending}
        finished, done, refusals = {}, {}, {}
        for file, proposed in pending.items():
            if self._must_wait(file):
                continue
            started = time.monotonic()
            try:
                additions, refusals[file] = self._alter(bound, file, proposed, content)
            except LockWait as error:
                pause = max(_AFTER_LOCK_SECONDS, 4 * (time.monotonic() - started))
                why = LockWait(f"{'; '.join(proposed.phrases(file))} is still to be done ({error})")
                self._blocked[file] = why, time.monotonic() + pause
                continue
            if self._blocked.pop(file, None):
                self._last_patient_try = -inf
            finished[file] = proposed
            if additions:
                done[file], content = additions, _with(content, file, additions)
        if finished:
            self._proposals(bound).settle(finished, done, content)
        if done:
            raise OutOfDate("The mappings have grown.")
        return refusals

    def _alter(
        self, bound: BoundMappings, file: str, proposed: Additions, content: Content
    ) -> tuple[Additions, list[str]]:
        """The additions that the target now has, and what it refused."""
        # A user may have pushed other mappings since this was proposed.
        if not (additions := applicable(proposed, file, content.files)):
            return additions, []
        try:
            grown = _with(content, file, additions).parse(self._target.settings)
        except MappingError as error:
            return Additions(), [str(error)]
        alteration = Alteration(self._target, bound, grown, patient=self._may_be_patient(file))
        additions = alteration.run(additions)
        self._clashes |= {name.rpartition(".")[2] for name in alteration.clashes}
        return additions, alteration.refusals

    def _may_be_patient(self, file: str) -> bool:
        """Where waiting holds readers up, it is worth it only for the lock of another applier."""
        due = time.monotonic() > self._last_patient_try + _BETWEEN_PATIENT_TRIES_SECONDS
        if patient := file in self._blocked and due and self._claims.others_hold_claims():
            self._last_patient_try = time.monotonic()
        return patient

    def _must_wait(self, file: str) -> bool:
        return file in self._blocked and time.monotonic() < self._blocked[file][1]

    def _is_refused(self, wish: Wish) -> bool:
        return time.monotonic() < self._refused_until.get(wish, -inf)

    def _note_refusal(self, need: Need, refusals: Sequence[str]) -> None:
        if not need.wishes <= self._refused_until.keys():
            log.warning(
                "Job %s: cannot change its tables, so values are kept as JSON for now. %s",
                self._target.settings.job,
                " ".join(refusals[:1]),
            )
        if len(self._refused_until) > _MOST_REFUSALS_REMEMBERED:
            self._refused_until = {
                w: t for w, t in self._refused_until.items() if self._is_refused(w)
            }
        self._refused_until |= dict.fromkeys(need.wishes, time.monotonic() + _AFTER_REFUSAL_SECONDS)

    def _proposals(self, bound: BoundMappings) -> Proposals:
        return Proposals(self._target, bound, self._claims.database, self._claims.node)

    def _current_marks(self, bound: BoundMappings) -> Marks:
        history = bound.versions
        if not (self._marks and self._marks[0] is history):
            job = self._target.settings.job
            self._marks = history, Marks(self._claims.database, job, history.number)
        return self._marks[1]


def _with(content: Content, file: str, additions: Additions) -> Content:
    text = with_additions(content.files.get(file), additions)
    return replace(content, files={**content.files, file: text})
