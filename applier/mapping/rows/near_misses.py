"""Says why no mapping took a document, where one nearly did."""

import re
from collections.abc import Sequence

from applier.mapping.files.read_match import conditions, field_reader
from applier.mapping.spec import MappingSpec
from applier.mapping.values.json_values import show
from applier.mapping.values.scope import Document

NO_MAPPING = "no mapping matches"


class NearMisses:
    """A near miss differs from a rule's value only in case, spaces, punctuation or a final s."""

    def __init__(self, mappings: Sequence[MappingSpec]) -> None:
        # By field, and by their rough form.
        self._values: dict[str, dict[str, set[str]]] = {}
        for rule in (c for m in mappings for c in conditions(m.rule) if c.get("field")):
            for value in rule["value"] if isinstance(rule["value"], list) else [rule["value"]]:
                if isinstance(value, str):
                    self._values.setdefault(rule["field"], {}).setdefault(_rough(value), set()).add(
                        value
                    )

    def reason(self, document: Document) -> str:
        for field, wanted in self._values.items():
            value = field_reader(field)(document)
            if type(value) is str and (near := wanted.get(_rough(value))) and value not in near:
                return f"{NO_MAPPING}, as {field} is {show(value)} and not {show(min(near))}"
        return NO_MAPPING


def _rough(text: str) -> str:
    return re.sub(r"[\W_]+", "", text[:200].casefold()).removesuffix("s")
