"""A file as a source: JSON lines, a JSON array, an export, or a saved response of the server."""

import io
import itertools
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from outbox.changes import Change, Defect
from outbox.common.errors import UsageError
from outbox.common.text_files import read_chunks, strict_json
from relay.files.exports import couchbackup_batches, id_in, tool_of, without_ancestry
from relay.files.leaves import ChangeWithLeaf, Leaf, winners
from relay.pages import Page, to_change, tombstone, with_body
from relay.parsing.json_stream import JsonStream, Malformed, Oversized, is_whole, lines, members
from relay.parsing.rows import NOT_DOCUMENTS, FeedRow, Heading, read_heading, read_row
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
        self._no_id = Defect("no_id", f'the document has no "{self._id_field}"')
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
                page = []
                size = 0
        yield Page(page, caught_up=True)

    def changes(self) -> Iterator[Change]:
        return winners(self._with_ids)

    def _with_ids(self) -> Iterator[ChangeWithLeaf]:
        """If none of the first documents has an id, one message says more than a failure for each."""
        every_change = self._read()
        first = list(itertools.islice(every_change, _ENOUGH_WITHOUT_ID))
        if first and all(change.has_defect("no_id") for change, _ in first):
            raise UsageError(
                f'The documents in {self._path} have no "{self._id_field}". Name the field that '
                "holds their ids with --id-field. cbexport writes one with --include-key."
            )
        yield from itertools.chain(first, every_change)

    def _read(self) -> Iterator[ChangeWithLeaf]:
        """Tell the file's form from its start, and read it accordingly."""
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        rest = (newlines.decode(text).encode() for text in read_chunks(self._path))
        head = next(rest)
        chunks = itertools.chain([head], rest)
        start = strict_json(head.decode()).encode().lstrip()
        first_line, _, later_lines = start.partition(b"\n")
        first_line = first_line.strip().rstrip(b",")
        tool = tool_of(first_line)
        if tool == "couchbackup":
            yield from self._batches(chunks)
            return
        listing = "docs" if tool == "pouchdb-dump" else _listing_key(start)
        if not listing and start.startswith(b"{") and _is_json_lines(first_line, later_lines):
            yield from self._lines(chunks)
            return
        stream = JsonStream(chunks, self._most_bytes)
        try:
            if listing:
                yield from self._listed(stream, listing)
            else:
                yield from self._values(stream)
        except Malformed as error:
            raise UsageError(
                f"{self._path}, line {stream.line}: {error}. A source file holds JSON lines, "
                "a JSON array, or a saved _changes or _all_docs response."
            ) from None

    def _batches(self, chunks: Iterator[bytes]) -> Iterator[ChangeWithLeaf]:
        every_line = itertools.chain.from_iterable(lines(chunks, sys.maxsize))
        for number, line in couchbackup_batches(every_line):
            if line[:1] != b"[" or not is_whole(line):
                yield from self._changes_in(line[: self._most_bytes], number)
                continue
            groups = JsonStream(iter([line]), len(line)).elements(_split_array, msgspec.Raw)
            for text in itertools.chain.from_iterable(groups):
                yield from self._changes_in(bytes(text), number, listed=True)

    def _listed(self, stream: JsonStream, listing: str) -> Iterator[ChangeWithLeaf]:
        while stream.peek():
            for key in stream.keys():  # noqa: SIM118
                if key == listing:
                    yield from self._array(stream)
                else:
                    stream.value()

    def _array(self, stream: JsonStream) -> Iterator[ChangeWithLeaf]:
        groups = stream.elements(_with_line_offsets, lambda text: (text, 0))
        for text, offset in itertools.chain.from_iterable(groups):
            yield from self._changes_in(text, stream.start_line + offset, listed=True)

    def _values(self, stream: JsonStream) -> Iterator[ChangeWithLeaf]:
        while head := stream.peek():
            if head == b"{":
                yield from self._changes_in(stream.value(), stream.start_line)
            else:
                yield from self._array(stream)

    def _lines(self, chunks: Iterator[bytes]) -> Iterator[ChangeWithLeaf]:
        """Line by line, so that a broken one spoils no other."""
        in_comment = False
        every_line = itertools.chain.from_iterable(lines(chunks, self._most_bytes))
        for number, line in enumerate(every_line, 1):
            text = line if isinstance(line, Oversized) else line.strip().rstrip(b",")
            if in_comment or text.startswith(b"/*"):
                _, closed, text = text.partition(b"*/")
                in_comment = not closed
            if text.strip() and not text.startswith(b"//"):
                yield from self._changes_in(text, number)

    def _changes_in(
        self, text: bytes, line: int, *, listed: bool = False
    ) -> Sequence[ChangeWithLeaf]:
        """What one JSON value holds: a document, or a row of a saved response."""
        if isinstance(text, Oversized):
            problem = Defect("too_large", self._settings.limits.too_large())
            return [self._failed(text, read_heading(text), line, problem, listed=listed)]
        if _syntax_error(text):
            relaxed = strict_json(text.decode()).strip().rstrip(",").encode()
            error = _syntax_error(relaxed)
            if error:
                problem = Defect("unreadable", error)
                return [self._failed(text, read_heading(text), line, problem, listed=listed)]
            text = relaxed

        heading = read_heading(text)
        if self._settings.id_field or (heading.id is None and b'"_id"' in text):
            heading.id = id_in(text, self._id_field)
        if heading.id is None:
            in_response = self._response_row(text, line)
            if in_response is not None:
                return in_response
            if self._need_ids:
                return [self._failed(text, heading, line, self._no_id, listed=listed)]

        doc_id = self._place(line) if heading.id is None else str(heading.id)
        if doc_id.startswith(NOT_DOCUMENTS):
            return []
        if heading.deleted:
            change = tombstone(doc_id, heading.rev)
        else:
            body = without_ancestry(text) if heading.revisions else text
            change = with_body(doc_id, heading.rev, body, self._settings)
        return [(change, Leaf.of(heading, listed=listed))]

    def _failed(
        self, text: bytes, heading: Heading, line: int, problem: Defect, *, listed: bool
    ) -> ChangeWithLeaf:
        place = self._place(line)
        doc_id = place if heading.id is None else str(heading.id)
        body = None if isinstance(text, Oversized) else text.replace(b"\0", b"?")
        defect = Defect(problem.code, f"{place}: {problem.message}")
        return Change(doc_id, heading.rev, False, body, defect), Leaf.of(heading, listed=listed)

    def _place(self, line: int) -> str:
        """For a message, and in place of the id of a document that has none."""
        return f"{self._path.name}, line {line}"

    def _response_row(self, text: bytes, line: int) -> Sequence[ChangeWithLeaf] | None:
        """None if the text is no row of `_changes`, `_all_docs` or `_bulk_get`."""
        row = read_row(text)
        if row.last_seq is not None or row.error == "not_found":
            return self._row(row)
        if not row.id:
            return None
        if row.changes or row.value or row.seq is not None:
            return self._row(row)
        documents = _bulk_get_documents(text)
        if documents is None:
            return None
        found: list[ChangeWithLeaf] = []
        for document in documents:
            found += self._changes_in(document, line, listed=True)
        return found

    def _row(self, row: FeedRow) -> Sequence[ChangeWithLeaf]:
        change = to_change(row, self._settings)
        if change and change.has_defect("no_body"):
            raise UsageError(
                f"{self._path} lists the document {change.doc_id!r} without its body. "
                "Save the response again with include_docs=true."
            )
        return [(change, None)] if change else []


def _with_line_offsets(array: bytes) -> list[tuple[bytes, int]]:
    """An array's elements, each with the number of line breaks before it."""
    found = []
    end = 1
    breaks = 0
    for element in _split_array(array):
        text = bytes(element)
        start = array.index(text, end)
        breaks += array.count(b"\n", end, start)
        found.append((text, breaks))
        end = start + len(text)
        breaks += text.count(b"\n")
    return found


def _bulk_get_documents(text: bytes) -> list[bytes] | None:
    """The documents of `{"id": ..., "docs": [{"ok": document}, ...]}`, or None for anything else."""
    fields = dict(members(text))
    if fields.keys() != {"id", "docs"} or not fields["docs"].startswith(b"["):
        return None
    stream = JsonStream(iter([fields["docs"]]), len(text))
    outcomes: list[tuple[str, bytes]] = []
    for element in itertools.chain.from_iterable(stream.elements(_split_array, msgspec.Raw)):
        outcomes += members(bytes(element))
    if not outcomes or any(key not in ("ok", "error") for key, _ in outcomes):
        return None
    return [document for key, document in outcomes if key == "ok"]


def _listing_key(start: bytes) -> str | None:
    """The key under which the first object lists documents. A document may have such a field too."""
    stream = JsonStream(iter([start]), len(start))
    keys = set()
    with suppress(Malformed):
        for key in stream.keys():  # noqa: SIM118
            keys.add(key)
            stream.value()
    if keys - _RESPONSE_KEYS:
        return None
    for key in ("results", "rows", "docs"):
        if key in keys:
            return key
    return None


def _is_json_lines(first_line: bytes, later_lines: bytes) -> bool:
    """Whether objects keep to a line each, as opposed to being printed over several."""
    next_byte = later_lines.lstrip(b"\r\n")[:1]
    return not _syntax_error(first_line) or next_byte in (b"", b"{")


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
