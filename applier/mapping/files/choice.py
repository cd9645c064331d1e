"""`--only` and `--skip`: which kinds of document a job copies."""

import re

import msgspec

from applier.mapping.files.read_match import field_reader
from applier.mapping.values.json_values import as_text
from applier.mapping.values.scope import Document

# Fields that say what a document is, in snake_case, the likeliest first.
KIND_FIELDS = (
    *("resource_type", "doc_type", "doctype", "document_type", "json_type", "type", "kind"),
    *("record_type", "object_type", "entity_type", "typename"),
)
FORM_FIELDS = ("form", "form_id", "form_name", "xmlns")
_TELLING = {name.replace("_", "") for name in (*KIND_FIELDS, *FORM_FIELDS, "class")}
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
    if choice.only and names.isdisjoint(map(plain, choice.only)):
        return False
    return names.isdisjoint(map(plain, choice.skip))


def kind_names(document: Document, choice: KindChoice) -> set[str]:
    """Its kind and its form, or failing those the start of its id."""
    fields = choice.fields or (
        key for key in document.body if len(key) < 20 and plain(key) in _TELLING
    )
    values = (field_reader(field)(document) for field in fields)
    names = {plain(as_text(v)) for v in values if v is not None and type(v) not in (dict, list)}
    prefix = None if names else _ID_PREFIX.match(document.id)
    return {plain(prefix[0])} if prefix else names


def plain(name: str) -> str:
    """`DataRecord` and `data_record` are one name."""
    return re.sub(r"[\W_]+", "", name[:200].casefold())
