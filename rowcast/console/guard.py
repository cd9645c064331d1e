"""Protects the console from other web sites and, on a network, from other people."""

import base64
import ipaddress
import secrets
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple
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


class _RequestRefusal(NamedTuple):
    status_code: int
    message: str

    def response(self) -> Response:
        headers = {}
        if self.status_code == 401:
            headers["WWW-Authenticate"] = 'Basic realm="Rowcast"'
        return JSONResponse({"error": self.message}, self.status_code, headers)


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
        refusal = self._refusal(request)
        if refusal:
            response = refusal.response()
        else:
            response = await call_next(request)
        response.headers.update(_HEADERS)
        return response

    def _refusal(self, request: Request) -> _RequestRefusal | None:
        """None allows the request."""
        headers = request.headers
        host = headers.get("host", "")
        if not self._is_allowed_host(host):
            return _RequestRefusal(403, "This host name is not allowed. See --allow-host.")
        if headers.get("origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
            return _RequestRefusal(403, "Requests from other sites are refused.")
        if not self._is_authorized(headers.get("authorization", "")):
            return _RequestRefusal(401, "Give the console's token as the password.")
        if request.method in ("GET", "HEAD"):
            return None
        # Against CSRF: a form cannot send JSON, and another site's script needs a CORS preflight.
        media_type, _, _ = headers.get("content-type", "").partition(";")
        if media_type != "application/json":
            return _RequestRefusal(415, "Send JSON.")
        if not headers.get("content-length", "").isdecimal() or "transfer-encoding" in headers:
            return _RequestRefusal(411, "Say how long the request is.")
        if int(headers["content-length"]) > MAX_REQUEST_BYTES:
            return _RequestRefusal(
                413, f"The request is larger than {MAX_REQUEST_BYTES >> 20} MiB."
            )
        return None

    def _is_authorized(self, authorization: str) -> bool:
        if not self._token:
            return True
        return secrets.compare_digest(_given_token(authorization), self._token.encode())

    def _is_allowed_host(self, host: str) -> bool:
        """Check the Host header, to prevent DNS rebinding.

        Another site can point its own name at this server, so a name must be listed. It cannot do
        that with an IP address, so any address is allowed once there is a token.
        """
        try:
            name = urlsplit(f"//{host}").hostname or ""
            if is_loopback(name) or name in self._host_names:
                return True
            # This raises an error for anything but an address.
            ipaddress.ip_address(name)
        except ValueError:
            return False
        return bool(self._token)


def _given_token(authorization: str) -> bytes:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            _user, _, password = base64.b64decode(value).partition(b":")
            return password
    return value.encode()
