"""Sorts documents into kinds, by what tells them apart: a field such as `type`, or the id's start."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

from applier.mapping.files.choice import FORM_FIELDS, KIND_FIELDS
from applier.mapping.files.read_match import conditions, field_reader
from applier.mapping.infer.additions import one_or_list
from applier.mapping.infer.capacity import MAX_KINDS
from applier.mapping.infer.names import plural, snake
from applier.mapping.leftovers.keys import is_data
from applier.mapping.spec import Keys, MappingSpec
from applier.mapping.values.json_values import as_text, is_empty
from applier.mapping.values.scope import Document

_ID_PREFIX = re.compile(r"(?![a-fA-F]{8}-)(?P<word>[A-Za-z]{1,40})(::|[:/|]|_[12]_|(?<=..)[_-])")
_PREFIX_IN_RULE = re.compile(r"[A-Za-z]+(?P<separator>\W+|_|_[12]_)")
_USUAL_SEPARATORS = (":", "_1_", "_2_")
# These may as well be ordinary data, such as a car's model, so the shapes must bear them out.
_POSSIBLE_KIND_FIELD = re.compile(r"class|collection|entity|model|schema|template|.*(type|kind)")
# How much fuller the tables must get for a field whose name says nothing.
_LEAST_GAIN = 0.2
_LONGEST_VALUE = 200
_SHAPE_DEPTH = 3


@dataclass
class Kind:
    """A group of documents that get one mapping."""

    # The field that tells them apart, or None for the start of the id.
    field: str | None
    # Several if kinds of one shape were merged. Empty for the documents that lack the field.
    values: list[str]
    documents: list[Document]
    # The kind that this one is a part of.
    within: "Kind | None" = None

    @property
    def rule(self) -> dict[str, Any]:
        """Its `source.match`."""
        value = one_or_list(self.values) if self.values else None
        own = {"id_prefix": value}
        if self.field:
            own = {"field": self.field, "value": value}
        if self.within:
            return {"all": [self.within.rule, own]}
        return own

    @property
    def name(self) -> str:
        nouns = list(dict.fromkeys(_noun(value) for value in self.values))
        own = "_or_".join(nouns)
        if len(nouns) > 3:
            own = f"{nouns[0]}_and_others"
        if not self.within:
            return own
        return "_".join(part for part in (self.within.name, own) if part)

    @property
    def table(self) -> str:
        if self.within or self.name.endswith("_others"):
            return self.name
        return plural(self.name)

    @cached_property
    def paths(self) -> Counter[Keys]:
        """In how many of the documents each field has a value, apart from those that all have."""
        counts = Counter(chain.from_iterable(_paths(document.body) for document in self.documents))
        ignored = ["_id", "_rev", self.field]
        if self.within:
            ignored.append(self.within.field)
        for key in ignored:
            del counts[(key,)]
        return counts

    @property
    def usual_paths(self) -> set[Keys]:
        """The fields that at least half of the documents have."""
        return {path for path, count in self.paths.items() if 2 * count >= len(self.documents)}

    def has_shape_of(self, other: "Kind", tolerance: float) -> bool:
        """Whether each has the fields that are usual in the other."""
        usual = self.usual_paths | other.usual_paths
        shared = usual & self.paths.keys() & other.paths.keys()
        # One field in common is no evidence against what a kind field says.
        if self.field and len(shared) < 2:
            return False
        return len(shared) >= (1 - tolerance) * len(usual)


def _noun(value: str) -> str:
    """Of a URL or a Java class, only the last part."""
    if value.count(".") > 1 or "://" in value:
        value = re.split(r"[./#]", value.rstrip("/"))[-1]
    return snake(re.sub("_[12]_$", "", value)) or "kind"


def _paths(fields: dict[str, Any], above: Keys = ()) -> Iterator[Keys]:
    for key, value in fields.items():
        if type(value) is dict and len(above) < _SHAPE_DEPTH - 1:
            if not is_data(key):
                yield from _paths(value, (*above, key))
        elif not (is_empty(value) or is_data(key)):
            yield (*above, key)


# Finding the kinds in a sample


def find_kinds(documents: Sequence[Document], *, merge: bool = True) -> list[Kind]:
    """Group a sample. The result is empty if nothing tells the documents apart.

    Documents without the field or prefix that was chosen belong to no kind.
    """
    fields = _text_fields(documents)
    prefixes = _prefix_kinds(documents)
    distinct_prefixes = _merged(prefixes)

    # The best evidence is a field that is named like a kind field.
    kind_fields = [field for field in fields if _is_kind_field(field)]
    for field in sorted(kind_fields, key=lambda field: (-fields[field], _rank(field))):
        kinds = _by_field(documents, field)
        if len(kinds) > MAX_KINDS or all(is_data(kind.values[0]) for kind in kinds):
            continue
        says_nothing = len(kinds) > 1 and len(_merged(kinds)) == 1
        if says_nothing and len(distinct_prefixes) > 1:
            continue
        return _refined(kinds) if merge else kinds

    # Next comes a field that may be one, then the ids, and last any field that goes with the shape.
    everything = Kind(None, [], list(documents))
    kinds = _best_division(everything, _possible_kind_fields(fields), needs_gain=False)
    if kinds:
        return kinds
    if prefixes and not merge:
        return prefixes
    if len(prefixes) == 1 or len(distinct_prefixes) > 1:
        return distinct_prefixes
    return _best_division(everything, list(fields), needs_gain=True)


def given_kinds(documents: Sequence[Document], fields: Sequence[str]) -> list[Kind]:
    """For `--kind-by`: one kind for each combination of values."""
    kinds = _by_field(documents, fields[0])
    for field in fields[1:]:
        parts = []
        for kind in kinds:
            parts += _divided(kind, field)
        kinds = parts
    return kinds


def _text_fields(documents: Sequence[Document]) -> dict[str, int]:
    """The fields that hold text in at least half of the documents, and in how many."""
    counts = Counter(_text_keys(documents))
    fields = {}
    for key, count in sorted(counts.items()):
        if 2 * count >= len(documents) and key not in ("_id", "_rev") and _can_match_on(key):
            fields[key] = count
    return fields


def _text_keys(documents: Sequence[Document]) -> Iterator[str]:
    for document in documents:
        for key, value in document.body.items():
            if type(value) is str:
                yield key


def _can_match_on(key: str) -> bool:
    return bool(key) and not is_data(key) and not key.startswith(("$.", "$["))


def _is_kind_field(key: str) -> bool:
    return key == "_class" or (len(key) < 20 and snake(key) in KIND_FIELDS and _can_match_on(key))


def _possible_kind_fields(fields: Collection[str]) -> list[str]:
    return [field for field in fields if _POSSIBLE_KIND_FIELD.fullmatch(snake(field))]


def _rank(kind_field: str) -> int:
    """Lowest for the likeliest."""
    return (*KIND_FIELDS, "class").index(snake(kind_field))


def _prefix_kinds(documents: Sequence[Document]) -> list[Kind]:
    """The kinds that the ids show, if that is plausible."""
    kinds = _by_prefix(documents)
    with_prefix = sum(len(kind.documents) for kind in kinds)
    if 2 * with_prefix < len(documents) or len(kinds) > MAX_KINDS:
        return []
    # Ids such as ann-lee and bob_ray are names: few of them start alike.
    prefixes = chain.from_iterable(kind.values for kind in kinds)
    may_be_names = any(re.fullmatch("[A-Za-z]+[_-]", prefix) for prefix in prefixes)
    if may_be_names and with_prefix < 2 * len(kinds):
        return []
    return kinds


def _refined(kinds: Sequence[Kind]) -> list[Kind]:
    """Divide the kinds that a second field divides, and merge those of one shape."""
    undivided = []
    all_parts = []
    for kind in kinds:
        fields = [field for field in _text_fields(kind.documents) if field != kind.field]
        parts = _division_by_form(kind, fields)
        if not parts:
            parts = _best_division(kind, _possible_kind_fields(fields), needs_gain=True)
        if parts:
            all_parts += parts
        else:
            undivided.append(kind)
    return _merged(undivided) + all_parts


def _division_by_form(kind: Kind, fields: Sequence[str]) -> list[Kind]:
    """Its parts by a field that names a form, unless several forms all have one shape."""
    for field in fields:
        if snake(field) not in FORM_FIELDS:
            continue
        forms = _divided(kind, field)
        distinct_forms = _merged(forms)
        # One form so far is reason to expect others.
        if len(forms) == 1 or len(distinct_forms) > 1:
            return distinct_forms
    return []


def _best_division(kind: Kind, fields: Sequence[str], *, needs_gain: bool) -> list[Kind]:
    """The division into different shapes that leaves the fewest cells empty, if there is one.

    With `needs_gain`, the tables must get fuller by more, and need three documents each on average.
    """
    if not fields:
        return []
    if needs_gain:
        least_gain = _LEAST_GAIN
        most_parts = min(MAX_KINDS, len(kind.documents) // 3)
    else:
        least_gain = _LEAST_GAIN / 2
        most_parts = min(MAX_KINDS, len(kind.documents))
    best: list[Kind] = []
    best_ratio = _fill_ratio([kind]) + least_gain
    for field in fields:
        # With no values, it is the whole sample and no kind that the parts could be within.
        parts = _divided(kind, field) if kind.values else _by_field(kind.documents, field)
        if len(parts) > most_parts:
            continue
        parts = _merged(parts)
        if len(parts) < 2:
            continue
        ratio = _fill_ratio(parts)
        if ratio > best_ratio:
            best = parts
            best_ratio = ratio
    return best


def _fill_ratio(kinds: Sequence[Kind]) -> float:
    """The share of cells that would have a value, with one table for each kind."""
    cells = sum(len(kind.documents) * len(kind.paths) for kind in kinds)
    filled = sum(kind.paths.total() for kind in kinds)
    return filled / cells if cells else 1.0


# Finding further kinds, for a job that has mappings


def further_kinds(documents: Sequence[Document], mappings: Sequence[MappingSpec]) -> list[Kind]:
    """Tell documents apart as these mappings do, or else by a kind field.

    Whether a document is of a kind depends on that document alone. So a later mapping cannot be
    for one that was passed over.
    """
    known_fields = _first_fields(mappings)
    second_fields = _second_fields(mappings)
    separators = _separators(mappings, has_kind_field=bool(known_fields))
    data_fields = _data_fields(mappings)

    with_field: dict[str, list[Document]] = defaultdict(list)
    with_prefix = []
    for document in documents:
        field = _kind_field_of(document, known_fields, data_fields)
        if field:
            with_field[field].append(document)
        elif _id_prefix(document).endswith(separators):
            with_prefix.append(document)

    kinds = _merged(_by_prefix(with_prefix))
    for field, found in with_field.items():
        undivided = []
        for kind in _by_field(found, field):
            second_field = second_fields.get((field, kind.values[0]))
            if second_field:
                kinds += _merged(_divided(kind, second_field))
            else:
                undivided.append(kind)
        kinds += _refined(undivided)
    return kinds


def _field_conditions(mapping: MappingSpec) -> list[dict[str, Any]]:
    return [condition for condition in conditions(mapping.rule) if condition.get("field")]


def _first_fields(mappings: Sequence[MappingSpec]) -> list[str]:
    """The fields that the mappings' rules look at first."""
    fields = []
    for mapping in mappings:
        found = _field_conditions(mapping)
        if found and found[0]["field"] not in fields:
            fields.append(found[0]["field"])
    return fields


def _second_fields(mappings: Sequence[MappingSpec]) -> dict[tuple[str, str], str]:
    """The field by which the mappings divide a kind, by that kind's own field and value."""
    fields = {}
    for mapping in mappings:
        found = _field_conditions(mapping)
        if len(found) > 1:
            first, second = found[:2]
            fields[first["field"], str(first["value"])] = second["field"]
    return fields


def _data_fields(mappings: Sequence[MappingSpec]) -> set[str]:
    """If one table takes all documents and has a column for a field, that field is data."""
    fields: set[str] = set()
    for mapping in mappings:
        if mapping.matches_all:
            for column in mapping.roots[0].columns.values():
                fields.update(path.leading_keys[0] for path in column.paths if path.leading_keys)
    return fields


def _separators(mappings: Sequence[MappingSpec], *, has_kind_field: bool) -> tuple[str, ...]:
    """What may end a new kind's id prefix. Ids such as ann-lee are names, unless others are kinds."""
    prefixes = list(_prefixes_in_rules(mappings))
    if has_kind_field and not prefixes:
        return ()
    separators = list(_USUAL_SEPARATORS)
    for prefix in prefixes:
        match = _PREFIX_IN_RULE.fullmatch(str(prefix))
        if match:
            separators.append(match["separator"])
    return tuple(separators)


def _prefixes_in_rules(mappings: Sequence[MappingSpec]) -> Iterator[Any]:
    for mapping in mappings:
        for condition in conditions(mapping.rule):
            given = condition.get("id_prefix")
            if isinstance(given, list):
                yield from given
            elif given:
                yield given


def _kind_field_of(
    document: Document, known_fields: Sequence[str], data_fields: Collection[str]
) -> str | None:
    """The field that names the document's kind: a known one, or else one that is named like one."""
    for field in known_fields:
        if _kind_value(document, field):
            return field
    own_fields = [key for key in document.body if _is_kind_field(key) and key not in data_fields]
    for field in sorted(own_fields, key=_rank):
        value = _kind_value(document, field)
        if value and not is_data(value):
            return field
    return None


# Grouping, dividing and merging


def _kind_value(document: Document, field: str) -> str:
    """The field's value as a match rule compares it. Empty if it cannot name a kind."""
    value = field_reader(field)(document)
    if value is None or type(value) in (dict, list):
        return ""
    text = as_text(value)
    if len(text) > _LONGEST_VALUE or not text.isprintable():
        return ""
    return text


def _id_prefix(document: Document) -> str:
    """The word and the separator that its id starts with. Empty if there are none."""
    match = _ID_PREFIX.match(document.id)
    return match.group() if match else ""


def _id_word(document: Document) -> str:
    """The same without the separator."""
    match = _ID_PREFIX.match(document.id)
    return match["word"] if match else ""


def _by_field(documents: Sequence[Document], field: str) -> list[Kind]:
    """Documents with no usable value in the field are left out."""
    groups = _grouped(documents, lambda document: _kind_value(document, field))
    return [Kind(field, [value], found) for value, found in groups.items()]


def _by_prefix(documents: Sequence[Document]) -> list[Kind]:
    """Ids that start with one word are of one kind, whatever separator follows."""
    kinds = []
    for found in _grouped(documents, _id_word).values():
        prefixes = {_id_prefix(document) for document in found}
        kinds.append(Kind(None, sorted(prefixes), found))
    return kinds


def _grouped(
    documents: Sequence[Document], group_of: Callable[[Document], str]
) -> dict[str, list[Document]]:
    """In the order of the groups' names. A document whose group has no name is left out."""
    groups = defaultdict(list)
    for document in documents:
        name = group_of(document)
        if name:
            groups[name].append(document)
    return dict(sorted(groups.items()))


def _divided(kind: Kind, field: str) -> list[Kind]:
    """Its parts by a second field, with one for the documents that lack it."""
    parts = _by_field(kind.documents, field)
    read = field_reader(field)
    lacking = [document for document in kind.documents if read(document) is None]
    if lacking:
        parts.append(Kind(field, [], lacking))
    return [Kind(field, part.values, part.documents, within=kind) for part in parts]


def _merged(kinds: Sequence[Kind]) -> list[Kind]:
    """Kinds of one shape become one."""
    groups: list[list[Kind]] = []
    for kind in sorted(kinds, key=lambda kind: -len(kind.documents)):
        alike = next((group for group in groups if _may_join(kind, group[0])), None)
        if alike:
            alike.append(kind)
        else:
            groups.append([kind])
    return sorted(map(_as_one, groups), key=lambda kind: kind.values)


def _may_join(kind: Kind, larger: Kind) -> bool:
    # The documents that lack the field stay apart, as their rule has no value to list.
    if not (kind.values and larger.values):
        return False
    # A few documents say less about an id prefix's shape.
    tolerance = 0 if kind.field else 0.25
    return larger.has_shape_of(kind, tolerance)


def _as_one(kinds: Sequence[Kind]) -> Kind:
    whole = Kind(kinds[0].field, [], [], kinds[0].within)
    for kind in kinds:
        whole.values += kind.values
        whole.documents += kind.documents
    return whole
