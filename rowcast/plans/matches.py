"""Tries the old and the new match rules and kinds on documents, and says which select nothing."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from applier.mapping.files.choice import comparable_name, is_wanted, kind_names
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.files.read_match import field_reader
from applier.mapping.files.section import as_list
from applier.mapping.spec import MappingSpec
from applier.mapping.values.json_values import as_text
from applier.mapping.values.scope import Document
from outbox.plans import Effect, Weight
from rowcast.plans.slips import nearest
from rowcast.plans.tally import Scale, Tally, Tried, effect_on

_MOST_WORDS = 1000
_ID_PREFIX = re.compile(r"[^:/|_-]{1,50}[:/|_-]+")


def taker(mappings: MappingSet, document: Document) -> MappingSpec | None:
    """The mapping that writes the document. None if it is skipped."""
    if mappings.kinds and not is_wanted(document, mappings.kinds):
        return None
    return next((mapping for mapping in mappings.mappings if mapping.matches(document)), None)


def predecessor(old: MappingSet | None, mapping: MappingSpec) -> MappingSpec | None:
    earlier = old.own if old else []
    same_name = [each for each in earlier if each.name == mapping.name]
    return next((each for each in same_name + earlier if mapping.stands_for(each)), None)


def with_new_rules(old: MappingSet | None, new: MappingSet) -> list[MappingSpec]:
    changed = []
    for mapping in new.own:
        before = predecessor(old, mapping)
        if before is None or before.rule != mapping.rule:
            changed.append(mapping)
    return changed


def empty_fields(old: MappingSet | None, new: MappingSet) -> Iterator[Effect]:
    """Editors write an empty field with an empty value for "every document", which is no slip."""
    for mapping in with_new_rules(old, new):
        for rule in _with_inner_rules(mapping.rule):
            has_value = rule.get("value") not in ("", None)
            if rule.get("field") == "" and has_value and not rule.get("expression"):
                text = (
                    'its match has an empty "field", so the value is not compared, and any document '
                    "passes. Name the field."
                )
                yield effect_on("empty_match_field", "mistake", mapping.file_name, text)


class MatchTrial:
    def __init__(self, old: MappingSet | None, new: MappingSet, scale: Scale) -> None:
        self._old = old
        self._new = new
        self._scale = scale
        self._changed = with_new_rules(old, new)
        self._documents = Tally()
        # By a mapping's name: the documents that it took, that it takes, and that its rule matches.
        self._taken_before: dict[str, Tally] = defaultdict(Tally)
        self._taken: dict[str, Tally] = defaultdict(Tally)
        self._matched: dict[str, Tally] = defaultdict(Tally)
        self._shadowed_by: dict[str, str] = {}
        # By a kind's comparable name.
        self._kinds: dict[str, Tally] = defaultdict(Tally)
        self._kinds_leaving: dict[str, Tally] = defaultdict(Tally)
        self._kinds_arriving: dict[str, Tally] = defaultdict(Tally)
        self._words = _Words(self._changed)

    def add(self, tried: Tried, document: Document) -> None:
        self._documents.add(tried)
        self._words.add(document)
        before = taker(self._old, document) if self._old else None
        now = taker(self._new, document)
        if before:
            self._taken_before[before.name].add(tried)
        if now:
            self._taken[now.name].add(tried)
        for mapping in self._new.own:
            if mapping.matches(document):
                self._matched[mapping.name].add(tried)
                if now and now is not mapping:
                    self._shadowed_by.setdefault(mapping.name, now.file_name)
        self._add_kinds(tried, document)

    def _add_kinds(self, tried: Tried, document: Document) -> None:
        new_choice = self._new.kinds
        old_choice = self._old.kinds if self._old else None
        if not (new_choice or old_choice):
            return
        was_wanted = not old_choice or is_wanted(document, old_choice)
        wanted = is_wanted(document, new_choice)
        for name in kind_names(document, new_choice):
            self._kinds[name].add(tried)
            if was_wanted and not wanted:
                self._kinds_leaving[name].add(tried)
            elif wanted and not was_wanted:
                self._kinds_arriving[name].add(tried)

    def effects(self) -> list[Effect]:
        if not self._documents:
            return []
        effects = [*self._rules_that_select_nothing(), *self._shadowed(), *self._kind_effects()]
        if not any(effect.weight == "mistake" for effect in effects):
            effects = self._if_nothing_matches() or effects
        return effects

    # Rules

    def _rules_that_select_nothing(self) -> Iterator[Effect]:
        for mapping in self._changed:
            if self._matched[mapping.name]:
                continue
            before = predecessor(self._old, mapping)
            lost = self._taken_before[before.name] if before else Tally()
            slip = self._words.slip_in(mapping.rule)
            text = "no document matches it"
            if lost:
                text += f", where {self._scale.number(lost)} did"
            # With no earlier mappings to compare with, only a near miss shows a slip.
            is_first_slip = self._old is None and slip and not self._any_matches()
            weight: Weight = "mistake" if lost or is_first_slip else "warning"
            if weight == "mistake" or slip or self._old:
                text += f".{slip}"
                yield effect_on(
                    "matches_nothing", weight, mapping.file_name, text, lost, self._scale
                )

    def _any_matches(self) -> bool:
        return any(self._matched[mapping.name] for mapping in self._new.own)

    def _if_nothing_matches(self) -> list[Effect]:
        if self._old is None or not self._new.own or self._any_matches():
            return []
        had_matches = any(self._taken_before[mapping.name] for mapping in self._old.own)
        if not (had_matches or (self._changed and not self._old.own)):
            return []
        names = ", ".join(mapping.file_name for mapping in self._new.own)
        slips = "".join(self._words.slip_in(mapping.rule) for mapping in self._changed)
        advice = slips or " Are these the files of another job?"
        effect = Effect(
            code="nothing_matches",
            weight="mistake",
            sign="!",
            subject="mappings",
            text=f"none of the job's documents matches any of these: {names}.{advice}",
            example=self._documents.example,
        )
        return [effect]

    def _shadowed(self) -> Iterator[Effect]:
        for mapping in self._new.own:
            name = mapping.name
            if self._taken[name] or name not in self._shadowed_by or mapping.matches_all:
                continue
            before = predecessor(self._old, mapping)
            if mapping in self._changed or (before and self._taken_before[before.name]):
                documents = self._scale.counted(self._matched[name], "document")
                text = (
                    f"it is shadowed, and gets nothing: {self._shadowed_by[name]} comes first, and "
                    f"takes the {documents} that it matches. Files are tried in the order of their "
                    "names."
                )
                matched = self._matched[name]
                yield effect_on(
                    "shadowed", "warning", mapping.file_name, text, matched, self._scale
                )

    # Kinds

    def _kind_effects(self) -> Iterator[Effect]:
        new = self._new.kinds
        old = self._old.kinds if self._old else None
        for name in new.only:
            if not old or name not in old.only:
                yield from self._if_unseen("--only", name, instead=self._kinds_leaving)
        for name in new.skip:
            if not old or name not in old.skip:
                yield from self._if_unseen("--skip", name, instead=self._kinds_arriving)
        for name, arriving in self._kinds_arriving.items():
            documents = self._scale.counted(arriving, "document")
            yield Effect(
                code="exclusion_ends",
                weight="loss",
                sign="!",
                subject="kinds",
                text=f"{name} was left out so far, and its {documents} would be copied",
                count=self._scale.count(arriving),
                example=arriving.example,
            )

    def _if_unseen(self, flag: str, name: str, instead: dict[str, Tally]) -> Iterator[Effect]:
        """`instead` are the kinds that the name would have spared this fate, had it been theirs."""
        word = comparable_name(name)
        if word in self._kinds:
            return
        meant = nearest(word, instead)
        leaves_nothing = (
            flag == "--only" and self._old and self._taken_before and not self._taken_any()
        )
        closest = meant or nearest(word, self._kinds)
        text = f'no document is of the kind "{name}".'
        if closest:
            text += f' Did you mean "{closest}"?'
        yield Effect(
            code="unknown_kind",
            weight="mistake" if meant or leaves_nothing else "warning",
            sign="!",
            subject=flag,
            text=text,
            example=self._kinds[closest].example if closest else None,
        )

    def _taken_any(self) -> bool:
        return any(self._taken.values())


class _Words:
    """The keys, values and id prefixes of the documents, which a rule may have meant."""

    def __init__(self, mappings: Collection[MappingSpec]) -> None:
        self._keys: set[str] = set()
        self._prefixes: set[str] = set()
        self._values: dict[str, set[str]] = {}
        for mapping in mappings:
            for rule in _with_inner_rules(mapping.rule):
                if rule.get("field"):
                    self._values[rule["field"]] = set()

    def add(self, document: Document) -> None:
        if len(self._keys) < _MOST_WORDS:
            self._keys.update(document.body)
        prefix = _ID_PREFIX.match(document.id)
        if prefix and len(self._prefixes) < _MOST_WORDS:
            self._prefixes.add(prefix.group())
        for field, values in self._values.items():
            value = field_reader(field)(document)
            if type(value) in (str, int, bool) and len(values) < _MOST_WORDS:
                values.add(as_text(value)[:200])

    def slip_in(self, rule: dict[str, Any]) -> str:
        """A sentence that says what may have been meant, or nothing."""
        for part in _with_inner_rules(rule):
            field = part.get("field")
            attempts: list[tuple[object, Collection[str]]] = []
            if field and self._values[field]:
                attempts += [(value, self._values[field]) for value in as_list(part.get("value"))]
            elif field:
                attempts.append((field, self._keys))
            attempts += [(prefix, self._prefixes) for prefix in as_list(part.get("id_prefix"))]
            for given, known in attempts:
                if given is None or as_text(given) in known:
                    continue
                meant = nearest(as_text(given), known)
                if meant:
                    return f' Did you mean "{meant}" for "{as_text(given)}"?'
        return ""


def _with_inner_rules(rule: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield rule
    for inner in [*(rule.get("all") or ()), *(rule.get("any") or ()), rule.get("not")]:
        if inner:
            yield from _with_inner_rules(inner)
