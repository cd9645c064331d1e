"""HTTP to the source: authentication, TLS, redirects and what each status means."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import httpx
from msgspec.structs import replace

from outbox.common.errors import Outage, RowcastError
from outbox.common.http import basic_authorization, retry_after, tls_context
from outbox.common.retry import RetryPolicy
from outbox.common.version import VERSION
from relay.cancellation import Cancellation
from relay.settings import ServerSettings

Query = Mapping[str, str | int]
# The key under which a request carries its `Client`.
_SENDER = "rowcast"


class Rejected(RowcastError):
    """The source answered with a status that asking again would not change."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Silent(Outage):
    """The source took the request, and then sent nothing for too long."""


class Unreachable(Outage):
    """No connection could be made, so the fault is not one database's."""


class SessionLogin(NamedTuple):
    """Where to log in for a cookie, and its name. Both depend on the `ServerKind`."""

    url: str
    cookie_name: str


class Client:
    """Sends requests to one source, and turns each failure into an outage or a final error."""

    def __init__(
        self, settings: ServerSettings, retry: RetryPolicy, timeout: float, cancel: Cancellation
    ) -> None:
        self.settings = settings
        self._cancel = cancel
        self._retry_on = set(retry.retry_on_status)
        self._home = httpx.URL(settings.url)
        self.timeout = timeout
        self.tls = tls_context(settings.ca_file, accept_any=settings.accept_self_signed_certs)
        self.session: SessionLogin | None = None
        # The latest cookies for each place to log in. All threads share them, so none is ever
        # removed: a request without one could be answered as a guest's.
        self._cookies: dict[str, dict[str, str]] = {}
        self._http = httpx.Client(
            verify=self.tls,
            follow_redirects=True,
            headers={"User-Agent": f"rowcast/{VERSION}", "Accept": "application/json"},
            event_hooks={"request": [_authorize, partial(_watch_sockets, cancel)]},
        )

    def close(self) -> None:
        self._http.close()

    def at(self, url: str) -> "Client":
        """The same connections, for one of the source's many databases."""
        other = copy(self)
        other.settings = replace(self.settings, url=url, databases=())
        return other

    def json(self, url: str, body: object = None) -> dict[str, Any]:
        with self.request(url, body=body) as response:
            response.read()
            try:
                return dict(response.json())
            except (ValueError, TypeError):
                raise Rejected(
                    200, f"{url} did not answer with a JSON object. Check the source's URL."
                ) from None

    def array(self, url: str, query: Query | None = None, body: object = None) -> list[Any]:
        with self.request(url, query, body=body) as response:
            response.read()
            with suppress(ValueError):
                found = response.json()
                if isinstance(found, list):
                    return found
        raise Rejected(200, f"{url} did not answer with a JSON array.")

    def waiting_json(
        self, url: str, query: Query, silence: float, on_chunk: Callable[[], None]
    ) -> Any:
        """For an answer that may begin with heartbeats. `on_chunk` is called for each, and may raise."""
        text = b""
        with self.request(url, query, silence=silence) as response:
            for chunk in response.iter_bytes():
                on_chunk()
                if chunk.strip(b"\n"):
                    text += chunk
        return json.loads(text)

    @contextmanager
    def request(
        self,
        url: str,
        query: Query | None = None,
        *,
        body: object = None,
        headers: Mapping[str, str] | None = None,
        silence: float | None = None,
    ) -> Iterator[httpx.Response]:
        """A successful response, not yet read. `silence` is how long it may send nothing."""
        timeout = httpx.Timeout(silence or self.timeout, connect=min(self.timeout, 10))
        with self._cancel.guard():
            try:
                with self._send(url, query, body, headers or {}, timeout) as response:
                    self._check(response)
                    yield response
            except httpx.ReadTimeout:
                raise Silent(
                    f"The source {self.settings} sent nothing for {timeout.read:g} s."
                ) from None
            except httpx.HTTPError as error:
                raise self.unreachable(error) from None

    @contextmanager
    def _send(
        self,
        url: str,
        query: Query | None,
        body: object,
        headers: Mapping[str, str],
        timeout: httpx.Timeout,
    ) -> Iterator[httpx.Response]:
        """Send a request. If it is refused and the session may have ended, log in and repeat it."""
        method = "GET"
        content = None
        if body is not None:
            method = "POST"
            # Not httpx's own encoding, which cannot write an id that has a lone surrogate.
            content = json.dumps(body)
            headers = {"Content-Type": "application/json", **headers}
        send = partial(
            self._http.stream,
            method,
            url,
            params=query,
            content=content,
            headers=headers,
            timeout=timeout,
            extensions={_SENDER: self},
        )
        # Not left until a refusal: a server may answer a guest, with fewer documents.
        if self._can_log_in() and not self.credentials():
            self.log_in()
        with send() as response:
            self._keep_cookies(response)
            if not (response.status_code in (401, 403) and self._can_log_in()):
                yield response
                return
        self.log_in()
        with send() as response:
            self._keep_cookies(response)
            yield response

    def unreachable(self, error: Exception) -> RowcastError:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            return RowcastError(
                f"The certificate of {self.settings} is not trusted ({error}). Name its authority "
                "in gateway.ca_file, or set gateway.accept_self_signed_certs."
            )
        cause = str(error).rstrip(".") or type(error).__name__
        message = f"Cannot read from the source {self.settings}: {cause}."
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
            return Unreachable(message)
        return Outage(message)

    def log_in(self) -> None:
        assert self.session
        credentials = self.settings.credentials
        # The body holds the password, so it must not follow a redirect.
        response = self._http.post(
            self.session.url,
            json={"name": credentials.username, "password": credentials.password},
            follow_redirects=False,
            timeout=self.timeout,
        )
        self._check(response)
        self._keep_cookies(response)

    def _keep_cookies(self, response: httpx.Response) -> None:
        if self.session and "Set-Cookie" in response.headers and self.is_source(response.url):
            new = {cookie.name: cookie.value for cookie in response.cookies.jar if cookie.value}
            self._cookies[self.session.url] = self._cookies.get(self.session.url, {}) | new

    def credentials(self) -> dict[str, str]:
        """The headers that prove who we are."""
        given = self.settings.credentials
        if given.method == "bearer":
            return {"Authorization": f"Bearer {given.bearer_token}"}
        if given.method == "basic" and given.username:
            return {"Authorization": basic_authorization(given.username, given.password)}
        if given.method == "session" and self.session:
            cookie_name = self.session.cookie_name
            cookies = {cookie_name: given.session_cookie.removeprefix(f"{cookie_name}=")}
            cookies |= self._cookies.get(self.session.url, {})
            pairs = [f"{name}={value}" for name, value in cookies.items() if value]
            return {"Cookie": "; ".join(pairs)} if pairs else {}
        return {}

    def _can_log_in(self) -> bool:
        given = self.settings.credentials
        return given.method == "session" and bool(given.username and self.session)

    def is_source(self, url: httpx.URL) -> bool:
        """False where a redirect has led somewhere else."""
        home = self._home
        if url.host != home.host:
            return False
        if url.scheme == home.scheme:
            return url.port == home.port
        has_default_ports = home.port is None and url.port is None
        return home.scheme == "http" and url.scheme == "https" and has_default_ports

    def _check(self, response: httpx.Response) -> None:
        if not response.is_success:
            said = next(response.iter_bytes(), b"")[:200].decode(errors="replace")
            raise self.refusal(response.status_code, said, response.headers.get("Retry-After", ""))

    def refusal(self, status: int, said: str, asked_to_wait: str = "") -> RowcastError:
        answer = f"The source {self.settings} answered {status} {' '.join(said.split())}".strip()
        if status in (401, 403):
            return Rejected(
                status, f"{answer}. Check the user name and password or token, and their rights."
            )
        if status in self._retry_on or status == 429 or status >= 500:
            outage = Outage(f"{answer}.")
            outage.retry_after = retry_after(asked_to_wait)
            return outage
        return Rejected(status, f"{answer}.")


def _authorize(request: httpx.Request) -> None:
    """Runs for each hop of a redirect. Only the source itself gets credentials."""
    sender: Client | None = request.extensions.get(_SENDER)
    if sender and sender.is_source(request.url):
        request.headers.update(sender.credentials())
    else:
        request.headers.pop("Authorization", None)
        request.headers.pop("Cookie", None)


def _watch_sockets(cancel: Cancellation, request: httpx.Request) -> None:
    """Have `cancel` watch any connection that the request opens. Only its trace shows those."""

    def trace(event: str, details: dict[str, Any]) -> None:
        if event.endswith(("connect_tcp.complete", "start_tls.complete")):
            cancel.watch(details["return_value"].get_extra_info("socket"))

    request.extensions["trace"] = trace
