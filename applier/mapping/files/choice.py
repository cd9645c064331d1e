"""`--only` and `--skip`: which kinds of document a job copies."""

import re

import msgspec

from applier.mapping.files.read_match import field_reader
from applier.mapping.values.json_values import as_text
from applier.mapping.values.scope import Document

# Fields that say what a document is, in snake_case, the likeliest first.
KIND_FIELDS = (
    "resource_type", "doc_type", "doctype", "document_type", "json_type", "type", "kind",
    "record_type", "object_type", "entity_type", "typename",
)  # fmt: skip
FORM_FIELDS = ("form", "form_id", "form_name", "xmlns")
# The keys whose values name a document's kind, as `comparable_name` gives them.
_NAMING_KEYS = {name.replace("_", "") for name in (*KIND_FIELDS, *FORM_FIELDS, "class")}
_ID_PREFIX = re.compile(r"[A-Za-z]+(?=[:/|_-])")


class KindChoice(msgspec.Struct, frozen=True, omit_defaults=True):
    only: tuple[str, ...] = ()
    skip: tuple[str, ...] = ()
    # The fields of `--kind-by`.
    fields: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.only or self.skip)


def is_wanted(document: Document, choice: KindChoice) -> bool:
    names = kind_names(document, choice)
    if choice.only and names.isdisjoint(map(comparable_name, choice.only)):
        return False
    return names.isdisjoint(map(comparable_name, choice.skip))


def kind_names(document: Document, choice: KindChoice) -> set[str]:
    """Its kind and its form, or failing those the start of its id."""
    fields = choice.fields or [
        key for key in document.body if len(key) < 20 and comparable_name(key) in _NAMING_KEYS
    ]
    names = set()
    for field in fields:
        value = field_reader(field)(document)
        if value is not None and type(value) not in (dict, list):
            names.add(comparable_name(as_text(value)))
    if not names:
        prefix = _ID_PREFIX.match(document.id)
        if prefix:
            names.add(comparable_name(prefix.group()))
    return names


def comparable_name(name: str) -> str:
    """`DataRecord` and `data_record` are one name."""
    return re.sub(r"[\W_]+", "", name[:200].casefold())
