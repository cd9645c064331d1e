"""Builds the settings of an HTTP target from the `output` section."""

import re
from urllib.parse import SplitResult, unquote

from applier.publisher.requests import PLACEHOLDER
from applier.publisher.settings import HttpSettings
from outbox.common.errors import UsageError
from outbox.common.http import basic_authorization
from relay.settings import Credentials
from rowcast.config.sections import Output
from rowcast.config.urls import host_and_port, split_url, unreadable_url

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_HEADER_VALUE = re.compile(r"[!-~]([ -~]*[!-~])?")


def http_settings(output: Output, ca_file: str | None, origin: str) -> HttpSettings:
    """Validate the HTTP keys of `output`, and turn its credentials into headers."""
    unreadable = unreadable_url("output.target_url", "https://host/path")
    parts = split_url(output.target_url, unreadable)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise unreadable
    if output.url_template and not _is_valid_template(output.url_template):
        raise UsageError(
            f"{origin}: output.url_template starts with {{target_url}}, "
            "and may hold {doc_id} or {channel}."
        )
    methods = {"write_method": output.write_method, "delete_method": output.delete_method}
    for key, method in methods.items():
        if method and not method.isalpha():
            raise UsageError(f"{origin}: output.{key} is an HTTP method, such as POST.")

    headers = output.headers | _login_headers(parts, output.target_auth)
    for name, value in headers.items():
        if not (_HEADER_NAME.fullmatch(name) and _HEADER_VALUE.fullmatch(value)):
            raise UsageError(
                f"{origin}: the header {name!r} of the output must be printable ASCII on one line."
            )
    return HttpSettings(
        target_url=parts._replace(netloc=host_and_port(parts), fragment="").geturl(),
        url_template=output.url_template,
        write_method=output.write_method.upper(),
        delete_method=output.delete_method.upper(),
        headers=headers,
        accept_self_signed_certs=output.accept_self_signed_certs,
        ca_file=ca_file,
        timeout_seconds=output.request_timeout_seconds,
        concurrency=output.concurrency,
    )


def _is_valid_template(template: str) -> bool:
    has_stray_braces = re.search("[{}]", PLACEHOLDER.sub("", template))
    return template.startswith("{target_url}") and not has_stray_braces


def _login_headers(url: SplitResult, auth: Credentials) -> dict[str, str]:
    """A login in the URL comes first. The method "basic" is the default, so it takes any other."""
    if url.username:
        username, password = unquote(url.username), unquote(url.password or "")
        return {"Authorization": basic_authorization(username, password)}
    if auth.method == "basic" and auth.username:
        return {"Authorization": basic_authorization(auth.username, auth.password)}
    if auth.method in ("basic", "bearer") and auth.bearer_token:
        return {"Authorization": f"Bearer {auth.bearer_token}"}
    if auth.method in ("basic", "session") and auth.session_cookie:
        cookie = auth.session_cookie
        has_name = "=" in cookie.rstrip("=")
        return {"Cookie": cookie if has_name else f"SyncGatewaySession={cookie}"}
    return {}
