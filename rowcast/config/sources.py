"""Works out a job's source, from an address as people paste it or from the `gateway` section."""

import atexit
import re
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import SplitResult, parse_qsl, quote, unquote

from msgspec.structs import replace

from outbox.common.errors import UsageError
from relay.settings import Credentials, RelaySettings, ServerSettings
from rowcast.config.sections import Gateway
from rowcast.config.urls import host_and_port, split_url, unreadable_url

_FAUXTON = re.compile(r"/_utils/?(?:index\.html)?#/?database/([^/?]+).*")
_ROUTE = re.compile(r"/_(changes|all_docs)$")
# These only shape an answer. Any other parameter would choose documents, or where to start.
_HARMLESS = {"include_docs", "feed", "heartbeat", "timeout", "style", "conflicts"}


class _SourcePath(NamedTuple):
    """The path of one database, or that of a server with the names and patterns of many."""

    path: str
    databases: tuple[str, ...] = ()


def source_settings(
    given: str | None, gateway: Gateway, auth: Credentials, ca_file: str | None
) -> ServerSettings | Path | None:
    """A server's settings, the path of a file, or None if there is no source.

    `given` is a whole URL or a file. Without it, the URL is built from the `gateway` section.
    """
    if given and not re.match(r"https?://", given, re.IGNORECASE):
        return _file(given)
    if not given and not gateway.url:
        return None
    unreadable = unreadable_url("the source", "http://user:password@host:5984/database")
    parts = split_url(_FAUXTON.sub(r"/\1", given or gateway.url), unreadable)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise unreadable
    server = f"{parts.scheme}://{host_and_port(parts)}"
    path = _ROUTE.sub("", parts.path.rstrip("/"))
    if any(key not in _HARMLESS for key, _ in parse_qsl(parts.query, keep_blank_values=True)):
        raise UsageError(
            f"The source's URL takes no parameters. Use {server}{path}. To choose documents, set "
            "changes_feed.selector or changes_feed.channels."
        )
    if given and path:
        found = _one_or_many(path, gateway)
    else:
        found = _completed_by_gateway(path, gateway)
    return ServerSettings(
        url=server + found.path,
        kind=gateway.src,
        credentials=_with_login(auth, parts),
        accept_self_signed_certs=gateway.accept_self_signed_certs,
        ca_file=ca_file,
        databases=found.databases,
    )


def refuse_unusable_options(relay: RelaySettings) -> None:
    source, feed = relay.source, relay.feed
    if isinstance(source, Path):
        if feed.selector:
            raise UsageError(
                "A file cannot apply changes_feed.selector. Use source.match in a mapping."
            )
    elif relay.id_field:
        raise UsageError("--id-field is for a file. A server's documents have their own ids.")
    elif source.databases and str(feed.since) != "0":
        raise UsageError(
            "Many databases have no one sequence to start at. Remove changes_feed.since."
        )


def _completed_by_gateway(path: str, gateway: Gateway) -> _SourcePath:
    """Add the database, or the databases, that the `gateway` section names."""
    if gateway.databases:
        if gateway.database or gateway.collections:
            raise UsageError(
                "Give gateway.databases alone, without gateway.database or .collections."
            )
        return _SourcePath(path, gateway.databases)
    if gateway.database:
        keyspace = [gateway.database]
        if gateway.collection and gateway.src != "couchdb":
            keyspace += [gateway.scope or "_default", gateway.collection]
        name = quote(".".join(keyspace), safe="")
        path = f"{path.removesuffix('/' + gateway.database)}/{name}"
    if not path:
        raise UsageError(
            "The source names no database. Add it to the URL, or set gateway.database."
        )
    return _one_or_many(path, gateway)


def _one_or_many(path: str, gateway: Gateway) -> _SourcePath:
    """A path stands for many if it ends in a pattern or a list, or if collections are listed."""
    root, _, quoted = path.rpartition("/")
    database = unquote(quoted)
    if "*" in database or "," in database:
        return _SourcePath(root, tuple(name for name in database.split(",") if name))
    if gateway.collections:
        return _SourcePath(root, _keyspaces(database, gateway))
    return _SourcePath(path)


def _keyspaces(database: str, gateway: Gateway) -> tuple[str, ...]:
    """DATABASE.SCOPE.COLLECTION for each of `gateway.collections`."""
    keyspaces = []
    for collection in gateway.collections:
        if "." in database or "*" in collection or collection.count(".") > 1:
            raise UsageError(
                "List each of gateway.collections as COLLECTION or SCOPE.COLLECTION, and give no "
                "other collection."
            )
        if "." in collection:
            keyspaces.append(f"{database}.{collection}")
        else:
            keyspaces.append(f"{database}.{gateway.scope or '_default'}.{collection}")
    return tuple(keyspaces)


def _with_login(auth: Credentials, parts: SplitResult) -> Credentials:
    if parts.username:
        auth = replace(
            auth,
            method="session" if auth.method == "session" else "basic",
            username=unquote(parts.username),
            password=unquote(parts.password or "") or auth.password,
        )
    if not re.fullmatch(r"[!-~]*", auth.bearer_token + auth.session_cookie):
        raise UsageError(
            "auth.bearer_token and auth.session_cookie take printable ASCII with no spaces."
        )
    return auth


def _file(given: str) -> Path:
    if given == "-" or Path(given).is_fifo():
        return _copy_of_stream(given)
    if not Path(given).exists():
        shown = re.sub(r".*@", "…@", given)
        raise UsageError(
            f"The source {shown} is neither a file nor a URL that starts with http:// or https://."
        )
    return Path(given)


@cache
def _copy_of_stream(given: str) -> Path:
    """A source is read more than once, and by other processes, which a pipe does not allow."""
    if given == "-" and sys.stdin.isatty():
        raise UsageError("--source - reads standard input. Pipe the documents into the command.")
    folder = Path(tempfile.mkdtemp(prefix="rowcast-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    try:
        with (folder / "input").open("wb") as copy, _open_stream(given) as stream:
            shutil.copyfileobj(stream, copy)
    except OSError as error:
        raise UsageError(
            f"Cannot keep a copy of the input in {folder}: {error.strerror}. Set TMPDIR to another folder."
        ) from None
    return folder / "input"


def _open_stream(given: str) -> BinaryIO:
    if given == "-":
        return sys.stdin.buffer
    return Path(given).open("rb")
