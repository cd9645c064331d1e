"""Finds what tells kinds of document apart: a field such as `type`, or the start of the id."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from applier.mapping.files.choice import FORM_FIELDS, KIND_FIELDS
from applier.mapping.files.read_match import conditions
from applier.mapping.infer.kinds import (
    Kind,
    by_field,
    by_prefix,
    divided,
    fill_ratio,
    id_prefix,
    kind_value,
    merged,
)
from applier.mapping.infer.names import snake
from applier.mapping.infer.room import MAX_KINDS
from applier.mapping.leftovers.keys import is_data
from applier.mapping.spec import MappingSpec
from applier.mapping.values.scope import Document

# These may as well be ordinary data, such as a car's model, so the shapes must bear them out.
_POSSIBLE_KIND_FIELD = re.compile(r"class|collection|entity|model|schema|template|.*(type|kind)")
# How much fuller the tables must get for a field whose name says nothing.
_LEAST_GAIN = 0.2


def find_kinds(documents: Sequence[Document], *, merge: bool = True) -> list[Kind]:
    """Group a sample. The result is empty if nothing tells the documents apart.

    Documents without the field or prefix that was chosen belong to no kind.
    """
    fields = _text_fields(documents)
    prefixes = _prefix_kinds(documents)
    distinct_prefixes = merged(prefixes)
    for field in sorted(filter(_is_kind_field, fields), key=lambda f: (-fields[f], _rank(f))):
        kinds = by_field(documents, field)
        if len(kinds) <= MAX_KINDS and not all(is_data(kind.values[0]) for kind in kinds):
            says_nothing = len(kinds) > 1 and len(merged(kinds)) == 1
            if not (says_nothing and len(distinct_prefixes) > 1):
                return _refined(kinds) if merge else kinds
    likely = [field for field in fields if _POSSIBLE_KIND_FIELD.fullmatch(snake(field))]
    if kinds := _best_division(Kind(None, [], list(documents)), likely, needs_gain=False):
        return kinds
    if prefixes and not merge:
        return prefixes
    if len(prefixes) == 1 or len(distinct_prefixes) > 1:
        return distinct_prefixes
    return _best_division(Kind(None, [], list(documents)), list(fields), needs_gain=True)


def given_kinds(documents: Sequence[Document], fields: Sequence[str]) -> list[Kind]:
    """For `--kind-by`: one kind for each combination of values."""
    kinds = by_field(documents, fields[0])
    for field in fields[1:]:
        kinds = [part for kind in kinds for part in divided(kind, field)]
    return kinds


def further_kinds(documents: Sequence[Document], mappings: Sequence[MappingSpec]) -> list[Kind]:
    """Tell documents apart as these mappings do, or else by a kind field.

    Whether a document is of a kind depends on that document alone. So a later mapping cannot be
    for one that was passed over.
    """
    rules = [[c for c in conditions(m.rule) if c.get("field")] for m in mappings]
    known = list(dict.fromkeys(rule[0]["field"] for rule in rules if rule))
    dividers = {(r[0]["field"], str(r[0]["value"])): r[1]["field"] for r in rules if len(r) > 1}
    separators = _separators(mappings, has_kind_field=bool(known))
    # If one table takes all documents and has a column for a field, that field is data.
    columns = (c for m in mappings if m.matches_all for c in m.roots[0].columns.values())
    taken = {key for column in columns for path in column.paths for key in path.leading_keys[:1]}

    groups: dict[str | None, list[Document]] = defaultdict(list)
    for document in documents:
        own = [key for key in document.body if _is_kind_field(key) and key not in taken]
        own = [key for key in own if not is_data(kind_value(document, key) or "")]
        usable = (
            field for field in (*known, *sorted(own, key=_rank)) if kind_value(document, field)
        )
        if field := next(usable, None):
            groups[field].append(document)
        elif (id_prefix(document) or "").endswith(separators):
            groups[None].append(document)
    kinds = merged(by_prefix(groups.pop(None, [])))
    for field, found in groups.items():
        undivided = []
        for kind in by_field(found, str(field)):
            if divider := dividers.get((field, kind.values[0])):
                kinds += merged(divided(kind, divider))
            else:
                undivided.append(kind)
        kinds += _refined(undivided)
    return kinds


def _separators(mappings: Sequence[MappingSpec], *, has_kind_field: bool) -> tuple[str, ...]:
    """What may end a new kind's id prefix. Ids such as ann-lee are names, unless others are kinds."""
    given = (c["id_prefix"] for m in mappings for c in conditions(m.rule) if c.get("id_prefix"))
    prefixes = [str(p) for each in given for p in (each if isinstance(each, list) else [each])]
    used = (found[1] for p in prefixes if (found := re.fullmatch(r"[A-Za-z]+(\W+|_|_[12]_)", p)))
    return (*used, *(() if has_kind_field and not prefixes else (":", "_1_", "_2_")))


def _text_fields(documents: Sequence[Document]) -> dict[str, int]:
    """The fields that hold text in at least half of the documents, and in how many."""
    counts = Counter(key for d in documents for key, value in d.body.items() if type(value) is str)
    return {
        key: count
        for key, count in sorted(counts.items())
        if 2 * count >= len(documents) and key not in ("_id", "_rev") and _can_match_on(key)
    }


def _can_match_on(key: str) -> bool:
    return bool(key) and not is_data(key) and not key.startswith(("$.", "$["))


def _is_kind_field(key: str) -> bool:
    return key == "_class" or (len(key) < 20 and snake(key) in KIND_FIELDS and _can_match_on(key))


def _rank(key: str) -> int:
    return (*KIND_FIELDS, "class").index(snake(key))


def _prefix_kinds(documents: Sequence[Document]) -> list[Kind]:
    kinds = by_prefix(documents)
    count = sum(len(kind.documents) for kind in kinds)
    looks_like_names = count < 2 * len(kinds) and any(
        re.fullmatch("[A-Za-z]+[_-]", value) for kind in kinds for value in kind.values
    )
    plausible = 2 * count >= len(documents) and len(kinds) <= MAX_KINDS and not looks_like_names
    return kinds if plausible else []


def _refined(kinds: Sequence[Kind]) -> list[Kind]:
    """Divide the kinds that a second field divides, and merge those of one shape."""
    parts, whole = [], []
    for kind in kinds:
        fields = [field for field in _text_fields(kind.documents) if field != kind.field]
        forms = [divided(kind, field) for field in fields if snake(field) in FORM_FIELDS]
        # One form so far is reason to expect others.
        by_form = next((merged(f) for f in forms if len(f) == 1 or len(merged(f)) > 1), None)
        likely = [field for field in fields if _POSSIBLE_KIND_FIELD.fullmatch(snake(field))]
        if found := by_form or _best_division(kind, likely, needs_gain=True):
            parts += found
        else:
            whole.append(kind)
    return merged(whole) + parts


def _best_division(kind: Kind, fields: Sequence[str], *, needs_gain: bool) -> list[Kind]:
    """The division into different shapes that leaves the fewest cells empty, if there is one."""
    best: list[Kind] = []
    if not fields:
        return best
    best_ratio = fill_ratio([kind]) + (_LEAST_GAIN if needs_gain else _LEAST_GAIN / 2)
    for field in fields:
        parts = divided(kind, field) if kind.values else by_field(kind.documents, field)
        if len(parts) > min(MAX_KINDS, len(kind.documents) // (3 if needs_gain else 1)):
            continue
        if len(parts := merged(parts)) > 1 and (ratio := fill_ratio(parts)) > best_ratio:
            best, best_ratio = parts, ratio
    return best
