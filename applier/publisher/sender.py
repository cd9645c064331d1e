"""Sends requests on threads, and says what became of each."""

import threading
from queue import SimpleQueue
from typing import Literal, NamedTuple

import httpx

from applier.publisher.requests import Request
from applier.publisher.settings import HttpSettings
from outbox.changes import Claimed
from outbox.common.http import retry_after, tls_context
from outbox.common.version import VERSION

Verdict = Literal["delivered", "dropped", "again", "unreachable", "failed"]

_READ_BYTES = 1 << 16


class Outcome(NamedTuple):
    row: Claimed
    verdict: Verdict
    error: str = ""
    retry_after: float = 0.0


class Sender:
    """A pool of threads. Each answer goes into `outcomes`, and sets the `wake` event."""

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
        self._waiting: SimpleQueue[tuple[Claimed, Request]] = SimpleQueue()
        self.outcomes: SimpleQueue[Outcome] = SimpleQueue()
        # Daemons, so that a slow receiver does not hold up a stop.
        for _ in range(settings.concurrency):
            threading.Thread(target=self._keep_sending, daemon=True).start()

    def send(self, row: Claimed, request: Request) -> None:
        self._waiting.put((row, request))

    def _keep_sending(self) -> None:
        while True:
            self.outcomes.put(self._outcome(*self._waiting.get()))
            self._wake.set()

    def _outcome(self, row: Claimed, request: Request) -> Outcome:
        headers = {"Idempotency-Key": request.key} | (
            {"Content-Type": "application/json"} if request.body else {}
        )
        try:
            with self._client.stream(
                request.method, request.url, content=request.body, headers=headers
            ) as response:
                said = b""
                for chunk in response.iter_bytes():
                    if len(said := said + chunk) > _READ_BYTES:
                        break
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
            return Outcome(row, "unreachable", f"Cannot reach {self._settings}: {error}.")
        except httpx.HTTPError as error:
            return Outcome(
                row, "again", f"{self._settings} did not answer: {error or type(error).__name__}"
            )
        except Exception as error:  # Such as a URL that the id made too long. The thread must live.
            return Outcome(row, "failed", f"it cannot be sent: {error}")
        status = response.status_code
        # A deletion may be a repeat, or of a document that was never sent.
        if response.is_success or (row.deleted and status in (404, 410)):
            return Outcome(row, "delivered")
        excerpt = said[:200].decode(errors="replace").split()
        answer = " ".join([f"{self._settings} answered {status}", *excerpt])
        if status in (408, 429) or status >= 500:
            return Outcome(
                row, "again", answer, retry_after(response.headers.get("Retry-After", ""))
            )
        return Outcome(row, "failed", answer)
