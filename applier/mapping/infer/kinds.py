"""Groups documents into kinds, by a field such as `type` or by the prefix of the id."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from applier.mapping.infer.names import snake
from applier.mapping.values.scope import Document

_USUAL_FIELDS = (
    "type",
    "doc_type",
    "doctype",
    "kind",
    "class",
    "collection",
    "entity",
    "model",
    "schema",
)
_ID_PREFIX = re.compile(r"(?![a-fA-F]{8}-)([A-Za-z]{1,40})(::|[:/|]|(?<=..)[_-])")
_MAX_KINDS = 100
# A field outside _USUAL_FIELDS is chosen only if it improves the fill ratio by this much.
_PENALTY = 0.2


@dataclass
class Kind:
    """A group of documents that get one mapping, and the `source.match` rule that selects them."""

    name: str
    rule: dict[str, Any]
    documents: list[Document]


def find_kinds(documents: Sequence[Document]) -> list[Kind]:
    """Group documents by the field or id prefix that leaves the fewest empty cells in tables.

    Returns an empty list if nothing tells them apart. Documents without that field or prefix belong
    to no kind.
    """
    counts = Counter(key for d in documents for key, value in d.body.items() if type(value) is str)
    fields = [
        key
        for key, count in counts.items()
        if 2 * count >= len(documents) and key not in ("_id", "_rev")
    ]
    candidates = [(0.05, _by_prefix(documents))]
    for field in sorted(
        field for field in fields if 0 < len(field) < 100 and field[:2] not in ("$.", "$[")
    ):
        usual = snake(field) in _USUAL_FIELDS
        kinds = _by_field(documents, field)
        if usual or 3 * len(kinds) <= len(documents):
            candidates.append(
                (0.1 - 0.001 * _USUAL_FIELDS.index(snake(field)) if usual else -_PENALTY, kinds)
            )
    best: list[Kind] = []
    best_score = _fill_ratio(documents, best)
    for bonus, kinds in candidates:
        grouped = sum(len(kind.documents) for kind in kinds)
        plausible = len(kinds) <= _MAX_KINDS and 2 * grouped >= len(documents)
        if plausible and (score := bonus + _fill_ratio(documents, kinds)) > best_score:
            best, best_score = kinds, score
    return best


def _grouped(
    documents: Sequence[Document], group_key: Callable[[Document], Any]
) -> list[tuple[str, list[Document]]]:
    groups = defaultdict(list)
    for document in documents:
        if (found := group_key(document)) and type(found) is str:
            groups[found].append(document)
    return sorted(groups.items(), key=lambda group: group[0])


def _by_field(documents: Sequence[Document], field: str) -> list[Kind]:
    groups = _grouped(documents, lambda document: document.body.get(field))
    return [Kind(value, {"field": field, "value": value}, docs) for value, docs in groups]


def _by_prefix(documents: Sequence[Document]) -> list[Kind]:
    kinds = []
    for word, docs in _grouped(documents, lambda d: (found := _ID_PREFIX.match(d.id)) and found[1]):
        prefixes = sorted({found[0] for d in docs if (found := _ID_PREFIX.match(d.id))})
        kinds.append(
            Kind(word, {"id_prefix": prefixes if len(prefixes) > 1 else prefixes[0]}, docs)
        )
    # Ids such as ann-lee and bo-chen are names, not kinds.
    return kinds if len(kinds) <= max(3, len(documents) // 2) else []


def _fill_ratio(documents: Sequence[Document], kinds: Sequence[Kind]) -> float:
    """The share of cells that would have a value, with one table per kind and one for the rest."""
    grouped = {id(document) for kind in kinds for document in kind.documents}
    groups = [*(kind.documents for kind in kinds), [d for d in documents if id(d) not in grouped]]
    cells = sum(len(group) * len({key for d in group for key in d.body}) for group in groups)
    return sum(len(document.body) for document in documents) / max(cells, 1)
