"""Fetches documents by id, and lists them, in the way that each server offers."""

import email
import json
from collections.abc import Iterator, Sequence
from urllib.parse import quote

from outbox.changes import Change
from outbox.errors import Outage
from relay.client import Rejected
from relay.pages import NOT_DOCUMENTS, live, removal, tombstone
from relay.rows import Row, read_heading, read_response, read_row
from relay.servers import EDGE_SERVER, SYNC_GATEWAY, Server
from relay.stream import JsonStream, Malformed, members

_IDS_PER_REQUEST = 100
_NOT_OFFERED = (400, 404, 405, 406, 415, 501)
_UNBOUNDED = 1 << 40


def fetch(server: Server, doc_ids: Sequence[str]) -> dict[str, Change]:
    """The current state of each document, with the revision of the body itself.

    One that we may not read is a removal. An unknown id is left out.
    """
    found = {}
    for start in range(0, len(doc_ids), _IDS_PER_REQUEST):
        some = doc_ids[start : start + _IDS_PER_REQUEST]
        try:
            answers = list(_in_bulk(server, some))
        except Malformed as error:
            raise Outage(f"The source's answer to a fetch is unreadable: {error}.") from None
        except Rejected as error:
            if error.status not in _NOT_OFFERED:
                raise
            answers = [_alone(server, doc_id) for doc_id in some]
        for answer in answers:
            if change := _to_change(answer, server):
                found[change.doc_id] = change
    return found


def _to_change(answer: bytes, server: Server) -> Change | None:
    """An answer is a document, or an error that has an `id`."""
    heading = read_heading(answer)
    if heading.id is not None:
        doc_id, rev = str(heading.id), heading.rev or heading.cv
        if heading.deleted or heading.removed:
            return (tombstone if heading.deleted else removal)(doc_id, rev)
        return live(doc_id, rev, answer, server.settings)
    problem = read_row(answer)
    if problem.id is None or (problem.error == "not_found" and problem.reason != "deleted"):
        return None
    if problem.error == "not_found":
        return tombstone(problem.id, None)
    if str(problem.error).lower() in ("forbidden", "unauthorized"):
        return removal(problem.id, None)
    raise Outage(f"The source could not load {problem.id!r}: {problem.error} ({problem.reason}).")


def _in_bulk(server: Server, doc_ids: Sequence[str]) -> Iterator[bytes]:
    client, wanted = server.client, {"docs": [{"id": doc_id} for doc_id in doc_ids]}
    if server.kind is EDGE_SERVER:
        for row in _all_docs(server, {"include_docs": "true"}, {"keys": list(doc_ids)}):
            if row.value and row.value.deleted:
                yield json.dumps({"_id": row.id, "_rev": row.value.rev, "_deleted": True}).encode()
            else:
                yield bytes(row.doc)
    elif server.kind is SYNC_GATEWAY:
        accept = {"Accept": "multipart/mixed"}
        with client.request(f"{server.url}/_bulk_get", body=wanted, headers=accept) as response:
            head = f"Content-Type: {response.headers.get('Content-Type')}\r\n\r\n".encode()
            message = email.message_from_bytes(head + response.read())
        if message.defects:
            raise Malformed("its parts are incomplete")
        for part in message.walk():
            payload = part.get_payload(decode=True)
            if part.get_content_type() == "application/json" and isinstance(payload, bytes):
                yield payload.strip()
    else:
        with client.request(f"{server.url}/_bulk_get", body=wanted) as response:
            stream = JsonStream(response.iter_bytes(), _UNBOUNDED)
            for key in stream.keys():  # noqa: SIM118
                if key != "results":
                    stream.value()
                    continue
                stream.enter(b"[")
                while not stream.leave(b"]"):
                    # {"id": ..., "docs": [{"ok": document}]}, or "error" in place of "ok"
                    outcomes = dict(members(stream.value())).get("docs", b"[]")
                    yield from (answer for _, answer in members(outcomes[1:]))


def _alone(server: Server, doc_id: str) -> bytes:
    name = quote(doc_id, safe="", errors="surrogatepass").replace(".", "%2E")
    try:
        with server.client.request(f"{server.url}/{name}") as response:
            return response.read().strip()
    except Rejected as error:
        if error.status not in (403, 404):
            raise
        kind = "forbidden" if error.status == 403 else "not_found"
        reason = "deleted" if '"deleted"' in str(error) else "missing"
        return json.dumps({"id": doc_id, "error": kind, "reason": reason}).encode()


def _all_docs(server: Server, query: dict[str, str], body: object = None) -> Iterator[Row]:
    with server.client.request(f"{server.url}/_all_docs", query, body=body) as response:
        for rows in read_response(JsonStream(response.iter_bytes(), _UNBOUNDED)):
            yield from (r for r in rows if r.id is not None and not r.id.startswith(NOT_DOCUMENTS))
