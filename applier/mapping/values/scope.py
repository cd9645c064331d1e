"""`Scope`: the part of a document that a row is made from, and how paths read from it."""

from collections.abc import Callable
from typing import Any, Literal

import msgspec

from applier.mapping.values.paths import Path
from outbox.naming import Naming

Origin = Literal["element", "parent", "root"]
DOCUMENT_FIELDS = (("_id",), ("_rev",), ("_source_db",))


class Document(msgspec.Struct, gc=False):
    """A parsed document. `id` and `rev` come from the outbox row, whatever the body says."""

    id: str
    rev: str | None
    body: dict[str, Any]
    # Only a job that reads many databases knows it.
    source_db: str | None = None


def named_document(name: str, rev: str | None, body: dict[str, Any], naming: Naming) -> Document:
    """`name` is as the outbox has it, which may be more than the id."""
    parts = naming.parts(name)
    return Document(parts.id, rev, body, parts.database)


class Scope(msgspec.Struct, gc=False):
    """What the paths of one row can read.

    `element` is the body for a root table, and an array element for a child table. `position` is
    its index in the array, and `parent` is the element of the parent's row.
    """

    document: Document
    element: Any
    parent: Any = None
    position: int = 0


Read = Callable[[Scope], Any]


def document_field(path: Path, origin: Origin | None) -> str | None:
    """The attribute of `Document` that the path means, if it is not in the body."""
    if origin in (None, "root") and path.steps in DOCUMENT_FIELDS:
        (key,) = path.steps
        return str(key).removeprefix("_")
    return None


def reader(path: Path, origin: Origin | None) -> Read:
    """Return a function that reads `path` from a scope, starting at `origin`."""
    read = path.read
    field = document_field(path, origin)
    if field:
        return lambda scope: getattr(scope.document, field)
    if origin == "root":
        return lambda scope: read(scope.document.body)
    if origin == "parent":
        return lambda scope: read(scope.parent)
    return lambda scope: read(scope.element)
