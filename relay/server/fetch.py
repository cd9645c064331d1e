"""Fetches the winning revisions of documents by id, in the way that each server offers."""

import json
import re
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import takewhile
from typing import NamedTuple
from urllib.parse import quote

from outbox.changes import Change
from outbox.common.errors import Outage
from relay.pages import removal, tombstone, too_large, with_body
from relay.parsing.json_stream import JsonStream, Malformed, joined
from relay.parsing.rows import FeedRow, read_heading, read_response, read_row
from relay.server.changes_request import ROW_OVERHEAD
from relay.server.chunks import chunks_in_bulk
from relay.server.client import Query, Rejected
from relay.server.server import SYNC_GATEWAY, Server

IDS_PER_REQUEST = 100
BATCH_BYTES = 2 << 20
_NOT_OFFERED = (400, 403, 404, 405, 406, 415, 501)
_GONE = ("not_found", "forbidden", "unauthorized")

# The current state of documents, by id. None for one that the source says it does not have.
States = dict[str, Change | None]


class _Answer(NamedTuple):
    doc_id: str
    change: Change | None


class BatchSize:
    """How many documents to ask for at once, so that they come to less than `BATCH_BYTES`.

    No server tells sizes beforehand, so it goes by the last batch. A response that still turns out
    too large is broken off.
    """

    _AIM_BYTES = BATCH_BYTES * 3 // 4

    def __init__(self, most: int, first: int | None = None) -> None:
        self._most = most
        self.documents = first or most

    def learn(self, documents: int, size: int) -> None:
        fitting = self._AIM_BYTES * documents // size if size else self._most
        self.documents = max(1, min(self._most, fitting))


def fetch(server: Server, doc_ids: Sequence[str]) -> dict[str, Change]:
    """The current state of each document, whatever channels it is in.

    One that the user may not read is a removal. An unknown id is left out.
    """
    found: dict[str, Change] = {}
    for start in range(0, len(doc_ids), IDS_PER_REQUEST):
        answers = _answers(server, doc_ids[start : start + IDS_PER_REQUEST])
        found |= {doc_id: change for doc_id, change in answers if change}
    return found


def fetch_batch(server: Server, doc_ids: Sequence[str], batch_size: BatchSize) -> States:
    """Like `fetch`, for as many of the first ids as fit into a batch, and at least one."""
    asked = list(dict.fromkeys(doc_ids[: batch_size.documents]))
    found: States = {}
    size = 0
    with closing(_answers(server, asked)) as answers:
        for doc_id, change in answers:
            found[doc_id] = change
            if change and change.body:
                size += len(change.body)
            if size >= BATCH_BYTES and asked[0] in found and len(found) < len(asked):
                break
    batch_size.learn(len(found), size)
    return {doc_id: found[doc_id] for doc_id in takewhile(found.__contains__, asked)}


def _answers(server: Server, doc_ids: Sequence[str]) -> Generator[_Answer, None, None]:
    """One for each id, as they arrive. Silence about a document is never taken for its absence."""
    # CouchDB's `_bulk_get` gives every leaf of a conflict, in no fixed order. Sync Gateway's
    # gives the winner, with the same `_` fields as its feed, which its `_all_docs` does not.
    in_bulk = _by_bulk_get if server.kind is SYNC_GATEWAY else _by_keys
    unanswered = dict.fromkeys(doc_ids)
    with closing(in_bulk(server, doc_ids)) as answers:
        for answer in answers:
            if answer.doc_id in unanswered:
                del unanswered[answer.doc_id]
                yield answer
    for doc_id in unanswered:
        yield _Answer(doc_id, _to_answer(_alone(server, doc_id), server).change)


def all_docs(
    server: Server, query: Query, keys: Sequence[str] | None = None
) -> Generator[FeedRow, None, None]:
    """The rows of `_all_docs`. If it is refused there are none, and `lists_documents` says so."""
    if not server.lists_documents:
        return
    url = f"{server.url}/_all_docs"
    body = None if keys is None else {"keys": list(keys)}
    most_bytes = server.settings.limits.document_bytes + ROW_OVERHEAD
    try:
        with server.client.request(url, query, body=body) as response:
            chunks = chunks_in_bulk(response)
            for rows in read_response(JsonStream(joined(chunks), most_bytes)):
                for row in rows:
                    if row.error:
                        _raise_unless_gone(row, server)
                    if row.id is not None or row.key is not None:
                        yield row
            # Reading to the end lets the connection be used again.
            for _ in chunks:
                pass
    except Malformed as error:
        raise Outage(f"The listing of {server.url} is unreadable: {error}.") from None
    except Rejected as error:
        if error.status not in _NOT_OFFERED:
            raise
        # A missing database or a refused login is no refusal of this one route.
        server.information(expected=True)
        server.lists_documents = False


def _raise_unless_gone(row: FeedRow, server: Server) -> None:
    """Any other error says nothing about the document, and must not read as its absence."""
    if row.key is None:
        raise Outage(f"The listing of {server.url} failed: {row.error}.")
    if str(row.error).lower() not in _GONE:
        raise Outage(f"The listing of {server.url} failed at {row.key!r}: {row.error}.")


def listed_change(row: FeedRow, server: Server) -> Change | None:
    """What a row of `_all_docs` says. A live document's change has a body only if the row has."""
    if row.id is None or row.error:
        return None
    settings = server.settings
    rev = row.rev
    if row.value and row.value.deleted:
        return tombstone(row.id, rev)
    if row._oversized:
        return too_large(row.id, rev, settings)
    body = bytes(row.doc)
    if body == b"null":
        return Change(row.id, rev, False, None)
    return with_body(row.id, rev, body, settings)


def lacks_body(change: Change) -> bool:
    return not (change.deleted or change.body or change.defect)


def _by_keys(server: Server, doc_ids: Sequence[str]) -> Generator[_Answer, None, None]:
    """It leaves out a document that comes without its body, and all if the server refuses."""
    with closing(all_docs(server, {"include_docs": "true"}, doc_ids)) as rows:
        for row in rows:
            change = listed_change(row, server)
            if change and not lacks_body(change):
                yield _Answer(change.doc_id, change)
            elif str(row.error).lower() == "not_found":
                yield _Answer(str(row.key), None)
            elif row.error:
                yield _Answer(str(row.key), removal(str(row.key), None))


def _by_bulk_get(server: Server, doc_ids: Sequence[str]) -> Generator[_Answer, None, None]:
    """There are none if the server refuses."""
    wanted = {"docs": [{"id": doc_id} for doc_id in doc_ids]}
    accept = {"Accept": "multipart/mixed"}
    parts = 0
    try:
        with server.client.request(
            f"{server.url}/_bulk_get", body=wanted, headers=accept
        ) as response:
            content_type = response.headers.get("Content-Type", "")
            for part in _parts(content_type, joined(response.iter_bytes())):
                parts += 1
                yield _to_answer(part, server)
    except Rejected as error:
        if error.status not in _NOT_OFFERED:
            raise
        server.information(expected=True)
        return
    if parts != len(doc_ids):
        raise Outage(f"The source answered a fetch of {len(doc_ids)} documents with {parts}.")


def _parts(content_type: str, chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The complete parts of a multipart message. `email` would take ten times as long."""
    boundary = re.search(r'boundary="?([^";]+)', content_type)
    if not boundary:
        return
    delimiter = b"\r\n--" + boundary.group(1).encode()
    unfinished = b"\r\n"
    # What stands before the first boundary, or after the last, is no part.
    has_begun = False
    for chunk in chunks:
        *pieces, unfinished = (unfinished + chunk).split(delimiter)
        for piece in pieces:
            if has_begun:
                _headers, _, body = piece.partition(b"\r\n\r\n")
                yield body.strip()
            has_begun = True


def _alone(server: Server, doc_id: str) -> bytes:
    """Get one document, or an error in the form that `_bulk_get` gives it."""
    name = quote(doc_id, safe="", errors="surrogatepass").replace(".", "%2E")
    try:
        with server.client.request(f"{server.url}/{name}") as response:
            return response.read().strip()
    except Rejected as error:
        if error.status not in (403, 404):
            raise
        code = "forbidden" if error.status == 403 else "not_found"
        reason = "deleted" if '"deleted"' in str(error) else "missing"
        return json.dumps({"id": doc_id, "error": code, "reason": reason}).encode()


def _to_answer(answer: bytes, server: Server) -> _Answer:
    """An answer is a document, or an error that has an `id`."""
    heading = read_heading(answer)
    if heading.id is not None:
        doc_id = str(heading.id)
        rev = heading.rev or heading.cv
        if heading.deleted:
            return _Answer(doc_id, tombstone(doc_id, rev))
        if heading.removed:
            return _Answer(doc_id, removal(doc_id, rev))
        return _Answer(doc_id, with_body(doc_id, rev, answer, server.settings))
    problem = read_row(answer)
    if problem.id is None or str(problem.error).lower() not in _GONE:
        raise Outage(
            f"The source could not load {problem.id or 'a document'!r}: {problem.error} "
            f"({problem.reason})."
        )
    if problem.error != "not_found":
        return _Answer(problem.id, removal(problem.id, None))
    if problem.reason == "deleted":
        return _Answer(problem.id, tombstone(problem.id, None))
    return _Answer(problem.id, None)
