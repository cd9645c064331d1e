"""Fetches the winning revisions of documents by id, in the way that each server offers."""

import json
import re
from collections.abc import Iterator, Sequence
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
_NOT_OFFERED = (400, 403, 404, 405, 406, 415, 501)
_GONE = ("not_found", "forbidden", "unauthorized")


def fetch(
    server: Server, doc_ids: Sequence[str], at_once: int = IDS_PER_REQUEST
) -> dict[str, Change]:
    """The current state of each document, whatever channels it is in.

    One that the user may not read is a removal. An unknown id is left out.
    """
    # CouchDB's `_bulk_get` gives every leaf of a conflict, in no fixed order. Sync Gateway's
    # gives the winner, with the same `_` fields as its feed, which its `_all_docs` does not.
    in_bulk = _by_bulk_get if server.kind is SYNC_GATEWAY else _by_keys
    found: dict[str, Change] = {}
    for start in range(0, len(doc_ids), at_once):
        some = doc_ids[start : start + at_once]
        changes = in_bulk(server, some)
        if changes is None:
            changes = [_to_change(_alone(server, doc_id), server) for doc_id in some]
        found |= {change.doc_id: change for change in changes if change}
    return found


def all_docs(server: Server, query: Query, keys: Sequence[str] | None = None) -> Iterator[FeedRow]:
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


def _by_keys(server: Server, doc_ids: Sequence[str]) -> list[Change | None] | None:
    """None if the server refuses."""
    rows = all_docs(server, {"include_docs": "true"}, doc_ids)
    changes = [listed_change(row, server) for row in rows]
    if not server.lists_documents:
        return None
    for index, change in enumerate(changes):
        if change and lacks_body(change):
            changes[index] = _to_change(_alone(server, change.doc_id), server)
    return changes


def _by_bulk_get(server: Server, doc_ids: Sequence[str]) -> list[Change | None] | None:
    """None if the server refuses."""
    wanted = {"docs": [{"id": doc_id} for doc_id in doc_ids]}
    accept = {"Accept": "multipart/mixed"}
    try:
        with server.client.request(
            f"{server.url}/_bulk_get", body=wanted, headers=accept
        ) as response:
            parts = _parts(response.headers.get("Content-Type", ""), response.read())
    except Rejected as error:
        if error.status not in _NOT_OFFERED:
            raise
        server.information(expected=True)
        return None
    if len(parts) != len(doc_ids):
        raise Outage(f"The source answered a fetch of {len(doc_ids)} documents with {len(parts)}.")
    return [_to_change(part, server) for part in parts]


def _parts(content_type: str, message: bytes) -> list[bytes]:
    """The complete parts of a multipart message. `email` would take ten times as long."""
    boundary = re.search(r'boundary="?([^";]+)', content_type)
    if not boundary:
        return []
    pieces = (b"\r\n" + message).split(b"\r\n--" + boundary.group(1).encode())
    bodies = []
    # What stands before the first boundary, or after the last, is no part.
    for part in pieces[1:-1]:
        _headers, _, body = part.partition(b"\r\n\r\n")
        bodies.append(body.strip())
    return bodies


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


def _to_change(answer: bytes, server: Server) -> Change | None:
    """An answer is a document, or an error that has an `id`."""
    heading = read_heading(answer)
    if heading.id is not None:
        doc_id = str(heading.id)
        rev = heading.rev or heading.cv
        if heading.deleted:
            return tombstone(doc_id, rev)
        if heading.removed:
            return removal(doc_id, rev)
        return with_body(doc_id, rev, answer, server.settings)
    problem = read_row(answer)
    if problem.id is None or str(problem.error).lower() not in _GONE:
        raise Outage(
            f"The source could not load {problem.id or 'a document'!r}: {problem.error} "
            f"({problem.reason})."
        )
    if problem.error != "not_found":
        return removal(problem.id, None)
    if problem.reason == "deleted":
        return tombstone(problem.id, None)
    return None
