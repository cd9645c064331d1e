"""`Kind`: documents that share a mapping, and how to group, merge and divide them."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from applier.mapping.files.read_match import field_reader
from applier.mapping.infer.additions import one_or_list
from applier.mapping.infer.names import plural, snake
from applier.mapping.leftovers.keys import is_data
from applier.mapping.values.json_values import as_text, is_empty
from applier.mapping.values.scope import Document

_ID_PREFIX = re.compile(r"(?![a-fA-F]{8}-)([A-Za-z]{1,40})(::|[:/|]|_[12]_|(?<=..)[_-])")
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
        own = {"field": self.field, "value": value} if self.field else {"id_prefix": value}
        return {"all": [self.within.rule, own]} if self.within else own

    @property
    def name(self) -> str:
        nouns = list(dict.fromkeys(map(_noun, self.values)))
        own = "_or_".join(nouns) if len(nouns) <= 3 else f"{nouns[0]}_and_others"
        return "_".join(filter(None, (self.within.name if self.within else "", own)))

    @property
    def table(self) -> str:
        return self.name if self.within or self.name.endswith("_others") else plural(self.name)

    @cached_property
    def paths(self) -> Counter[tuple[str, ...]]:
        """In how many of the documents each field has a value."""
        found = Counter(path for document in self.documents for path in _paths(document.body))
        for key in ("_id", "_rev", self.field, self.within and self.within.field):
            del found[key,]
        return found

    def has_shape_of(self, other: "Kind", tolerance: float) -> bool:
        """Whether each has the fields that are usual in the other."""
        usual = {p for k in (self, other) for p, n in k.paths.items() if 2 * n >= len(k.documents)}
        shared = usual & self.paths.keys() & other.paths.keys()
        # One field in common is no evidence against what a kind field says.
        return len(shared) >= max(2 if self.field else 0, (1 - tolerance) * len(usual))


def kind_value(document: Document, field: str) -> str | None:
    """The field's value as a match rule compares it, if it can name a kind."""
    value = field_reader(field)(document)
    text = "" if value is None or type(value) in (dict, list) else as_text(value)
    return text if text.isprintable() and 0 < len(text) <= _LONGEST_VALUE else None


def id_prefix(document: Document) -> str | None:
    return found[0] if (found := _ID_PREFIX.match(document.id)) else None


def by_field(documents: Sequence[Document], field: str) -> list[Kind]:
    """Documents with no usable value in the field are left out."""
    groups = _grouped(documents, lambda document: kind_value(document, field))
    return [Kind(field, [value], found) for value, found in groups.items()]


def by_prefix(documents: Sequence[Document]) -> list[Kind]:
    groups = _grouped(documents, lambda d: (found := _ID_PREFIX.match(d.id)) and found[1])
    return [Kind(None, sorted({*filter(None, map(id_prefix, g))}), g) for g in groups.values()]


def divided(kind: Kind, field: str) -> list[Kind]:
    """Its parts by a second field, with one for the documents that lack it."""
    parts = by_field(kind.documents, field)
    if lacking := [d for d in kind.documents if field_reader(field)(d) is None]:
        parts.append(Kind(field, [], lacking))
    return [Kind(field, part.values, part.documents, kind) for part in parts]


def merged(kinds: Sequence[Kind]) -> list[Kind]:
    """Kinds of one shape become one. A few documents say less about an id prefix's shape."""
    groups: list[list[Kind]] = []
    for kind in sorted(kinds, key=lambda kind: -len(kind.documents)):
        tolerance = 0 if kind.field else 0.25
        alike = (g for g in groups if g[0].values and g[0].has_shape_of(kind, tolerance))
        if kind.values and (group := next(alike, None)):
            group.append(kind)
        else:
            groups.append([kind])
    joined = [
        Kind(
            group[0].field,
            [value for kind in group for value in kind.values],
            [document for kind in group for document in kind.documents],
            group[0].within,
        )
        for group in groups
    ]
    return sorted(joined, key=lambda kind: kind.values)


def fill_ratio(kinds: Sequence[Kind]) -> float:
    """The share of cells that would have a value, with one table for each kind."""
    cells = sum(len(kind.documents) * len(kind.paths) for kind in kinds)
    return sum(kind.paths.total() for kind in kinds) / cells if cells else 1.0


def _grouped(
    documents: Sequence[Document], group_key: Callable[[Document], Any]
) -> dict[str, list[Document]]:
    groups = defaultdict(list)
    for document in documents:
        if found := group_key(document):
            groups[found].append(document)
    return dict(sorted(groups.items()))


def _paths(fields: dict[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, value in fields.items():
        if type(value) is dict and len(above) < _SHAPE_DEPTH - 1:
            yield from _paths(value, (*above, key)) if not is_data(key) else ()
        elif not (is_empty(value) or is_data(key)):
            yield *above, key


def _noun(value: str) -> str:
    """Of a URL or a Java class, only the last part."""
    if value.count(".") > 1 or "://" in value:
        value = re.split(r"[./#]", value.rstrip("/"))[-1]
    return snake(re.sub("_[12]_$", "", value)) or "kind"
