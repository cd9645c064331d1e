"""Works out a job's source, from an address as people paste it or from the `gateway` section."""

import atexit
import re
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path
from urllib.parse import SplitResult, parse_qsl, quote, unquote

from msgspec.structs import replace

from outbox.common.errors import UsageError
from relay.settings import Credentials, FeedOptions, ServerSettings
from rowcast.config.sections import Gateway
from rowcast.config.urls import split_url, unreadable_url

_FAUXTON = re.compile(r"/_utils/?(?:index\.html)?#/?database/([^/?]+).*")
_ROUTE = re.compile(r"/_(changes|all_docs)$")
# These only shape an answer. Any other parameter would choose documents, or where to start.
_HARMLESS = {"include_docs", "feed", "heartbeat", "timeout", "style", "conflicts"}
_UNREADABLE = "the source", "http://user:password@host:5984/database"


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
    parts = split_url(_FAUXTON.sub(r"/\1", given or gateway.url), unreadable_url(*_UNREADABLE))
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise unreadable_url(*_UNREADABLE)
    server = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
    path = _ROUTE.sub("", parts.path.rstrip("/"))
    if any(key not in _HARMLESS for key, _ in parse_qsl(parts.query, keep_blank_values=True)):
        raise UsageError(
            f"The source's URL takes no parameters. Use {server}{path}. To choose documents, set "
            "changes_feed.selector or changes_feed.channels."
        )
    path, databases = _databases(path, gateway, is_whole=bool(given and path))
    credentials = _with_login(auth, parts)
    accepts_any = gateway.accept_self_signed_certs
    return ServerSettings(server + path, gateway.src, credentials, accepts_any, ca_file, databases)


def refuse_unusable_options(
    source: ServerSettings | Path, feed: FeedOptions, id_field: str
) -> None:
    if isinstance(source, Path):
        if feed.selector:
            raise UsageError(
                "A file cannot apply changes_feed.selector. Use source.match in a mapping."
            )
    elif id_field:
        raise UsageError("--id-field is for a file. A server's documents have their own ids.")
    elif source.databases and str(feed.since) != "0":
        raise UsageError(
            "Many databases have no one sequence to start at. Remove changes_feed.since."
        )


def _databases(path: str, gateway: Gateway, *, is_whole: bool) -> tuple[str, tuple[str, ...]]:
    """The path of the one database, or the server's path and the names and patterns of many."""
    if not is_whole and gateway.databases:
        if gateway.database or gateway.collections:
            raise UsageError(
                "Give gateway.databases alone, without gateway.database or .collections."
            )
        return path, gateway.databases
    if not is_whole and gateway.database:
        keyspace = [gateway.database]
        if gateway.collection and gateway.src != "couchdb":
            keyspace += [gateway.scope or "_default", gateway.collection]
        name = quote(".".join(keyspace), safe="")
        path = f"{path.removesuffix('/' + gateway.database)}/{name}"
    if not path:
        raise UsageError(
            "The source names no database. Add it to the URL, or set gateway.database."
        )
    root, _, last = path.rpartition("/")
    if re.search("[*,]", last := unquote(last)):
        return root, tuple(filter(None, last.split(",")))
    if gateway.collections:
        if "." in last or any("*" in name or name.count(".") > 1 for name in gateway.collections):
            raise UsageError(
                "List each of gateway.collections as COLLECTION or SCOPE.COLLECTION, and give no "
                "other collection."
            )
        scope = gateway.scope or "_default"
        return root, tuple(
            f"{last}.{c if '.' in c else f'{scope}.{c}'}" for c in gateway.collections
        )
    return path, ()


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
        with (
            (folder / "input").open("wb") as copy,
            sys.stdin.buffer if given == "-" else Path(given).open("rb") as stream,
        ):
            shutil.copyfileobj(stream, copy)
    except OSError as error:
        raise UsageError(
            f"Cannot keep a copy of the input in {folder}: {error.strerror}. Set TMPDIR to another folder."
        ) from None
    return folder / "input"
