"""What the HTTP source and the HTTP target have in common."""

import base64
import ssl
import time
from email.utils import parsedate_to_datetime
from functools import cache, partial
from typing import cast

import httpx

from outbox.common.errors import UsageError

_LONGEST_RETRY_AFTER = 300.0


def basic_authorization(username: str, password: str) -> str:
    login = f"{username}:{password}".encode()
    return f"Basic {base64.b64encode(login).decode()}"


class _MadeOnFirstUse:
    """Stands for a TLS context. Reading all authorities is slow, and plain HTTP needs none."""

    def __init__(self, *, verify: bool) -> None:
        self._context = cache(partial(httpx.create_ssl_context, verify=verify))

    def __getattr__(self, name: str) -> object:
        return getattr(self._context(), name)


def tls_context(ca_file: str | None, *, accept_any: bool) -> ssl.SSLContext:
    if not ca_file:
        return cast(ssl.SSLContext, _MadeOnFirstUse(verify=not accept_any))
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise UsageError(f"ca_file: cannot use {ca_file}: {error}") from None


def retry_after(header: str) -> float:
    """The seconds to wait, from a Retry-After header that gives either seconds or a date."""
    try:
        if header.isdecimal():
            seconds = float(header)
        else:
            seconds = parsedate_to_datetime(header).timestamp() - time.time()
    except ValueError:
        return 0.0
    return min(seconds, _LONGEST_RETRY_AFTER)
