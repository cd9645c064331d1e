"""Parses database URLs. Errors never quote a URL, since it may hold a password."""

import re
from typing import Any
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

import psycopg

from applier.engines.settings import EngineName, TargetSettings
from outbox.common.errors import UsageError
from outbox.common.postgres import Address
from rowcast.config.tls import ssl_mode

ENGINES: dict[str, EngineName] = {
    "postgresql": "postgres",
    "postgres": "postgres",
    "mysql": "mysql",
    "mariadb": "mysql",
    "mssql": "mssql",
    "sqlserver": "mssql",
    "oracle": "oracle",
}
# The field of `TargetSettings` for each of these parameters of libpq.
_LIBPQ_NAMES = {
    "host": "host",
    "port": "port",
    "dbname": "database",
    "user": "username",
    "password": "password",
    "sslmode": "ssl_mode",
    "sslrootcert": "ssl_ca",
}
# What any engine's URL may have after its question mark.
_OWN_PARAMETERS = {"ssl_mode", "ssl_ca", "schema"}


def unreadable_url(what: str, example: str) -> UsageError:
    return UsageError(
        f"The URL of {what} cannot be read. It looks like {example}, with characters such as "
        "@ / ? # % in the password percent-encoded."
    )


def database_url(url: str, what: str) -> dict[str, Any]:
    """Parse a database URL into fields of `TargetSettings`. `what` names the URL in errors."""
    scheme, _, after_scheme = url.partition("://")
    engine = ENGINES.get(scheme.lower())
    if engine is None:
        raise UsageError(
            f"The URL of {what} must start with postgresql://, mysql://, mssql:// or oracle://."
        )
    unreadable = unreadable_url(what, f"{scheme}://user:password@host:port/database")
    if engine == "postgres":
        return {"engine": engine, **_postgres_fields(after_scheme, unreadable)}
    return {"engine": engine, **_other_engines_fields(url, what, unreadable)}


def _postgres_fields(after_scheme: str, unreadable: UsageError) -> dict[str, Any]:
    """libpq reads the URL, once the parameters that only Rowcast knows are taken out."""
    address, question_mark, query = after_scheme.partition("?")
    own_parameters = {}
    libpq_parameters = []
    for parameter in query.split("&"):
        key, _, value = parameter.partition("=")
        if key in _OWN_PARAMETERS:
            own_parameters[key] = unquote(value)
        elif parameter:
            libpq_parameters.append(parameter)
    url = f"postgresql://{_with_login_escaped(address)}{question_mark}{'&'.join(libpq_parameters)}"
    try:
        options = psycopg.conninfo.conninfo_to_dict(url)
    except (psycopg.Error, ValueError):
        raise unreadable from None

    fields: dict[str, Any] = {}
    for libpq_name, field in _LIBPQ_NAMES.items():
        if libpq_name in options:
            fields[field] = options.pop(libpq_name)
    # Parts of an unescaped password end up in these. A host may start with @: an abstract socket.
    has_stray_at = "@" in fields.get("host", "")[1:] or "@" in fields.get("database", "")
    if has_stray_at or not re.fullmatch(r"[\d,]*", fields.get("port", "")):
        raise unreadable
    return {"options": options, **fields, **own_parameters}


def _with_login_escaped(address: str) -> str:
    """libpq ends the login at the first @, but a password may hold one."""
    login, at, place = address.rpartition("@")
    if "/" in login:
        return address
    return f"{login.replace('@', '%40')}{at}{place}"


def _other_engines_fields(url: str, what: str, unreadable: UsageError) -> dict[str, Any]:
    parts = split_url(url, unreadable)
    query = dict(parse_qsl(parts.query))
    if query.keys() - _OWN_PARAMETERS:
        raise UsageError(
            f"The URL of {what} takes only ssl_mode, ssl_ca and schema after its question mark."
        )
    fields = {
        "host": parts.hostname,
        "port": str(parts.port or ""),
        "database": unquote(parts.path.lstrip("/")),
        "username": unquote(parts.username or ""),
        "password": unquote(parts.password or ""),
    }
    return query | {key: value for key, value in fields.items() if value}


def postgres_address(url: str, what: str, *, prepared_statements: bool = True) -> Address:
    """Parse a URL that must be a Postgres one. `what` names the URL in errors."""
    fields = database_url(url, what)
    fields["ssl_mode"] = ssl_mode(fields, what)
    settings = TargetSettings(**fields, prepared_statements=prepared_statements)
    if settings.schema:
        raise UsageError(f"The URL of {what} takes no schema. For the outbox, set outbox.schema.")
    if settings.engine != "postgres":
        raise UsageError(
            f"{what.capitalize()} lives in Postgres, so its URL starts with postgresql://."
        )
    return settings.postgres_address()


def split_url(url: str, unreadable: UsageError) -> SplitResult:
    """Split a URL. Raise `unreadable` if it is malformed, as with an unescaped password."""
    try:
        parts = urlsplit(url)
        # A port that is not a number raises only when it is read.
        _ = parts.port
    except ValueError:
        raise unreadable from None
    if "@" in parts.path + parts.query + parts.fragment or not url.isprintable():
        raise unreadable
    return parts


def host_and_port(parts: SplitResult) -> str:
    """As the URL spells them, without the login."""
    _, _, after_login = parts.netloc.rpartition("@")
    return after_login
