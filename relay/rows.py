"""The rows of `_changes` and `_all_docs` responses. Bodies stay the bytes that came."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, TypeVar

import msgspec

from relay.stream import JsonStream, Malformed, Oversized, members

_ABSENT = msgspec.Raw(b"null")
_UNDECODABLE = (ValueError, RecursionError, msgspec.MsgspecError)


class Revision(msgspec.Struct, gc=False):
    rev: str | None = None
    cv: str | None = None
    deleted: bool = False


class Row(msgspec.Struct, gc=False):
    """Also the line that closes a continuous feed, and an error sent in place of a row."""

    id: str | None = None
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


class Heading(msgspec.Struct, gc=False):
    """What a document says of itself."""

    id: str | int | None = msgspec.field(name="_id", default=None)
    rev: str | None = msgspec.field(name="_rev", default=None)
    cv: str | None = msgspec.field(name="_cv", default=None)
    deleted: bool = msgspec.field(name="_deleted", default=False)
    removed: bool = msgspec.field(name="_removed", default=False)


_Shape = TypeVar("_Shape", Row, Heading)
_decode_rows = msgspec.json.Decoder(list[Row]).decode


def read_row(text: bytes) -> Row:
    row = _read(text, Row)
    row._oversized = isinstance(text, Oversized)
    return row


def read_heading(body: bytes) -> Heading:
    return _read(body, Heading)


def _read(text: bytes, shape: type[_Shape]) -> _Shape:
    with suppress(*_UNDECODABLE):
        return msgspec.json.decode(text, type=shape)
    # Something in it is odd: a lone surrogate, great depth, a cut. Save the members that can be.
    found = shape()
    fields = {field.encode_name: field for field in msgspec.structs.fields(shape)}
    for key, value in members(text):
        if field := fields.get(key):
            with suppress(*_UNDECODABLE):
                if field.type is msgspec.Raw:
                    setattr(found, field.name, msgspec.Raw(value))
                else:
                    setattr(found, field.name, msgspec.convert(json.loads(value), field.type))
    return found


def read_array(stream: JsonStream) -> Iterator[list[Row]]:
    """The rows of an array, in groups, each as soon as it has arrived."""
    stream.enter(b"[")
    tried_chunk = -1
    while not stream.leave(b"]"):
        if tried_chunk != stream.chunks_read:
            tried_chunk = stream.chunks_read
            if rows := _buffered_rows(stream):
                yield rows
                continue
        yield [read_row(stream.value())]


def _buffered_rows(stream: JsonStream) -> list[Row]:
    """Decode all but the last row of the buffer at once.

    Rows start alike, which gives a guess at where the last begins. A wrong guess does not parse.
    """
    buffer, start = stream.buffer, stream.position
    opening = buffer[start : start + 6]
    for separator in (b"\n", b",", b", "):
        if (end := buffer.rfind(separator + opening, start)) > 0:
            with suppress(*_UNDECODABLE):
                rows = _decode_rows(b"[%b]" % buffer[start:end].rstrip(b", \t\r\n"))
                stream.position = end
                return rows
    return []


def read_response(stream: JsonStream) -> Iterator[list[Row]]:
    """The rows of a whole response, then one more that holds its `last_seq` and `pending`."""
    rest = []
    listed = False
    for key in stream.keys():  # noqa: SIM118
        if key in ("results", "rows"):
            listed = True
            yield from read_array(stream)
        else:
            rest.append(b"%b:%b" % (json.dumps(key).encode(), stream.value()))
    closing = read_row(b"{%b}" % b",".join(rest))
    if not listed and not closing.error:
        raise Malformed('it has neither "results" nor "rows"')
    yield [closing]


def sequence_text(sequence: object) -> str | None:
    """A sequence as it is stored and sent back."""
    if sequence is None or isinstance(sequence, str):
        return sequence
    return json.dumps(sequence, separators=(",", ":"))
