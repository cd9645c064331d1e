"""A file as a source: JSON lines, a JSON array, an export, or a saved response of the server."""

import io
import itertools
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from outbox.changes import Change, Defect, DefectCode
from outbox.common.errors import UsageError
from outbox.common.text_files import read_chunks, strict_json
from relay.files.exports import couchbackup_batches, id_in, tool_of, without_history
from relay.files.leaves import Entry, Leaf, winners
from relay.pages import Page, live, to_change, tombstone
from relay.parsing.json_stream import JsonStream, Malformed, Oversized, is_whole, lines, members
from relay.parsing.rows import NOT_DOCUMENTS, Row, read_heading, read_row
from relay.server.changes_request import ROW_OVERHEAD
from relay.settings import RelaySettings

_PAGE_CHANGES = 200
_ENOUGH_WITHOUT_ID = 100
_RESPONSE_KEYS = {"results", "last_seq", "pending", "rows", "total_rows", "offset", "update_seq"}
_RESPONSE_KEYS |= {"docs", "bookmark", "warning", "new_edits"}
_split_array = msgspec.json.Decoder(list[msgspec.Raw]).decode


class FileReader:
    """Streams the changes of a file, in whichever of the known forms it is."""

    def __init__(self, path: Path, settings: RelaySettings, *, need_ids: bool = True) -> None:
        self._path = path
        self._settings = settings
        self._need_ids = need_ids
        self._id_field = settings.id_field or "_id"
        self._no_id = f'the document has no "{self._id_field}"'
        self._most_bytes = settings.limits.document_bytes + ROW_OVERHEAD

    def pages(self) -> Iterator[Page]:
        """The whole file, every time: a file has no checkpoint."""
        page: list[Change] = []
        size = 0
        for change in self.changes():
            page.append(change)
            size += len(change.body or b"")
            if len(page) >= _PAGE_CHANGES or size > ROW_OVERHEAD:
                yield Page(page)
                page, size = [], 0
        yield Page(page, caught_up=True)

    def changes(self) -> Iterator[Change]:
        return winners(self._with_ids)

    def _with_ids(self) -> Iterator[Entry]:
        """If none of the first documents has an id, one message says more than a failure for each."""
        entries = self._entries()
        first = list(itertools.islice(entries, _ENOUGH_WITHOUT_ID))
        if first and all(change.has_defect("no_id") for change, _ in first):
            raise UsageError(
                f'The documents in {self._path} have no "{self._id_field}". Name the field that '
                "holds their ids with --id-field. cbexport writes one with --include-key."
            )
        yield from itertools.chain(first, entries)

    def _entries(self) -> Iterator[Entry]:
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        rest = (newlines.decode(text).encode() for text in read_chunks(self._path))
        head = next(rest)
        chunks = itertools.chain([head], rest)
        start = strict_json(head.decode()).encode().lstrip()
        first_line = start.partition(b"\n")[0].strip().rstrip(b",")
        if (tool := tool_of(first_line)) == "couchbackup":
            yield from self._batches(chunks)
            return
        listing = "docs" if tool else _listing_key(start)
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

    def _batches(self, chunks: Iterator[bytes]) -> Iterator[Entry]:
        every_line = itertools.chain.from_iterable(lines(chunks, sys.maxsize))
        for number, line in couchbackup_batches(every_line):
            if line[:1] != b"[" or not is_whole(line):
                yield from self._entry(line[: self._most_bytes], number)
                continue
            groups = JsonStream(iter([line]), len(line)).elements(_split_array, msgspec.Raw)
            for text in itertools.chain.from_iterable(groups):
                yield from self._entry(bytes(text), number, listed=True)

    def _listed(self, stream: JsonStream, listing: str) -> Iterator[Entry]:
        while stream.peek():
            for key in stream.keys():  # noqa: SIM118
                if key == listing:
                    yield from self._array(stream)
                else:
                    stream.value()

    def _array(self, stream: JsonStream) -> Iterator[Entry]:
        groups = stream.elements(_with_line_offsets, lambda text: (text, 0))
        for text, offset in itertools.chain.from_iterable(groups):
            yield from self._entry(text, stream.start_line + offset, listed=True)

    def _values(self, stream: JsonStream) -> Iterator[Entry]:
        while head := stream.peek():
            if head == b"{":
                yield from self._entry(stream.value(), stream.start_line)
            else:
                yield from self._array(stream)

    def _lines(self, chunks: Iterator[bytes]) -> Iterator[Entry]:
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

    def _entry(self, text: bytes, line: int, *, listed: bool = False) -> Sequence[Entry]:
        """A document, or a row of a saved response."""
        problem = None
        code: DefectCode = "unreadable"
        if isinstance(text, Oversized):
            code, problem = "too_large", self._settings.limits.too_large()
        elif _syntax_error(text):
            relaxed = strict_json(text.decode()).strip().rstrip(",").encode()
            if not (problem := _syntax_error(relaxed)):
                text = relaxed
        heading = read_heading(text)
        if not problem and (self._settings.id_field or (heading.id is None and b'"_id"' in text)):
            heading.id = id_in(text, self._id_field)
        if heading.id is None and not problem:
            row = read_row(text)
            is_row = row.changes or row.value or row.seq is not None
            if row.last_seq is not None or row.error == "not_found" or (row.id and is_row):
                return self._row(row)
            if row.id and (leaves := _bulk_get_leaves(text)) is not None:
                return [each for leaf in leaves for each in self._entry(leaf, line, listed=True)]
            if self._need_ids:
                code, problem = "no_id", self._no_id
        place = f"{self._path.name}, line {line}"
        doc_id = place if heading.id is None else str(heading.id)
        if problem:
            body = None if isinstance(text, Oversized) else text.replace(b"\0", b"?")
            change = Change(doc_id, heading.rev, False, body, Defect(code, f"{place}: {problem}"))
        elif doc_id.startswith(NOT_DOCUMENTS):
            return []
        elif heading.deleted:
            change = tombstone(doc_id, heading.rev)
        else:
            body = without_history(text) if heading.revisions else text
            change = live(doc_id, heading.rev, body, self._settings)
        return [(change, Leaf.of(heading, listed=listed))]

    def _row(self, row: Row) -> Sequence[Entry]:
        change = to_change(row, self._settings)
        if change and change.has_defect("no_body"):
            raise UsageError(
                f"{self._path} lists the document {change.doc_id!r} without its body. "
                "Save the response again with include_docs=true."
            )
        return [(change, None)] if change else []


def _with_line_offsets(array: bytes) -> list[tuple[bytes, int]]:
    """An array's elements, each with the number of line breaks before it."""
    found, end, breaks = [], 1, 0
    for text in map(bytes, _split_array(array)):
        start = array.index(text, end)
        breaks += array.count(b"\n", end, start)
        found.append((text, breaks))
        end, breaks = start + len(text), breaks + text.count(b"\n")
    return found


def _bulk_get_leaves(text: bytes) -> list[bytes] | None:
    """The documents of `{"id": ..., "docs": [{"ok": document}, ...]}`, or None for anything else."""
    fields = dict(members(text))
    if fields.keys() != {"id", "docs"} or fields["docs"][:1] != b"[":
        return None
    stream = JsonStream(iter([fields["docs"]]), len(text))
    outcomes = itertools.chain.from_iterable(stream.elements(_split_array, msgspec.Raw))
    found = [pair for outcome in outcomes for pair in members(bytes(outcome))]
    known = found and all(key in ("ok", "error") for key, _ in found)
    return [document for key, document in found if key == "ok"] if known else None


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


FileSource = FileReader  # SHIM
