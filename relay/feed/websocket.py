"""Sync Gateway's websocket feed, used only to learn that there is something to read.

Its rows are not stored: it leaves out revocations, and a checkpoint taken from it would pass them.
"""

import json
import time
from collections.abc import Generator
from contextlib import suppress
from socket import create_connection
from urllib.parse import urlsplit

from outbox.common.errors import Outage
from relay.server.changes_request import channel_filter, heartbeat
from relay.server.server import Server

_MOST_MESSAGES_PER_WAKE_UP = 100


def wake_ups(server: Server, since: str) -> Generator[None, None, None]:
    """Yields on each message, and at the poll interval, as a revocation may send no message."""
    from websockets.exceptions import InvalidStatus, WebSocketException
    from websockets.sync.client import connect

    client, url = server.client, urlsplit(server.url)
    secure = url.scheme == "https"
    milliseconds, silence = heartbeat(server)
    options = {"since": since, "heartbeat": milliseconds, **channel_filter(server.channels)}
    try:
        # Given a socket, it follows no redirect, which could take the credentials elsewhere.
        with connect(
            f"ws{server.url.removeprefix('http')}/_changes?feed=websocket",
            additional_headers=client.credentials(),
            ssl=client.tls if secure else None,
            max_size=None,
            # The server reads nothing after the options, so it answers neither a ping nor a close.
            ping_interval=None,
            close_timeout=0,
            sock=create_connection((url.hostname, url.port or (443 if secure else 80)), 10),
        ) as socket:
            socket.send(json.dumps({"feed": "websocket", **options}))
            heard = time.monotonic()
            while time.monotonic() < heard + silence:
                with suppress(TimeoutError):
                    socket.recv(min(server.settings.feed.poll_interval_seconds, silence))
                    heard = time.monotonic()
                    for _ in range(_MOST_MESSAGES_PER_WAKE_UP):
                        socket.recv(0)
                started = time.monotonic()
                yield
                heard += time.monotonic() - started
    except InvalidStatus as error:
        raise client.refusal(error.response.status_code, "to a websocket request") from None
    except (OSError, ValueError, WebSocketException) as error:
        raise client.unreachable(error) from None
    raise Outage(f"The websocket of {server.url} sent nothing for {silence:g} s.")
