"""Finds where JSON values end in a stream of bytes, without decoding them."""

import json
import re
from collections.abc import Iterator

from outbox.errors import RowcastError

_FILLER = re.compile(rb"(?:[\s,:]++|//[^\n]*+\n|/\*.*?\*/)*+", re.DOTALL)
_TO_BRACKET = re.compile(
    rb'(?:[^"{}\[\]/]++|"(?:[^"\\]++|\\.)*+"|//[^\n]*+\n|/\*.*?\*/|/(?=[^/*]))*+', re.DOTALL
)
_STRING_REST = re.compile(rb'(?:[^"\\]++|\\.)*+', re.DOTALL)
_SCALAR = re.compile(rb"[^\s,\]}]*+")
_KEPT_BYTES = 1 << 16


class Malformed(RowcastError):
    """The stream ended early, or is not JSON."""


class Oversized(bytes):
    """The start of a value that was too large to keep."""


class JsonStream:
    def __init__(self, chunks: Iterator[bytes], most_bytes: int) -> None:
        self._chunks = chunks
        self._most_bytes = most_bytes
        self.buffer = b""
        self.position = 0
        self.chunks_read = 0
        self._earlier_lines = 0

    @property
    def line(self) -> int:
        return self._earlier_lines + self.buffer.count(b"\n", 0, self.position) + 1

    def peek(self) -> bytes:
        """The first byte of what comes next, past separators and comments. Empty at the end."""
        while True:
            self._match(_FILLER)
            head = self.buffer[self.position : self.position + 1]
            if head not in (b"", b"/"):
                return head
            if not self._refill():
                return b""

    def enter(self, bracket: bytes) -> None:
        if self.peek() != bracket:
            found = self.buffer[self.position : self.position + 40].decode(errors="replace")
            raise Malformed(f"expected {bracket.decode()} but found {found or 'the end'!r}")
        self.position += 1

    def leave(self, bracket: bytes) -> bool:
        """Step over the closing bracket, if that is what comes next."""
        head = self.peek()
        if not head:
            raise Malformed("it ends in the middle")
        self.position += head == bracket
        return head == bracket

    def keys(self) -> Iterator[str]:
        """The keys of an object. The caller takes each value before it asks for the next key."""
        self.enter(b"{")
        while not self.leave(b"}"):
            text = self.value()
            try:
                yield str(json.loads(text))
            except ValueError:
                raise Malformed(f"expected a key but found {text[:40]!r}") from None

    def value(self) -> bytes:
        """The next value. Time is linear in its size, and memory is bounded by the limit."""
        head = self.peek()
        if head in (b"", b"]", b"}"):
            raise Malformed(f"expected a value but found {head.decode() or 'the end'}")
        start = self.position
        pieces: list[bytes] = []
        size = 0
        for _ in self._scan_nested() if head in b'{["' else self._scan_scalar():
            size += self.position - start
            if size <= self._most_bytes or not pieces:
                pieces.append(self.buffer[start : self.position])
            if not self._refill():
                raise Malformed("it ends in the middle")
            start = 0
        text = b"".join([*pieces, self.buffer[start : self.position]])
        if size + self.position - start > self._most_bytes:
            return Oversized(text[:_KEPT_BYTES])
        return text

    def _scan_scalar(self) -> Iterator[None]:
        while self._match(_SCALAR) == b"":
            yield

    def _scan_nested(self) -> Iterator[None]:
        """Move to the end of an object, array or string, yielding whenever it needs more bytes."""
        depth = 0
        head = self.buffer[self.position : self.position + 1]
        while True:
            if head in (b"", b"/"):
                yield
            elif head == b'"':
                self.position += 1
                while self._match(_STRING_REST) != b'"':
                    yield
                self.position += 1
            else:
                depth += 1 if head in b"{[" else -1
                self.position += 1
            if depth == 0:
                return
            head = self._match(_TO_BRACKET)

    def _match(self, pattern: re.Pattern[bytes]) -> bytes:
        """Step over what matches, and return the byte after it."""
        found = pattern.match(self.buffer, self.position)
        assert found, "every pattern matches the empty string"
        self.position = found.end()
        return self.buffer[self.position : self.position + 1]

    def _refill(self) -> bool:
        chunk = next(self._chunks, None)
        if chunk is None:
            return False
        if len(self.buffer) - self.position > _KEPT_BYTES:
            raise Malformed("a comment never ends")
        self._earlier_lines = self.line - 1
        self.buffer = self.buffer[self.position :] + chunk
        self.position = 0
        self.chunks_read += 1
        return True


def members(text: bytes) -> Iterator[tuple[str, bytes]]:
    """An object's keys with their undecoded values, as far as they can be read."""
    stream = JsonStream(iter([text]), len(text))
    try:
        for key in stream.keys():  # noqa: SIM118
            yield key, stream.value()
    except Malformed:
        return


def lines(chunks: Iterator[bytes], most_bytes: int) -> Iterator[list[bytes]]:
    """The lines that each chunk completes. The last needs no line break."""
    unfinished: list[bytes] = []
    size = 0

    def finish(tail: bytes) -> bytes:
        line = b"".join([*unfinished, tail])
        return Oversized(line[:_KEPT_BYTES]) if size + len(tail) > most_bytes else line

    for chunk in chunks:
        *whole, rest = chunk.split(b"\n")
        if whole:
            whole[0] = finish(whole[0])
            unfinished, size = [], 0
            yield whole
        if size <= most_bytes:
            unfinished.append(rest)
        size += len(rest)
    if size:
        yield [finish(b"")]
