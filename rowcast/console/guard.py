"""Protects the console from other web sites and, on a network, from other people."""

import base64
import ipaddress
import secrets
from collections.abc import Collection
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp

MAX_REQUEST_BYTES = 8 << 20

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class Guard(BaseHTTPMiddleware):
    """Middleware that checks a request's host, origin, token, content type and size.

    It also adds the security headers to every response.
    """

    def __init__(self, app: ASGIApp, token: str | None, host_names: Collection[str]) -> None:
        super().__init__(app)
        self._token = token
        self._host_names = {name.lower() for name in host_names}

    async def dispatch(self, request: Request, call_next: RequestResponseEndpoint) -> Response:
        if refusal := self._refusal(request):
            challenge = {"WWW-Authenticate": 'Basic realm="Rowcast"'} if refusal[0] == 401 else None
            response: Response = JSONResponse({"error": refusal[1]}, refusal[0], challenge)
        else:
            response = await call_next(request)
        response.headers.update(_HEADERS)
        return response

    def _refusal(self, request: Request) -> tuple[int, str] | None:
        """Return the status code and message that refuse the request, or None to allow it."""
        headers = request.headers
        host = headers.get("host", "")
        if not self._is_allowed_host(host):
            return 403, "This host name is not allowed. See --allow-host."
        if headers.get("origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
            return 403, "Requests from other sites are refused."
        if self._token and not secrets.compare_digest(
            _given_token(headers.get("authorization", "")), self._token.encode()
        ):
            return 401, "Give the console's token as the password."
        if request.method in ("GET", "HEAD"):
            return None
        # Against CSRF: a form cannot send JSON, and another site's script needs a CORS preflight.
        if headers.get("content-type", "").partition(";")[0] != "application/json":
            return 415, "Send JSON."
        if not headers.get("content-length", "").isdecimal() or "transfer-encoding" in headers:
            return 411, "Say how long the request is."
        if int(headers["content-length"]) > MAX_REQUEST_BYTES:
            return 413, f"The request is larger than {MAX_REQUEST_BYTES >> 20} MiB."
        return None

    def _is_allowed_host(self, host: str) -> bool:
        """Check the Host header, to prevent DNS rebinding.

        Another site can point its own name at this server, so a name must be listed. It cannot do
        that with an IP address, so any address is allowed once there is a token.
        """
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return (
                is_loopback(name)
                or name in self._host_names
                or bool(self._token and ipaddress.ip_address(name))
            )
        except ValueError:
            return False


def _given_token(authorization: str) -> bytes:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return base64.b64decode(value).partition(b":")[2]
    return value.encode()
