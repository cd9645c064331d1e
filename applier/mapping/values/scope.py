"""Where in a document a row is being made, and how a path reads from there."""

from collections.abc import Callable
from typing import Any, Literal

import msgspec

from applier.mapping.values.paths import Path

Origin = Literal["element", "parent", "root"]


class Document(msgspec.Struct, gc=False):
    """The outbox row gives the id and the revision, whatever the body says."""

    id: str
    rev: str | None
    body: dict[str, Any]


class Scope(msgspec.Struct, gc=False):
    document: Document
    element: Any
    parent: Any = None
    position: int = 0


Read = Callable[[Scope], Any]


def document_field(path: Path, origin: Origin | None) -> str | None:
    """`id` or `rev`, if the path stands for that."""
    if origin in (None, "root") and path.steps in (("_id",), ("_rev",)):
        return str(path.steps[0])[1:]
    return None


def reader(path: Path, origin: Origin | None) -> Read:
    read = path.read
    if field := document_field(path, origin):
        return lambda scope: getattr(scope.document, field)
    if origin == "root":
        return lambda scope: read(scope.document.body)
    if origin == "parent":
        return lambda scope: read(scope.parent)
    return lambda scope: read(scope.element)
