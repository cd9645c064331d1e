"""Splits a stream of bytes into JSON values.

msgspec decodes the elements of an array, many at a time. A scanner finds the end of whatever
msgspec refuses: comments, broken text, great depth, or a value too large to keep. Its patterns are
single character classes, which every version of the regex engine treats alike.
"""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

import msgspec

from outbox.common.errors import RowcastError

UNDECODABLE = (ValueError, RecursionError, msgspec.MsgspecError)

_CONTENT = re.compile(rb"[^\s,:]")
_STRUCTURE = re.compile(rb'["{}\[\]/]')
_STRING_STOP = re.compile(rb'["\\]')
_SCALAR_STOP = re.compile(rb"[\s,\]}/]")
_LINE_END = re.compile(rb"\n")
_STAR = re.compile(rb"\*")

# What stands between two elements, most telling first. CouchDB and Sync Gateway write the first two.
_SEPARATORS = (b"\n", b"\n,", b",", b", ")
# The elements of one array tend to begin alike, as with `{"seq"`.
_OPENING_BYTES = 6
_KEPT_BYTES = 1 << 16
_JOINED_BYTES = 1 << 18

_Element = TypeVar("_Element")


class Malformed(RowcastError):
    """The stream ended early, or is not JSON."""


class Oversized(bytes):
    """The start of a value that was too large to keep."""


class JsonStream:
    """A cursor over chunks of JSON. Memory is bounded by `most_bytes`, the limit for one value."""

    def __init__(self, chunks: Iterator[bytes], most_bytes: int) -> None:
        self._chunks = chunks
        self._most_bytes = most_bytes
        self._buffer = bytearray()
        self._position = 0
        self._chunks_read = 0
        # Where the value that is being scanned begins, or its first bytes once it is too large.
        self._value_start: int | None = None
        self._oversized: Oversized | None = None
        self._separators: tuple[bytes, ...] = _SEPARATORS
        # The line at the place in the buffer up to which line breaks have been counted.
        self._line = 1
        self._counted = 0
        # The line on which the latest value, or run of elements, began.
        self.start_line = 1

    @property
    def line(self) -> int:
        self._line += self._buffer.count(b"\n", self._counted, self._position)
        self._counted = self._position
        return self._line

    def peek(self) -> bytes:
        """The first byte of what comes next, past separators and comments. Empty at the end."""
        while (head := self._seek(_CONTENT)) == b"/":
            if not self._skip_comment():
                raise Malformed("a slash begins no comment")
        return head

    def enter(self, bracket: bytes) -> None:
        if self.peek() != bracket:
            found = self._buffer[self._position : self._position + 40].decode(errors="replace")
            raise Malformed(f"expected {bracket.decode()} but found {found or 'the end'!r}")
        self._position += 1

    def leave(self, bracket: bytes) -> bool:
        """Move past the closing bracket, if that is what comes next."""
        head = self.peek()
        if not head:
            raise Malformed("it ends in the middle")
        if head != bracket:
            return False
        self._position += 1
        return True

    def keys(self) -> Iterator[str]:
        """The keys of an object. The caller takes each value before it asks for the next key."""
        self.enter(b"{")
        while not self.leave(b"}"):
            text = self.value()
            try:
                yield str(json.loads(text))
            except ValueError:
                raise Malformed(f"expected a key but found {text[:40]!r}") from None

    def elements(
        self,
        decode_many: Callable[[bytes], list[_Element]],
        decode_one: Callable[[bytes], _Element],
    ) -> Iterator[list[_Element]]:
        """The elements of an array, in groups, as they arrive.

        `decode_many` gets the text of an array, and must refuse one that is not valid JSON.
        `decode_one` gets each element that is left over, which may be anything.
        """
        self.enter(b"[")
        # Once a run is refused, elements are scanned one by one until the next chunk is read.
        refused_chunk = -1
        while not self.leave(b"]"):
            if refused_chunk != self._chunks_read:
                group = self._decode_run(decode_many)
                if group:
                    yield group
                    continue
                refused_chunk = self._chunks_read
            yield [decode_one(self.value())]

    def value(self) -> bytes:
        """The text of the next value, or an `Oversized`. Time is linear in its size."""
        head = self.peek()
        if head in (b"", b"]", b"}"):
            raise Malformed(f"expected a value but found {head.decode() or 'the end'}")
        self.start_line = self.line
        self._value_start = self._position
        self._oversized = None
        if head in b'{["':
            self._skip_nested()
        else:
            self._expect(_SCALAR_STOP)
        self._give_up_if_oversized()
        start = self._value_start
        self._value_start = None
        return self._oversized or bytes(self._buffer[start : self._position])

    def _decode_run(self, decode: Callable[[bytes], list[_Element]]) -> list[_Element]:
        """Decode up to a guess at where an element ends. A wrong guess does not parse."""
        self.start_line = self.line
        for end, separators in self._likely_ends():
            text = bytes(self._buffer[self._position : end]).rstrip(b", \t\r\n")
            with suppress(*UNDECODABLE):
                group = decode(b"[%b]" % text)
                self._position = end
                self._separators = separators
                return group
        return []

    def _likely_ends(self) -> Sequence[tuple[int, tuple[bytes, ...]]]:
        """Read on until another element seems to begin, or the stream ends.

        Each place comes with the separators to look for from then on, should it prove right.
        """
        searched = 0
        while True:
            buffer = self._buffer
            start = self._position
            opening = buffer[start : start + _OPENING_BYTES]
            if len(opening) == _OPENING_BYTES:
                ends = []
                for separator in self._separators:
                    end = buffer.rfind(separator + opening, start + searched)
                    if end > 0:
                        ends.append((end, (separator,)))
                if ends:
                    return ends
                searched = max(0, len(buffer) - start - 2 * _OPENING_BYTES)
            if len(buffer) - start > self._most_bytes:
                return []
            if not self._read():
                end = buffer.rfind(b"]", self._position)
                return [(end, _SEPARATORS)] if end > 0 else []

    def _skip_nested(self) -> None:
        """Move past an object, an array or a string."""
        depth = 0
        while True:
            head = self._expect(_STRUCTURE)
            if head == b"/" and self._skip_comment():
                continue
            self._position += 1
            if head == b'"':
                while self._expect(_STRING_STOP) == b"\\":
                    self._ahead(2)
                    self._position = min(self._position + 2, len(self._buffer))
                self._position += 1
            elif head in b"{[":
                depth += 1
            elif head != b"/":
                depth -= 1
            if depth == 0:
                return

    def _skip_comment(self) -> bool:
        opening = self._ahead(2)
        if opening == b"//":
            self._seek(_LINE_END)
        elif opening == b"/*":
            self._position += 2
            while self._expect(_STAR) and self._ahead(2) != b"*/":
                self._position += 1
            self._position += 2
        return opening in (b"//", b"/*")

    def _expect(self, pattern: re.Pattern[bytes]) -> bytes:
        found = self._seek(pattern)
        if not found:
            raise Malformed("it ends in the middle")
        return found

    def _seek(self, pattern: re.Pattern[bytes]) -> bytes:
        """Move to the next byte that matches, and return it. Empty at the end."""
        while not (found := pattern.search(self._buffer, self._position)):
            self._position = len(self._buffer)
            if not self._read():
                return b""
        self._position = found.start()
        return found.group()

    def _ahead(self, count: int) -> bytes:
        while len(self._buffer) - self._position < count and self._read():
            pass
        return bytes(self._buffer[self._position : self._position + count])

    def _read(self) -> bool:
        """Add a chunk to the buffer, and drop what is behind us. False at the end."""
        chunk = next(self._chunks, None)
        if chunk is None:
            return False
        self._give_up_if_oversized()
        behind = self._position if self._value_start is None else self._value_start
        self._line = self.line
        del self._buffer[:behind]
        self._position -= behind
        self._counted = self._position
        if self._value_start is not None:
            self._value_start = 0
        self._buffer += chunk
        self._chunks_read += 1
        return True

    def _give_up_if_oversized(self) -> None:
        start = self._value_start
        if start is not None and self._position - start > self._most_bytes:
            self._oversized = Oversized(
                self._buffer[start : min(start + _KEPT_BYTES, self._position)]
            )
            self._value_start = None


def is_whole(text: bytes) -> bool:
    """Whether the text is one JSON value, even one that msgspec refuses."""
    with suppress(*UNDECODABLE):
        msgspec.json.decode(text, type=msgspec.Raw)
        return True
    try:
        return JsonStream(iter([text]), len(text)).value() == text
    except Malformed:
        return False


def members(text: bytes) -> Iterator[tuple[str, bytes]]:
    """An object's keys with their undecoded values, as far as they can be read."""
    stream = JsonStream(iter([text]), len(text))
    try:
        for key in stream.keys():  # noqa: SIM118
            yield key, stream.value()
    except Malformed:
        return


def joined(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Larger chunks, which are much quicker to split. What came before an error is given first."""
    pieces = bytearray()
    try:
        for chunk in chunks:
            pieces += chunk
            if len(pieces) >= _JOINED_BYTES:
                yield bytes(pieces)
                pieces.clear()
    except Exception:
        yield bytes(pieces)
        raise
    yield bytes(pieces)


def lines(chunks: Iterator[bytes], most_bytes: int) -> Iterator[list[bytes]]:
    """The lines that each chunk completes. The last needs no line break."""
    unfinished: list[bytes] = []
    size = 0

    def finish(tail: bytes) -> bytes:
        line = b"".join([*unfinished, tail])
        if size + len(tail) > most_bytes:
            return Oversized(line[:_KEPT_BYTES])
        return line

    for chunk in chunks:
        *whole, rest = chunk.split(b"\n")
        if whole:
            whole[0] = finish(whole[0])
            unfinished = []
            size = 0
            yield whole
        if size <= most_bytes:
            unfinished.append(rest)
        size += len(rest)
    if size:
        yield [finish(b"")]
