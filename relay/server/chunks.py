"""Reads a long HTTP response in few, large reads."""

import select
import socket
from collections.abc import Iterator
from contextlib import suppress

import httpx

# As much as httpx reads at a time.
_READ_BYTES = 1 << 16
_PATIENCE_MS = 10


def chunks_in_bulk(response: httpx.Response) -> Iterator[bytes]:
    """The body's chunks, for an answer that the server sends as fast as it can.

    CouchDB writes about a kilobyte at a time. Waking for each of those costs both sides more than
    the data does, so after every read's worth we wait briefly for the next to be complete.
    """
    stream = response.extensions.get("network_stream")
    connection = stream.get_extra_info("socket") if stream else None
    taken = 0
    for chunk in response.iter_bytes():
        yield chunk
        taken += len(chunk)
        if taken >= _READ_BYTES and connection:
            taken = 0
            _await_full_read(connection)


def _await_full_read(connection: socket.socket) -> None:
    # If the connection has failed, the next read will say so.
    with suppress(OSError, ValueError):
        poll = select.poll()
        poll.register(connection, select.POLLIN)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, _READ_BYTES)
        try:
            poll.poll(_PATIENCE_MS)
        finally:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)
