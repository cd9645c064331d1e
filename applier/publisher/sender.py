"""Sends requests on threads, and says what became of each."""

import socket
import threading
import time
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Literal, NamedTuple, Self
from weakref import WeakSet

import httpx

from applier.publisher.requests import HttpRequest
from applier.publisher.settings import HttpSettings
from outbox.changes import Claimed
from outbox.common.http import retry_after, tls_context
from outbox.common.version import VERSION

Verdict = Literal["delivered", "dropped", "again", "unreachable", "failed"]

_READ_BYTES = 1 << 16
_EXCERPT_BYTES = 200
# For the threads to notice that their connections are cut.
_ENDING_SECONDS = 0.2


class SendResult(NamedTuple):
    """What became of one row."""

    row: Claimed
    verdict: Verdict
    error: str = ""
    # The seconds that the receiver has asked to be left alone for.
    retry_after: float = 0.0


class _Queued(NamedTuple):
    row: Claimed
    request: HttpRequest


class RequestSender:
    """A pool of threads, which run for as long as its `with` block.

    Each answer goes into `results`, and sets the `wake` event.
    """

    def __init__(self, settings: HttpSettings, wake: threading.Event) -> None:
        self._settings = settings
        self._wake = wake
        self._client = httpx.Client(
            headers={"User-Agent": f"rowcast/{VERSION}", **settings.headers},
            verify=tls_context(settings.ca_file, accept_any=settings.accept_self_signed_certs),
            timeout=settings.timeout_seconds,
            limits=httpx.Limits(
                max_connections=None, max_keepalive_connections=settings.concurrency
            ),
        )
        self._sockets = _ClientSockets()
        # None ends the thread that takes it.
        self._queue: SimpleQueue[_Queued | None] = SimpleQueue()
        self.results: SimpleQueue[SendResult] = SimpleQueue()
        # Daemons, so that one that is still connecting does not hold up the end of the process.
        self._threads = [
            threading.Thread(target=self._keep_sending, daemon=True)
            for _ in range(settings.concurrency)
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """End the threads and the client. Requests that are still unanswered are cut off."""
        for _thread in self._threads:
            self._queue.put(None)
        self._sockets.cut()
        deadline = time.monotonic() + _ENDING_SECONDS
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        self._client.close()

    def send(self, row: Claimed, request: HttpRequest) -> None:
        self._queue.put(_Queued(row, request))

    def _keep_sending(self) -> None:
        while queued := self._queue.get():
            self.results.put(self._send_now(queued.row, queued.request))
            self._wake.set()

    def _send_now(self, row: Claimed, request: HttpRequest) -> SendResult:
        headers = {"Idempotency-Key": request.idempotency_key}
        if request.body:
            headers["Content-Type"] = "application/json"
        try:
            with self._client.stream(
                request.method,
                request.url,
                content=request.body,
                headers=headers,
                extensions={"trace": self._sockets.trace},
            ) as response:
                body = _start_of_body(response)
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
            return SendResult(row, "unreachable", f"Cannot reach {self._settings}: {error}.")
        except httpx.HTTPError as error:
            message = f"{self._settings} did not answer: {error or type(error).__name__}"
            return SendResult(row, "again", message)
        except Exception as error:  # Such as a URL that the id made too long. The thread must live.
            return SendResult(row, "failed", f"it cannot be sent: {error}")
        return self._judge(row, response, body)

    def _judge(self, row: Claimed, response: httpx.Response, body: bytes) -> SendResult:
        status = response.status_code
        # A deletion may be a repeat, or of a document that was never sent.
        if response.is_success or (row.deleted and status in (404, 410)):
            return SendResult(row, "delivered")
        words = body[:_EXCERPT_BYTES].decode(errors="replace").split()
        message = " ".join([f"{self._settings} answered {status}", *words])
        if status in (408, 429) or status >= 500:
            pause = retry_after(response.headers.get("Retry-After", ""))
            return SendResult(row, "again", message, pause)
        return SendResult(row, "failed", message)


class _ClientSockets:
    """Closing a client does not wake a thread that waits for an answer. Cutting its socket does."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._sockets: WeakSet[socket.socket] = WeakSet()
        self._is_cut = False

    def trace(self, event: str, details: dict[str, Any]) -> None:
        """httpx calls this at each stage of a request."""
        if not event.endswith((".connect_tcp.complete", ".start_tls.complete")):
            return
        with self._lock:
            self._sockets.add(details["return_value"].get_extra_info("socket"))
        if self._is_cut:
            self.cut()

    def cut(self) -> None:
        """Those that are open, and from now on each as soon as it connects."""
        with self._lock:
            self._is_cut = True
            for each in self._sockets:
                with suppress(OSError):
                    # A TLS socket's own `shutdown` would drop the encryption under its thread.
                    socket.socket.shutdown(each, socket.SHUT_RDWR)


def _start_of_body(response: httpx.Response) -> bytes:
    """A short body is read to its end, so that the connection can be used again."""
    body = b""
    for chunk in response.iter_bytes():
        body += chunk
        if len(body) > _READ_BYTES:
            break
    return body
