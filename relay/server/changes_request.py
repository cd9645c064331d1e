"""One HTTP request to `_changes`, in each feed mode, as groups of rows."""

from collections.abc import Callable, Iterator, Sequence

from outbox.common.errors import Outage
from relay.parsing.json_stream import JsonStream, Malformed, Oversized, is_whole, joined, lines
from relay.parsing.rows import FeedRow, read_response, read_row
from relay.server.chunks import chunks_in_bulk
from relay.server.client import Query, Silent
from relay.server.server import EDGE_SERVER, SYNC_GATEWAY, Server

ROW_OVERHEAD = 1 << 16
_LONGEST_HEARTBEAT_MS = 60_000
# Sync Gateway waits five seconds for a missing sequence before it goes on without.
_SETTLE_SECONDS = 7.0
# CouchDB sends nothing while it passes over documents that do not match.
_SELECTING_SECONDS = 3600.0


def channel_filter(channels: Sequence[str]) -> dict[str, str]:
    if not channels:
        return {}
    return {"filter": "sync_gateway/bychannel", "channels": ",".join(channels)}


def heartbeat(server: Server) -> tuple[int, float]:
    """The milliseconds to ask for, and the seconds of silence that then show a dead socket."""
    wanted = min(server.settings.feed.heartbeat_ms or 10_000, _LONGEST_HEARTBEAT_MS)
    milliseconds = max(wanted, server.kind.least_heartbeat_ms)
    return milliseconds, milliseconds / 1000 * 2 + 1


def changes_page(server: Server, query: Query, *, settled: bool = False) -> list[FeedRow]:
    """The rows of a `normal` feed, and last the one that holds `last_seq`."""
    page = []
    for rows in request_rows(server, "normal", query, lambda: None, settled=settled):
        page += rows
    return page


def request_rows(
    server: Server, mode: str, query: Query, on_chunk: Callable[[], None], *, settled: bool = False
) -> Iterator[list[FeedRow]]:
    """`on_chunk` is called for everything that arrives, heartbeats too, and may raise.

    Sync Gateway's feed runs a little behind its writes. `settled` has it wait for those.
    """
    query = {"feed": mode, **query}
    silence = None
    if mode != "normal":
        # A heartbeat switches the server's timeout off, so silence is what shows a dead socket.
        query["heartbeat"], silence = heartbeat(server)
    if settled and server.kind is SYNC_GATEWAY:
        patience = min(_SETTLE_SECONDS, server.client.timeout)
        try:
            yield from _rows(server, {**query, "request_plus": "true"}, patience, on_chunk)
            return
        except Silent:
            pass  # It waits for ever for a sequence that was allocated and never used.
    try:
        yield from _rows(server, query, silence, on_chunk)
    except Silent:
        # Edge Server promises no heartbeats in an event stream.
        if not (server.kind is EDGE_SERVER and mode == "sse"):
            raise


def selected_rows(
    server: Server, query: Query, on_chunk: Callable[[], None]
) -> Iterator[list[FeedRow]]:
    """A `normal` feed of the documents that match the job's selector."""
    query = {"feed": "normal", "filter": "_selector", **query}
    body = {"selector": server.settings.feed.selector}
    return _rows(server, query, max(server.client.timeout, _SELECTING_SECONDS), on_chunk, body)


def _rows(
    server: Server,
    query: Query,
    silence: float | None,
    on_chunk: Callable[[], None],
    body: object = None,
) -> Iterator[list[FeedRow]]:
    most_bytes = server.settings.limits.document_bytes + ROW_OVERHEAD
    mode = query["feed"]
    headers = {}
    line_prefix = b""
    if mode in ("eventsource", "sse"):
        # CouchDB ends an event stream twice, which spoils the connection for the next request.
        headers = {"Connection": "close", "Accept": "text/event-stream"}
        line_prefix = b"data:"
    url = f"{server.url}/_changes"
    try:
        with server.client.request(
            url, query, body=body, headers=headers, silence=silence
        ) as response:
            body_chunks = chunks_in_bulk(response) if mode == "normal" else response.iter_bytes()
            chunks = _watched(body_chunks, server, on_chunk)
            if mode in ("normal", "longpoll"):
                groups = read_response(JsonStream(joined(chunks), most_bytes))
            else:
                groups = _line_rows(chunks, most_bytes, line_prefix)
            for rows in groups:
                if rows:
                    _refuse_errors(rows, server)
                    yield rows
            # Reading to the end lets the connection be used again.
            for _ in chunks:
                pass
    except Malformed as error:
        raise Outage(f"The feed of {server.url} is unreadable: {error}.") from None


def _refuse_errors(rows: Sequence[FeedRow], server: Server) -> None:
    for row in rows:
        if row.id is None and row.error:
            raise Outage(f"The feed of {server.url} broke off: {row.error} ({row.reason}).")
        if row.id is None and row.seq is not None:
            raise Outage(f"The feed of {server.url} has a row with no id at {row.seq}.")


def _watched(
    chunks: Iterator[bytes], server: Server, on_chunk: Callable[[], None]
) -> Iterator[bytes]:
    for chunk in chunks:
        server.on_news()
        on_chunk()
        yield chunk


def _line_rows(chunks: Iterator[bytes], most_bytes: int, prefix: bytes) -> Iterator[list[FeedRow]]:
    for group in lines(chunks, most_bytes):
        rows: list[FeedRow] = []
        for line in group:
            text = line[len(prefix) :].strip()
            if not text or not line.startswith(prefix):
                continue
            if isinstance(line, Oversized):
                text = Oversized(text)
            elif text[:1] != b"{" or not is_whole(text):
                yield rows
                raise Malformed("a line is cut short")
            rows.append(read_row(text))
        yield rows
