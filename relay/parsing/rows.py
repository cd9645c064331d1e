"""The rows of `_changes` and `_all_docs` responses. Bodies stay the bytes that came."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, TypeVar

import msgspec

from relay.parsing.json_stream import UNDECODABLE, JsonStream, Malformed, Oversized, members

# Design documents, and the pseudo rows of Sync Gateway.
NOT_DOCUMENTS = ("_design/", "_local/", "_user/", "_role/")

_ABSENT = msgspec.Raw(b"null")


class Revision(msgspec.Struct, gc=False):
    rev: str | None = None
    cv: str | None = None
    deleted: bool = False
    channels: tuple[str, ...] = ()


class FeedRow(msgspec.Struct, gc=False):
    """One row of a response. It also holds a feed's closing line, or an error sent as a row."""

    id: str | None = None
    key: Any = None
    seq: Any = None
    changes: list[Revision] = []
    value: Revision | None = None
    deleted: bool = False
    removed: list[str] | None = None
    revoked: bool = False
    doc: msgspec.Raw = _ABSENT
    last_seq: Any = None
    pending: int | None = None
    error: Any = None
    reason: Any = None
    _oversized: bool = False

    @property
    def rev(self) -> str | None:
        revision = self.changes[0] if self.changes else self.value
        if revision is None:
            return None
        return revision.rev or revision.cv

    @property
    def is_document(self) -> bool:
        return self.id is not None and not self.id.startswith(NOT_DOCUMENTS)


class Ancestry(msgspec.Struct, gc=False):
    """A revision's `_revisions`: its generation, then its digest and its ancestors', newest first."""

    start: int
    ids: list[str]


class Heading(msgspec.Struct, gc=False):
    """A document's own `_` fields."""

    id: str | int | None = msgspec.field(name="_id", default=None)
    rev: str | None = msgspec.field(name="_rev", default=None)
    cv: str | None = msgspec.field(name="_cv", default=None)
    deleted: bool = msgspec.field(name="_deleted", default=False)
    removed: bool = msgspec.field(name="_removed", default=False)
    revisions: Ancestry | None = msgspec.field(name="_revisions", default=None)


_Shape = TypeVar("_Shape", FeedRow, Heading)
_decode_rows = msgspec.json.Decoder(list[FeedRow]).decode


def read_row(text: bytes) -> FeedRow:
    row = _read(text, FeedRow)
    row._oversized = isinstance(text, Oversized)
    return row


def read_heading(body: bytes) -> Heading:
    return _read(body, Heading)


def _read(text: bytes, shape: type[_Shape]) -> _Shape:
    with suppress(*UNDECODABLE):
        return msgspec.json.decode(text, type=shape)
    # Something in it is odd: a lone surrogate, great depth, a cut. Save the members that can be.
    found = shape()
    fields = {field.encode_name: field for field in msgspec.structs.fields(shape)}
    for key, value in members(text):
        field = fields.get(key)
        if field is None:
            continue
        with suppress(*UNDECODABLE):
            if field.type is msgspec.Raw:
                setattr(found, field.name, msgspec.Raw(value))
            else:
                setattr(found, field.name, msgspec.convert(json.loads(value), field.type))
    return found


def read_response(stream: JsonStream) -> Iterator[list[FeedRow]]:
    """The rows of a whole response, then one more that holds its `last_seq` and `pending`."""
    rest = []
    listed = False
    for key in stream.keys():  # noqa: SIM118
        if key in ("results", "rows"):
            listed = True
            yield from stream.elements(_decode_rows, read_row)
        else:
            rest.append(b"%b:%b" % (json.dumps(key).encode(), stream.value()))
    closing = read_row(b"{%b}" % b",".join(rest))
    if not listed and not closing.error:
        raise Malformed('it has neither "results" nor "rows"')
    yield [closing]
