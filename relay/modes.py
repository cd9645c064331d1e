"""One request to `_changes` in each feed mode, as groups of rows."""

import json
from collections.abc import Callable, Iterator
from socket import create_connection
from urllib.parse import urlsplit

from outbox.errors import Outage
from relay.rows import Row, read_array, read_response, read_row
from relay.servers import EDGE_SERVER, SYNC_GATEWAY, Server
from relay.stream import JsonStream, Malformed, Oversized, lines

_ROW_OVERHEAD = 1 << 16
_LONGEST_HEARTBEAT_MS = 60_000


def request_rows(
    server: Server, mode: str, since: str, on_chunk: Callable[[], None]
) -> Iterator[list[Row]]:
    """`on_chunk` is called for everything that arrives, heartbeats too, and may raise."""
    feed = server.settings.feed
    query: dict[str, str | int] = {"feed": mode, "since": since}
    if feed.include_docs:
        query["include_docs"] = "true"
    if mode in ("normal", "longpoll"):
        query["limit"] = feed.page_size
    if server.kind in (SYNC_GATEWAY, EDGE_SERVER) and feed.channels:
        query |= {"filter": "sync_gateway/bychannel", "channels": ",".join(feed.channels)}
    if server.kind is SYNC_GATEWAY:
        query["revocations"] = "true"
        if mode == "normal":
            query["request_plus"] = "true"
    silence = None
    if mode != "normal":
        # A heartbeat switches the server's timeout off, so silence is what shows a dead socket.
        heartbeat = min(feed.heartbeat_ms or 10_000, _LONGEST_HEARTBEAT_MS)
        query["heartbeat"] = heartbeat = max(heartbeat, server.kind.least_heartbeat_ms)
        silence = heartbeat / 1000 * 2 + 1
    most_bytes = server.settings.limits.document_bytes + _ROW_OVERHEAD
    try:
        if mode == "websocket":
            for message in _websocket_messages(server, query, silence):
                on_chunk()
                if message.strip():
                    yield from read_array(JsonStream(iter([message]), most_bytes))
            return
        # CouchDB ends an event stream twice, which spoils the connection for the next request.
        events = mode in ("eventsource", "sse")
        headers = {"Connection": "close", "Accept": "text/event-stream"} if events else None
        url = f"{server.url}/_changes"
        with server.client.request(url, query, headers=headers, silence=silence) as response:
            chunks = _watched(response.iter_bytes(), on_chunk)
            if mode in ("normal", "longpoll"):
                yield from read_response(JsonStream(chunks, most_bytes))
                # Reading to the end lets the connection be used again.
                for _ in chunks:
                    pass
            else:
                yield from _line_rows(chunks, most_bytes, b"data:" if events else b"")
    except Malformed as error:
        raise Outage(f"The feed of {server.url} is unreadable: {error}.") from None


def _watched(chunks: Iterator[bytes], on_chunk: Callable[[], None]) -> Iterator[bytes]:
    for chunk in chunks:
        on_chunk()
        yield chunk


def _line_rows(chunks: Iterator[bytes], most_bytes: int, prefix: bytes) -> Iterator[list[Row]]:
    for group in lines(chunks, most_bytes):
        rows: list[Row] = []
        for line in group:
            text = line[len(prefix) :].strip()
            if not text or not line.startswith(prefix):
                continue
            if isinstance(line, Oversized):
                text = Oversized(text)
            elif not _is_whole(text):
                yield rows
                raise Malformed("a line is cut short")
            rows.append(read_row(text))
        yield rows


def _is_whole(text: bytes) -> bool:
    try:
        return text[:1] == b"{" and JsonStream(iter([text]), len(text)).value() == text
    except Malformed:
        return False


def _websocket_messages(
    server: Server, query: dict[str, str | int], silence: float | None
) -> Iterator[bytes]:
    from websockets.exceptions import InvalidStatus, WebSocketException
    from websockets.sync.client import connect

    client, url = server.client, urlsplit(server.url)
    secure = url.scheme == "https"
    options = {key: True if value == "true" else value for key, value in query.items()}
    try:
        # Given a socket, it follows no redirect, which could take the credentials elsewhere.
        with connect(
            f"ws{server.url.removeprefix('http')}/_changes?feed=websocket",
            additional_headers=client.credentials(),
            ssl=client.tls if secure else None,
            max_size=None,
            sock=create_connection((url.hostname, url.port or (443 if secure else 80)), 10),
        ) as socket:
            socket.send(json.dumps(options))
            while True:
                yield socket.recv(silence, decode=False)
    except InvalidStatus as error:
        raise client.refusal(error.response.status_code, "to a websocket request") from None
    except (OSError, ValueError, WebSocketException) as error:
        raise client.unreachable(error) from None
