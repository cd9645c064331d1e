"""The kinds of server, what each can do, and how to tell which one answers."""

import re
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar
from urllib.parse import quote, urlsplit

from outbox.common.errors import Outage, RowcastError, UsageError
from relay.cancellation import Cancellation
from relay.server.client import Client, Rejected, SessionLogin
from relay.settings import RelaySettings, ServerSettings

_COMMON_FEEDS = ("normal", "longpoll", "continuous")

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class ServerKind:
    """A product that serves a feed."""

    name: str
    feeds: tuple[str, ...]
    # A shorter heartbeat is raised to this in silence.
    least_heartbeat_ms: int = 1
    # Couchbase's servers have keyspaces, channels and revocations.
    couchbase: bool = False


COUCHDB = ServerKind("CouchDB", (*_COMMON_FEEDS, "eventsource"))
POUCHDB = ServerKind("PouchDB Server", _COMMON_FEEDS)
SYNC_GATEWAY = ServerKind("Sync Gateway", (*_COMMON_FEEDS, "websocket"), 25_000, couchbase=True)
EDGE_SERVER = ServerKind("Edge Server", (*_COMMON_FEEDS, "sse"), 25_000, couchbase=True)

_CONFIGURED = {
    "sync_gateway": SYNC_GATEWAY,
    "app_services": SYNC_GATEWAY,
    "edge_server": EDGE_SERVER,
}


class _ServerSign(NamedTuple):
    """How a server gives away what it is."""

    kind: ServerKind
    # A pattern for the words of its welcome.
    welcome: str
    # The field that only its database's information has.
    field: str


_SIGNS = (
    _ServerSign(POUCHDB, "pouchdb", "adapter"),
    _ServerSign(EDGE_SERVER, "edge ?server", "db_uuid"),
    _ServerSign(SYNC_GATEWAY, "sync.gateway|app services", "state"),
)


class UnknownDatabase(RowcastError):
    """The server has no database of that name, and is not known to have had one."""


class NoDatabase(Outage):
    """A database that was there, or was listed, is not."""


class Server:
    """One database on a source server. Leaving the context closes its connections.

    For a source with many databases it is the server itself, and `at` gives each of them.
    """

    def __init__(
        self, source: ServerSettings, settings: RelaySettings, cancel: Cancellation | None = None
    ) -> None:
        """Setting `cancel` breaks off its requests."""
        self.settings = settings
        self.url = source.url
        self.cancel = cancel or Cancellation()
        timeout = (settings.feed.timeout_ms or 60_000) / 1000
        self.client = Client(source, settings.retry, timeout, self.cancel)
        # Called whenever the server says what has changed, or that nothing has.
        self.on_news: Callable[[], None] = lambda: None
        # False once the server has refused `_all_docs`.
        self.lists_documents = True
        self._is_one_of_many = False

        database_url = source.url
        if source.databases:
            database_url += "/" + quote(source.databases[0], safe="")
        self._root, _, keyspace = database_url.rpartition("/")
        try:
            self.kind = _CONFIGURED.get(source.kind or "") or self._detect(keyspace)
            self._refuse_unsupported_settings()
        except BaseException:
            self.client.close()
            raise
        # The channels that the job follows. Empty for all that the user may read.
        self.channels = settings.feed.followed if self.kind.couchbase else []
        self._point_at(keyspace)

    def _refuse_unsupported_settings(self) -> None:
        if self.kind is EDGE_SERVER and self.client.settings.credentials.method == "session":
            raise UsageError('Edge Server has no sessions. Set auth.method to "basic".')
        if self.settings.feed.selector and self.kind is not COUCHDB:
            way_out = "source.match in a mapping"
            if self.kind.couchbase:
                way_out = "changes_feed.channels"
            raise UsageError(f"{self.kind.name} cannot apply changes_feed.selector. Use {way_out}.")

    def at(self, name: str) -> "Server":
        """One of the source's many databases, over the same connections."""
        keyspace = quote(name, safe="")
        other = copy(self)
        other.url = f"{self._root}/{keyspace}"
        other.client = self.client.at(other.url)
        other._is_one_of_many = True
        other._point_at(keyspace)
        return other

    def _point_at(self, keyspace: str) -> None:
        self.keyspace = keyspace.removesuffix("._default._default")
        database = f"{_database_of(keyspace)}/" if self.kind.couchbase else keyspace
        self._database_url = f"{self._root}/{database}"
        if self.kind is SYNC_GATEWAY:
            self.client.session = SessionLogin(
                f"{self._database_url}_session", "SyncGatewaySession"
            )
        elif self.kind is not EDGE_SERVER:
            self.client.session = SessionLogin(f"{self._root}/_session", "AuthSession")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.client.close()

    def with_retries(self, work: Callable[[], _Result]) -> _Result:
        """Retry through an outage, up to `max_retries` times. Cancelling ends the waits too."""
        with self.cancel.guard():
            return self.settings.retry.call(work, self.cancel)

    def _detect(self, keyspace: str) -> ServerKind:
        welcome = str(self._ask(f"{self._root}/")).lower()
        for sign in _SIGNS:
            if re.search(sign.welcome, welcome):
                return sign.kind
        if "couchdb" in welcome:
            return COUCHDB
        # A proxy may pass on only the database itself.
        information = self._ask(f"{self._root}/{_database_of(keyspace)}/")
        for sign in _SIGNS:
            if sign.field in information:
                return sign.kind
        return COUCHDB

    def _ask(self, url: str) -> dict[str, Any]:
        try:
            return self.client.json(url)
        except Rejected:
            return {}

    def information(self, *, expected: bool = False) -> dict[str, Any]:
        """`expected` says that the database was there before, so that it may come back."""
        try:
            information = self.client.json(self._database_url)
        except Rejected as error:
            if error.status == 401 and self.kind is SYNC_GATEWAY:
                raise RowcastError(
                    f"{error} Sync Gateway says the same of a wrong database."
                ) from None
            if error.status != 404:
                raise
            missing = f"The source has no database at {self.url}."
            if expected or self._is_one_of_many:
                raise NoDatabase(missing) from None
            raise UnknownDatabase(f"{missing} Check its name.{self._hint()}") from None
        state = str(information.get("state", "Online"))
        if state != "Online":
            raise Outage(f"The database at {self.url} is {state.lower()}.")
        return information

    def _hint(self) -> str:
        address = urlsplit(self.url)
        path = address.path[1:]
        if "/" not in path:
            return ""
        meant = address._replace(path="/" + path.replace("/", "%2F")).geturl()
        return f" If the database is called {path}, its address is {meant}."

    def update_seq(self, information: dict[str, Any]) -> object:
        """The latest write that this node knows of. Edge Server gives one for each collection."""
        if self.kind is not EDGE_SERVER or "collections" not in information:
            return information.get("update_seq")
        # A keyspace is `database`, `database.collection` or `database.scope.collection`.
        _, *parts = self.keyspace.split(".")
        *_, scope, name = ["_default", "_default", *parts]
        collections = information["collections"]
        own = collections.get(f"{scope}.{name}")
        if not own and scope == "_default":
            own = collections.get(name)
        return own.get("update_seq") if own else None


def _database_of(keyspace: str) -> str:
    database, _, _ = keyspace.partition(".")
    return database


def is_replicated(information: dict[str, Any]) -> bool:
    """Whether a CouchDB database has several replicas, any of which may answer and be behind."""
    return bool(information.get("cluster", {}).get("n", 1) > 1)
