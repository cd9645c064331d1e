"""Finds the values that the old mappings keep out, and that the new ones would copy."""

from collections import defaultdict
from collections.abc import Iterator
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
from rowcast.plans.tally import Scale, Tally, Tried


class _Move(NamedTuple):
    """Documents go from one mapping to another, or to its next version."""

    old: MappingSpec
    new: MappingSpec


class ExclusionTrial:
    def __init__(self, old: MappingSet | None, new: MappingSet, scale: Scale) -> None:
        self._old = old
        self._new = new
        self._scale = scale
        self._copied: dict[_Move, dict[Steps, Tally]] = defaultdict(lambda: defaultdict(Tally))
        # The new exclusions that have met a value, by their mapping's name.
        self._effective: set[tuple[str, Steps]] = set()
        self._ending = cache(_ending)

    def add(self, tried: Tried, document: Document) -> None:
        before = taker(self._old, document) if self._old else None
        now = taker(self._new, document)
        if before is None or now is None:
            return
        move = _Move(before, now)
        ending = self._ending(move)
        for keys in ending:
            if _has_value(document, keys):
                self._copied[move][keys].add(tried)
        if ending:
            for keys in _starting(move):
                if (now.name, keys) not in self._effective and _has_value(document, keys):
                    self._effective.add((now.name, keys))

    def effects(self) -> Iterator[Effect]:
        edits = []
        for mapping in self._new.own:
            before = predecessor(self._old, mapping)
            if before:
                edits.append(_Move(before, mapping))
        for edit in edits:
            yield from self._of_edit(edit)
        for move, copied in list(self._copied.items()):
            if move not in edits:
                yield from self._of_move(move, copied)

    def _of_edit(self, edit: _Move) -> Iterator[Effect]:
        starting = _starting(edit)
        idle = [keys for keys in starting if (edit.new.name, keys) not in self._effective]
        for keys in self._ending(edit):
            copied = self._copied[edit][keys]
            text = f"{text_of(keys)} is no longer excluded"
            if copied:
                text += f", and would be copied from {self._scale.counted(copied, 'document')}"
            is_slip = bool(copied and idle)
            if is_slip:
                text += f". No document has {text_of(idle[0])}. Did you mean {text_of(keys)}?"
            yield self._effect(edit.new.file_name, text, copied, is_slip=is_slip)
        if starting:
            listed = ", ".join(dict.fromkeys(map(text_of, starting)))
            text = f"leaves out {listed} from now on"
            yield Effect(code="exclusion_starts", sign="-", subject=edit.new.file_name, text=text)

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


def _starting(move: _Move) -> list[Steps]:
    return [keys for keys in move.new.exclude if not is_excluded(keys, move.old.exclude)]


def _has_value(document: Document, keys: Steps) -> bool:
    without = deepcopy(document.body)
    remove(without, keys)
    return without != document.body
