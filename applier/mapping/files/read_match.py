"""Reads `source.match`, the rule that says which documents a mapping applies to."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

from applier.mapping.files.keys import MATCH
from applier.mapping.files.section import Section, as_list
from applier.mapping.spec import Keys
from applier.mapping.transforms.chain import compile_chain
from applier.mapping.values.json_values import BadValue, as_text
from applier.mapping.values.paths import Path, compile_path, path_text
from applier.mapping.values.scope import Document, Scope, reader

Rule = Callable[[Document], bool]


def read_rule(section: Section) -> Rule | None:
    """Compile the rule to a test of a document, or return None if every document matches.

    If the rule has several conditions, all must hold.
    """
    section.warn_of_unknown_keys(MATCH)
    rules = [
        *_read_combinations(section),
        *_read_exists(section),
        *_read_id_prefix(section),
        *_read_equalities(section),
    ]
    if not rules:
        # A faulty field or expression has been reported already.
        compares = "field" in section.data or "expression" in section.data
        if any(section.data.values()) and not compares:
            section.report("", 'Give a "field", an "id_prefix" or an "expression".')
        return None
    if len(rules) == 1:
        return rules[0]
    return lambda document: all(rule(document) for rule in rules)


def _read_combinations(section: Section) -> Iterator[Rule]:
    """Read "all", "any" and "not"."""
    for number, inner in enumerate(section.get("all", list, [])):
        rule = read_rule(section.within(f"all[{number}]", inner))
        if rule:
            yield rule

    listed = section.get("any", list)
    if listed is not None:
        choices = [
            _read_required(section, f"any[{number}]", inner) for number, inner in enumerate(listed)
        ]
        if not choices:
            section.report("any", "List at least one rule.")
        yield lambda document: any(choice(document) for choice in choices)

    opposite = section.get("not", dict)
    if opposite is not None:
        negated = _read_required(section, "not", opposite)
        yield lambda document: not negated(document)


def _read_required(section: Section, key: str, data: Any) -> Rule:
    """Read an inner rule that must not be empty."""
    problems_before = len(section.problems)
    rule = read_rule(section.within(key, data))
    if rule:
        return rule
    if len(section.problems) == problems_before:
        section.report(key, "This rule is empty, and so would match every document.")
    return lambda _: True


def _read_exists(section: Section) -> list[Rule]:
    """Read "exists", which is true or false beside a "field", or else itself a field's name."""
    exists = section.data.get("exists")
    if isinstance(exists, bool):
        field = section.get("field", str)
        if field:
            with section.reporting("field"):
                return [_exists(field_reader(field), wanted=exists)]
            return []
    field = section.get("exists", str)
    if field:
        with section.reporting("exists"):
            return [_exists(field_reader(field), wanted=True)]
    return []


def _read_id_prefix(section: Section) -> list[Rule]:
    given = section.data.get("id_prefix")
    if not given:
        return []
    prefixes = tuple(as_text(prefix) for prefix in as_list(given))
    return [lambda document: document.id.startswith(prefixes)]


def _read_equalities(section: Section) -> list[Rule]:
    """Read "field" and "expression", each of which is compared with "value"."""
    rules = []
    field = section.get("field", str)
    need_only_exist = isinstance(section.data.get("exists"), bool) and "value" not in section.data
    if field and not need_only_exist:
        with section.reporting("field"):
            wanted = _read_value(section, "field")
            rules.append(_equals(field_reader(field), wanted))
    expression = section.get("expression", str)
    if expression:
        with section.reporting("expression"):
            wanted = _read_value(section, "expression")
            rules.append(_equals(_expression_reader(expression), wanted))
    return rules


def _read_value(section: Section, beside: str) -> Any:
    if "value" not in section.data:
        section.report(beside, 'This needs a "value" beside it.')
    return section.data.get("value")


def _exists(read: Callable[[Document], Any], *, wanted: bool) -> Rule:
    return lambda document: (read(document) is not None) == wanted


def conditions(rule: dict[str, Any]) -> list[dict[str, Any]]:
    """A valid rule's parts, all of which must hold."""
    own = rule
    if "value" not in rule:
        # A field that need only exist says nothing of its value.
        own = {key: value for key, value in rule.items() if key != "field"}
    parts = [own]
    for inner in rule.get("all") or ():
        parts += conditions(inner)
    return parts


def fixed_fields(rule: dict[str, Any]) -> tuple[Keys, ...]:
    """The fields that have the same text in every document that a valid rule matches."""
    fixed = []
    for condition in conditions(rule):
        if condition.get("field") and type(condition["value"]) is str:
            path = _field_path(condition["field"])
            if path.is_keys_only:
                fixed.append(path.leading_keys)
    return tuple(fixed)


def field_keys(name: str) -> Keys:
    return _field_path(name).leading_keys


def _field_path(name: str) -> Path:
    if name.startswith(("$.", "$[")):
        return compile_path(name)
    return compile_path(path_text(tuple(name.split("."))))


@lru_cache(maxsize=256)
def field_reader(name: str) -> Callable[[Document], Any]:
    """Return a function that reads a field, given as a key, as keys with dots or as a path."""
    read = reader(_field_path(name), None)

    def value(document: Document) -> Any:
        body = document.body
        if name in body:
            return body[name]
        return read(Scope(document, body))

    return value


def _expression_reader(text: str) -> Callable[[Document], Any]:
    """Return a function that evaluates a path, or transforms whose input is by default the id."""
    if text.lstrip().startswith("$"):
        return field_reader(text.strip())
    chain = compile_chain(text)
    read = reader(chain.subject or compile_path("$._id"), None)

    def value(document: Document) -> Any:
        scope = Scope(document, document.body)
        try:
            return chain.apply(read(scope), scope)
        except BadValue:
            return None

    return value


def _equals(read: Callable[[Document], Any], wanted: Any) -> Rule:
    """Return a rule that compares values as text, so that 1 equals "1"."""
    texts = {None if value is None else as_text(value) for value in as_list(wanted)}

    def rule(document: Document) -> bool:
        value = read(document)
        if value is None or type(value) is str:
            return value in texts
        return as_text(value) in texts

    return rule
