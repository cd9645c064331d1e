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
    **dict.fromkeys(("postgresql", "postgres"), "postgres"),
    **dict.fromkeys(("mysql", "mariadb"), "mysql"),
    **dict.fromkeys(("mssql", "sqlserver"), "mssql"),
    "oracle": "oracle",
}
_LIBPQ_NAMES = {
    "host": "host",
    "port": "port",
    "dbname": "database",
    "user": "username",
    "password": "password",
}
_LIBPQ_NAMES |= {"sslmode": "ssl_mode", "sslrootcert": "ssl_ca"}
# What any engine's URL may have after its question mark.
_OWN_PARAMETERS = {"ssl_mode", "ssl_ca", "schema"}


def unreadable_url(what: str, example: str) -> UsageError:
    return UsageError(
        f"The URL of {what} cannot be read. It looks like {example}, with characters such as "
        "@ / ? # % in the password percent-encoded."
    )


def database_url(url: str, what: str) -> dict[str, Any]:
    """Parse a database URL into fields of `TargetSettings`. `what` names the URL in errors."""
    engine = ENGINES.get(url.partition("://")[0].lower())
    if engine is None:
        raise UsageError(
            f"The URL of {what} must start with postgresql://, mysql://, mssql:// or oracle://."
        )
    unreadable = unreadable_url(
        what, f"{url.partition('://')[0]}://user:password@host:port/database"
    )
    if engine == "postgres":
        address, mark, listed = url.partition("://")[2].partition("?")
        login, at, place = address.rpartition("@")
        address = f"{login.replace('@', '%40')}{at}{place}" if "/" not in login else address
        pairs = [pair.partition("=") for pair in listed.split("&") if pair]
        own = {key: unquote(value) for key, _, value in pairs if key in _OWN_PARAMETERS}
        listed = "&".join("".join(pair) for pair in pairs if pair[0] not in own)
        try:
            given = psycopg.conninfo.conninfo_to_dict(f"postgresql://{address}{mark}{listed}")
        except (psycopg.Error, ValueError):
            raise unreadable from None
        fields: dict[str, Any] = {
            ours: given.pop(key) for key, ours in _LIBPQ_NAMES.items() if key in given
        }
        if "@" in fields.get("host", "")[1:] + fields.get("database", "") or not re.fullmatch(
            r"[\d,]*", fields.get("port", "")
        ):
            raise unreadable
        return {"engine": engine, "options": given, **fields, **own}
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
    return {"engine": engine, **query, **{key: value for key, value in fields.items() if value}}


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
        _ = parts.port
    except ValueError:
        raise unreadable from None
    if "@" in parts.path + parts.query + parts.fragment or not url.isprintable():
        raise unreadable
    return parts
