"""Sync Gateway's websocket feed, used only to learn that there is something to read.

Its rows are not stored: it leaves out revocations, and a checkpoint taken from it would pass them.
"""

import json
import time
from collections.abc import Generator
from contextlib import suppress
from socket import create_connection
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from outbox.common.errors import Outage
from relay.server.changes_request import channel_filter, heartbeat
from relay.server.server import Server

if TYPE_CHECKING:
    from websockets.sync.client import ClientConnection

_CONNECT_SECONDS = 10
_MOST_MESSAGES_PER_WAKE_UP = 100


def wake_ups(server: Server, since: str) -> Generator[None, None, None]:
    """Yields on each message, and at the poll interval, as a revocation may send no message."""
    from websockets.exceptions import InvalidStatus, WebSocketException

    client = server.client
    milliseconds, silence = heartbeat(server)
    patience = min(server.settings.feed.poll_interval_seconds, silence)
    options = {"since": since, "heartbeat": milliseconds, **channel_filter(server.channels)}
    try:
        with _connect(server) as websocket:
            server.cancel.watch(websocket.socket)
            websocket.send(json.dumps({"feed": "websocket", **options}))
            heard_at = time.monotonic()
            while time.monotonic() < heard_at + silence:
                with suppress(TimeoutError):
                    websocket.recv(patience)
                    heard_at = time.monotonic()
                    for _ in range(_MOST_MESSAGES_PER_WAKE_UP):
                        websocket.recv(0)
                yielded_at = time.monotonic()
                yield
                # The time that the caller took is not the server's silence.
                heard_at += time.monotonic() - yielded_at
    except InvalidStatus as error:
        raise client.refusal(error.response.status_code, "to a websocket request") from None
    except (OSError, ValueError, WebSocketException) as error:
        raise client.unreachable(error) from None
    raise Outage(f"The websocket of {server.url} sent nothing for {silence:g} s.")


def _connect(server: Server) -> "ClientConnection":
    from websockets.sync.client import connect

    url = urlsplit(server.url)
    is_secure = url.scheme == "https"
    default_port = 443 if is_secure else 80
    return connect(
        f"ws{server.url.removeprefix('http')}/_changes?feed=websocket",
        additional_headers=server.client.credentials(),
        ssl=server.client.tls if is_secure else None,
        max_size=None,
        # The server reads nothing after the options, so it answers neither a ping nor a close.
        ping_interval=None,
        close_timeout=0,
        # Given a socket, it follows no redirect, which could take the credentials elsewhere.
        sock=create_connection((url.hostname, url.port or default_port), _CONNECT_SECONDS),
    )
