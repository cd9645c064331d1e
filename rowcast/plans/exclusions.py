"""Finds the values that the old mappings keep out, and that the new ones would copy."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from copy import deepcopy
from functools import cache
from typing import NamedTuple

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.leftovers.exclusion import is_excluded, remove, text_of
from applier.mapping.leftovers.layout import Layout
from applier.mapping.spec import MappingSpec
from applier.mapping.values.paths import Steps
from applier.mapping.values.scope import Document
from outbox.plans import Effect
from rowcast.plans.matches import predecessor, taker
from rowcast.plans.slips import nearest, paths_in
from rowcast.plans.tally import Scale, Tally, Tried

_MOST_KNOWN_PATHS = 2000


class _Move(NamedTuple):
    """Documents go from one mapping to another, or to its next version."""

    old: MappingSpec
    new: MappingSpec


class ExclusionTrial:
    def __init__(
        self, old: MappingSet | None, new: MappingSet, scale: Scale, once_had: Collection[str] = ()
    ) -> None:
        """`once_had` are the names of all the files that the job has ever had."""
        self._old = old
        self._new = new
        self._scale = scale
        self._once_had = once_had
        self._copied: dict[_Move, dict[Steps, Tally]] = defaultdict(lambda: defaultdict(Tally))
        self._ending = cache(_ending)
        # By a new mapping's name: its new exclusions, and those that have met no value so far.
        self._starting = {each.name: _starting(predecessor(old, each), each) for each in new.own}
        self._idle = {name: list(starting) for name, starting in self._starting.items()}
        # And the paths of its documents, with one document for each.
        self._paths: dict[str, dict[Steps, str]] = defaultdict(dict)
        # The documents that were skipped since their mapping was removed, by its file.
        self._returning: dict[str, Tally] = defaultdict(Tally)

    def add(self, tried: Tried, document: Document) -> None:
        now = taker(self._new, document)
        if now is None:
            return
        self._try_new_exclusions(now, tried, document)
        before = taker(self._old, document) if self._old else None
        if before:
            move = _Move(before, now)
            for keys in self._ending(move):
                if _has_value(document, keys):
                    self._copied[move][keys].add(tried)
        elif now.file_name in self._once_had and not predecessor(self._old, now):
            self._returning[now.file_name].add(tried)

    def _try_new_exclusions(self, mapping: MappingSpec, tried: Tried, document: Document) -> None:
        idle = self._idle.get(mapping.name)
        if not idle:
            return
        idle[:] = [keys for keys in idle if not _has_value(document, keys)]
        paths = self._paths[mapping.name]
        if len(paths) < _MOST_KNOWN_PATHS:
            for steps in paths_in(document.body):
                paths.setdefault(steps, tried.doc_id)

    def effects(self) -> Iterator[Effect]:
        edits = []
        for mapping in self._new.own:
            before = predecessor(self._old, mapping)
            of_edit = []
            if before:
                edits.append(_Move(before, mapping))
                of_edit = list(self._of_edit(edits[-1]))
            yield from of_edit
            if not any(effect.weight == "mistake" for effect in of_edit):
                yield from self._of_near_misses(mapping)
        for move, copied in list(self._copied.items()):
            if move not in edits:
                yield from self._of_move(move, copied)
        for file, documents in self._returning.items():
            counted = self._scale.counted(documents, "document")
            text = f"it was removed, and is back, so {counted} would be copied again"
            yield self._effect(file, text, documents, is_slip=False)

    def _of_edit(self, edit: _Move) -> Iterator[Effect]:
        idle = self._idle[edit.new.name]
        for keys in self._ending(edit):
            copied = self._copied[edit][keys]
            text = f"{text_of(keys)} is no longer excluded"
            if copied:
                text += f", and would be copied from {self._scale.counted(copied, 'document')}"
            is_slip = bool(copied and idle)
            if is_slip:
                text += f". No document has {text_of(idle[0])}. Did you mean {text_of(keys)}?"
            yield self._effect(edit.new.file_name, text, copied, is_slip=is_slip)
        starting = self._starting[edit.new.name]
        if starting:
            text = f"leaves out {', '.join(map(text_of, starting))} from now on"
            yield Effect(code="exclusion_starts", sign="-", subject=edit.new.file_name, text=text)

    def _of_near_misses(self, mapping: MappingSpec) -> Iterator[Effect]:
        """An exclusion may well be for a field that is yet to come, so this is no sure mistake."""
        paths = self._paths[mapping.name]
        copied = {
            text_of(steps): steps for steps in paths if not is_excluded(steps, mapping.exclude)
        }
        for keys in self._idle[mapping.name]:
            meant = nearest(text_of(keys).replace("[*]", ""), copied)
            if meant:
                yield Effect(
                    code="exclusion_selects_nothing",
                    weight="loss",
                    sign="!",
                    subject=mapping.file_name,
                    text=f"no document has the excluded {text_of(keys)}. Did you mean {meant}?",
                    example=paths[copied[meant]],
                )

    def _of_move(self, move: _Move, copied: dict[Steps, Tally]) -> Iterator[Effect]:
        where = f"to {move.new.file_name}"
        if move.new.source is None:
            where = f"whole into {self._new.json_table}"
        for keys, documents in copied.items():
            counted = self._scale.counted(documents, "document")
            text = f"{counted} would go {where}, with the excluded {text_of(keys)}"
            yield self._effect(move.old.file_name, text, documents, is_slip=False)

    def _effect(self, file: str, text: str, documents: Tally, *, is_slip: bool) -> Effect:
        return Effect(
            code="exclusion_ends",
            weight="mistake" if is_slip else "loss",
            sign="!",
            subject=file,
            text=text,
            count=self._scale.count(documents),
            example=documents.example,
        )


def _ending(move: _Move) -> list[Steps]:
    """The old exclusions whose values the new mapping would put somewhere."""
    new = move.new
    ended = [keys for keys in dict.fromkeys(move.old.exclude) if not is_excluded(keys, new.exclude)]
    if not ended or new.source is None or new.keeps_leftovers:
        return ended
    layout = Layout(new)
    return [keys for keys in ended if "*" in keys or layout.is_guess or layout.reads(keys)]


def _starting(before: MappingSpec | None, mapping: MappingSpec) -> list[Steps]:
    excluded_before = before.exclude if before else ()
    return [
        keys for keys in dict.fromkeys(mapping.exclude) if not is_excluded(keys, excluded_before)
    ]


def _has_value(document: Document, keys: Steps) -> bool:
    without = deepcopy(document.body)
    remove(without, keys)
    return without != document.body
