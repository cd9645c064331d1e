"""Says why no mapping took a document, where one nearly did."""

import re
from collections.abc import Sequence

from applier.mapping.files.read_match import conditions, field_reader
from applier.mapping.files.section import as_list
from applier.mapping.spec import MappingSpec
from applier.mapping.values.json_values import show
from applier.mapping.values.scope import Document

NO_MAPPING = "no mapping matches"


class NearMisses:
    """A near miss differs from a rule's value only in case, spaces, punctuation or a final s."""

    def __init__(self, mappings: Sequence[MappingSpec]) -> None:
        # The values that rules ask for, by field and then by their rough form.
        self._values: dict[str, dict[str, set[str]]] = {}
        for mapping in mappings:
            for condition in conditions(mapping.rule):
                if condition.get("field"):
                    self._add(condition["field"], as_list(condition["value"]))

    def _add(self, field: str, values: list[object]) -> None:
        for value in values:
            if isinstance(value, str):
                by_rough_form = self._values.setdefault(field, {})
                by_rough_form.setdefault(_rough(value), set()).add(value)

    def reason(self, document: Document) -> str:
        for field, by_rough_form in self._values.items():
            value = field_reader(field)(document)
            if type(value) is not str:
                continue
            near = by_rough_form.get(_rough(value))
            if near and value not in near:
                return f"{NO_MAPPING}, as {field} is {show(value)} and not {show(min(near))}"
        return NO_MAPPING


def _rough(text: str) -> str:
    return re.sub(r"[\W_]+", "", text[:200].casefold()).removesuffix("s")
