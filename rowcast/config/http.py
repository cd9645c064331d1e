"""Builds the settings of an HTTP target from the `output` section."""

import re
from urllib.parse import unquote

from applier.publisher.requests import PLACEHOLDER
from applier.publisher.settings import HttpSettings
from outbox.common.errors import UsageError
from outbox.common.http import basic_authorization
from rowcast.config.sections import Output
from rowcast.config.urls import split_url, unreadable_url

_TOKEN = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_HEADER_VALUE = re.compile(r"[!-~]([ -~]*[!-~])?")


def http_settings(output: Output, ca_file: str | None, origin: str) -> HttpSettings:
    """Validate the HTTP keys of `output`, and turn its credentials into headers."""
    unreadable = unreadable_url("output.target_url", "https://host/path")
    parts = split_url(output.target_url, unreadable)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise unreadable
    template = output.url_template
    if template and (
        not template.startswith("{target_url}") or re.search("[{}]", PLACEHOLDER.sub("", template))
    ):
        raise UsageError(
            f"{origin}: output.url_template starts with {{target_url}}, "
            "and may hold {doc_id} or {channel}."
        )
    for key in ("write_method", "delete_method"):
        if getattr(output, key) and not getattr(output, key).isalpha():
            raise UsageError(f"{origin}: output.{key} is an HTTP method, such as POST.")

    auth, headers = output.target_auth, dict(output.headers)
    if parts.username:
        headers["Authorization"] = basic_authorization(
            unquote(parts.username), unquote(parts.password or "")
        )
    elif auth.method == "basic" and auth.username:
        headers["Authorization"] = basic_authorization(auth.username, auth.password)
    elif auth.method in ("basic", "bearer") and auth.bearer_token:
        headers["Authorization"] = f"Bearer {auth.bearer_token}"
    elif auth.method in ("basic", "session") and (cookie := auth.session_cookie):
        headers["Cookie"] = cookie if "=" in cookie.rstrip("=") else f"SyncGatewaySession={cookie}"
    for name, value in headers.items():
        if not (_TOKEN.fullmatch(name) and _HEADER_VALUE.fullmatch(value)):
            raise UsageError(
                f"{origin}: the header {name!r} of the output must be printable ASCII on one line."
            )
    return HttpSettings(
        target_url=parts._replace(netloc=parts.netloc.rpartition("@")[2], fragment="").geturl(),
        url_template=template,
        write_method=output.write_method.upper(),
        delete_method=output.delete_method.upper(),
        headers=headers,
        accept_self_signed_certs=output.accept_self_signed_certs,
        ca_file=ca_file,
        timeout_seconds=output.request_timeout_seconds,
        concurrency=output.concurrency,
    )
