"""Reads `source.match`, the rule that says which documents a mapping applies to."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

from applier.mapping.files.keys import MATCH
from applier.mapping.files.section import Section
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
    section.only(MATCH)
    rules = [*_combinations(section)]
    exists = section.data.get("exists")
    if isinstance(exists, bool) and (name := section.get("field", str)):
        with section.reporting("field"):
            rules.append(_exists(field_reader(name), wanted=exists))
    elif name := section.get("exists", str):
        with section.reporting("exists"):
            rules.append(_exists(field_reader(name), wanted=True))
    if prefixes := section.data.get("id_prefix"):
        starts = tuple(map(as_text, prefixes if isinstance(prefixes, list) else [prefixes]))
        rules.append(lambda document: document.id.startswith(starts))
    for key, build in (("field", field_reader), ("expression", _expression)):
        asks_only_if_it_exists = (
            key == "field" and isinstance(exists, bool) and "value" not in section.data
        )
        if (text := section.get(key, str)) and not asks_only_if_it_exists:
            if "value" not in section.data:
                section.report(key, 'This needs a "value" beside it.')
            with section.reporting(key):
                rules.append(_equals(build(text), section.data.get("value")))
    if (
        not rules
        and any(section.data.values())
        and not ({"field", "expression"} & set(section.data))
    ):
        section.report("", 'Give a "field", an "id_prefix" or an "expression".')
    if len(rules) > 1:
        return lambda document: all(rule(document) for rule in rules)
    return rules[0] if rules else None


def _combinations(section: Section) -> Iterator[Rule]:
    for number, inner in enumerate(section.get("all", list, [])):
        if rule := read_rule(section.within(f"all[{number}]", inner)):
            yield rule
    if (listed := section.get("any", list)) is not None:
        choices = [_required(section, f"any[{n}]", inner) for n, inner in enumerate(listed)]
        if not choices:
            section.report("any", "List at least one rule.")
        yield lambda document: any(choice(document) for choice in choices)
    if (opposite := section.get("not", dict)) is not None:
        negated = _required(section, "not", opposite)
        yield lambda document: not negated(document)


def _required(section: Section, key: str, data: Any) -> Rule:
    problems = len(section.problems)
    if not (rule := read_rule(section.within(key, data))) and problems == len(section.problems):
        section.report(key, "This rule is empty, and so would match every document.")
    return rule or (lambda _: True)


def _exists(read: Callable[[Document], Any], *, wanted: bool) -> Rule:
    return lambda document: (read(document) is not None) == wanted


def conditions(rule: dict[str, Any]) -> list[dict[str, Any]]:
    """A valid rule's parts, all of which must hold."""
    # A field that need only exist says nothing of its value.
    own = rule if "value" in rule else {key: rule[key] for key in rule.keys() - {"field"}}
    return [own, *(part for inner in rule.get("all") or () for part in conditions(inner))]


def fixed_fields(rule: dict[str, Any]) -> tuple[Keys, ...]:
    """The fields that have the same text in every document that a valid rule matches."""
    fixed = (c["field"] for c in conditions(rule) if c.get("field") and type(c["value"]) is str)
    return tuple(p.leading_keys for p in map(_field_path, fixed) if p.steps == p.leading_keys)


def field_keys(name: str) -> Keys:
    return _field_path(name).leading_keys


def _field_path(name: str) -> Path:
    return compile_path(
        name if name.startswith(("$.", "$[")) else path_text(tuple(name.split(".")))
    )


@lru_cache(maxsize=256)
def field_reader(name: str) -> Callable[[Document], Any]:
    """Return a function that reads a field, given as a key, as keys with dots or as a path."""
    read = reader(_field_path(name), None)

    def value(document: Document) -> Any:
        body = document.body
        return body[name] if name in body else read(Scope(document, body))

    return value


def _expression(text: str) -> Callable[[Document], Any]:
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
    texts = {
        v if v is None else as_text(v) for v in (wanted if isinstance(wanted, list) else [wanted])
    }

    def rule(document: Document) -> bool:
        value = read(document)
        return (value if value is None or type(value) is str else as_text(value)) in texts

    return rule
