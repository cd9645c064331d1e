"""A file as a source: JSON lines, a JSON array, or a saved `_changes` or `_all_docs` response."""

import io
import itertools
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from outbox.changes import Change
from outbox.errors import UsageError
from outbox.textfiles import read_chunks, strict_json
from relay.pages import NOT_DOCUMENTS, Page, live, to_changes, tombstone
from relay.rows import read_heading, read_row
from relay.settings import RelaySettings
from relay.stream import JsonStream, Malformed, Oversized, lines

_ROW_OVERHEAD = 1 << 16
_PAGE_CHANGES = 200
_RESPONSE_KEYS = {"results", "last_seq", "pending", "rows", "total_rows", "offset", "update_seq"}
_RESPONSE_KEYS |= {"docs", "bookmark", "warning", "new_edits"}


class FileSource:
    def __init__(self, path: Path, settings: RelaySettings, *, need_ids: bool = True) -> None:
        self._path = path
        self._settings = settings
        self._need_ids = need_ids
        self._most_bytes = settings.limits.document_bytes + _ROW_OVERHEAD

    def pages(self) -> Iterator[Page]:
        """The whole file, every time: a file has no checkpoint."""
        page: list[Change] = []
        size = 0
        for change in self.changes():
            page.append(change)
            size += len(change.body or b"")
            if len(page) >= _PAGE_CHANGES or size > _ROW_OVERHEAD:
                yield Page(page)
                page, size = [], 0
        yield Page(page, caught_up=True)

    def changes(self) -> Iterator[Change]:
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        rest = (newlines.decode(text).encode() for text in read_chunks(self._path))
        head = next(rest)
        chunks = itertools.chain([head], rest)
        start = strict_json(head.decode()).encode().lstrip()
        first_line = start.partition(b"\n")[0].strip().rstrip(b",")
        listing = _listing_key(start)
        if not listing and start[:1] == b"{" and _starts_json_lines(start, first_line):
            yield from self._lines(chunks)
            return
        stream = JsonStream(chunks, self._most_bytes)
        try:
            yield from self._listed(stream, listing) if listing else self._values(stream)
        except Malformed as error:
            raise UsageError(
                f"{self._path}, line {stream.line}: {error}. A source file holds JSON lines, "
                "a JSON array, or a saved _changes or _all_docs response."
            ) from None

    def _listed(self, stream: JsonStream, listing: str) -> Iterator[Change]:
        while stream.peek():
            for key in stream.keys():  # noqa: SIM118
                if key == listing:
                    yield from self._array(stream)
                else:
                    stream.value()

    def _array(self, stream: JsonStream) -> Iterator[Change]:
        stream.enter(b"[")
        while not stream.leave(b"]"):
            line = stream.line
            yield from self._entry(stream.value(), line)

    def _values(self, stream: JsonStream) -> Iterator[Change]:
        while head := stream.peek():
            if head == b"{":
                line = stream.line
                yield from self._entry(stream.value(), line)
            else:
                yield from self._array(stream)

    def _lines(self, chunks: Iterator[bytes]) -> Iterator[Change]:
        """Line by line, so that a broken one spoils no other."""
        in_comment = False
        every_line = itertools.chain.from_iterable(lines(chunks, self._most_bytes))
        for number, line in enumerate(every_line, 1):
            text = line if isinstance(line, Oversized) else line.strip().rstrip(b",")
            if in_comment or text.startswith(b"/*"):
                _, closed, text = text.partition(b"*/")
                in_comment = not closed
            if text.strip() and not text.startswith(b"//"):
                yield from self._entry(text, number)

    def _entry(self, text: bytes, line: int) -> Sequence[Change]:
        """A document, or a row of a saved response."""
        problem = None
        if isinstance(text, Oversized):
            problem = self._settings.limits.too_large()
        elif _syntax_error(text):
            relaxed = strict_json(text.decode()).strip().rstrip(",").encode()
            if not (problem := _syntax_error(relaxed)):
                text = relaxed
        heading = read_heading(text)
        if heading.id is None and not problem:
            row = read_row(text)
            listed = row.changes or row.value or row.seq is not None
            if row.last_seq is not None or row.error == "not_found" or (row.id and listed):
                return to_changes([row], self._settings, self._no_bodies)
            if self._need_ids:
                problem = 'the document has no "_id"'
        place = f"{self._path.name}, line {line}"
        doc_id = place if heading.id is None else str(heading.id)
        if problem:
            body = None if isinstance(text, Oversized) else text.replace(b"\0", b"?")
            return [Change(doc_id, heading.rev, False, body, f"{place}: {problem}")]
        if doc_id.startswith(NOT_DOCUMENTS):
            return []
        if heading.deleted:
            return [tombstone(doc_id, heading.rev)]
        return [live(doc_id, heading.rev, text, self._settings)]

    def _no_bodies(self, doc_ids: Sequence[str]) -> dict[str, Change]:
        raise UsageError(
            f"{self._path} lists the document {doc_ids[0]!r} without its body. "
            "Save the response again with include_docs=true."
        )


def _listing_key(start: bytes) -> str | None:
    """The key under which the first object lists entries. A document may have such a field too."""
    stream, keys = JsonStream(iter([start]), len(start)), []
    with suppress(Malformed):
        for key in stream.keys():  # noqa: SIM118
            keys.append(key)
            stream.value()
    if set(keys) - _RESPONSE_KEYS:
        return None
    return next((key for key in ("results", "rows", "docs") if key in keys), None)


def _starts_json_lines(start: bytes, first_line: bytes) -> bool:
    """Whether objects keep to a line each, as opposed to being printed over several."""
    second_line = start.partition(b"\n")[2].lstrip(b"\r\n")
    return not _syntax_error(first_line) or second_line[:1] in (b"", b"{")


def _syntax_error(text: bytes) -> str | None:
    try:
        msgspec.json.decode(text, type=msgspec.Raw)
    except RecursionError:
        pass  # The applier names the limit.
    except msgspec.DecodeError:
        try:
            json.loads(text)  # This one accepts lone surrogates.
        except (ValueError, RecursionError) as error:
            return f"not valid JSON ({getattr(error, 'msg', error)})"
    return None
