"""The kinds of server, what each can do, and how to tell which one answers."""

import re
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import quote, urlsplit

from outbox.common.errors import Outage, RowcastError, UsageError
from relay.server.client import Client, Rejected
from relay.settings import RelaySettings, ServerSettings

_COMMON_FEEDS = ("normal", "longpoll", "continuous")


@dataclass(frozen=True)
class Kind:
    name: str
    feeds: tuple[str, ...]
    # A shorter heartbeat is raised to this in silence.
    least_heartbeat_ms: int = 1
    # Couchbase's servers have keyspaces, channels and revocations.
    couchbase: bool = False


COUCHDB = Kind("CouchDB", (*_COMMON_FEEDS, "eventsource"))
POUCHDB = Kind("PouchDB Server", _COMMON_FEEDS)
SYNC_GATEWAY = Kind("Sync Gateway", (*_COMMON_FEEDS, "websocket"), 25_000, couchbase=True)
EDGE_SERVER = Kind("Edge Server", (*_COMMON_FEEDS, "sse"), 25_000, couchbase=True)

_CONFIGURED = {
    "sync_gateway": SYNC_GATEWAY,
    "app_services": SYNC_GATEWAY,
    "edge_server": EDGE_SERVER,
}
# Words in a server's welcome, and the field that only its database's information has.
_SIGNS = (
    (POUCHDB, "pouchdb", "adapter"),
    (EDGE_SERVER, "edge ?server", "db_uuid"),
    (SYNC_GATEWAY, "sync.gateway|app services", "state"),
)


class NoDatabase(Outage):
    """A database that was there, or was listed, is not."""


class Server:
    """One database on a source server. Leaving the context closes its connections.

    For a source with many databases it is the server itself, and `at` gives each of them.
    """

    def __init__(self, source: ServerSettings, settings: RelaySettings) -> None:
        self.settings = settings
        self.url = source.url
        self.client = Client(source, settings.retry, (settings.feed.timeout_ms or 60_000) / 1000)
        self._is_one_of_many = False
        # Called whenever the server says what has changed, or that nothing has.
        self.on_news: Callable[[], None] = lambda: None
        first = quote(source.databases[0], safe="") if source.databases else None
        self._root, _, keyspace = (f"{source.url}/{first}" if first else source.url).rpartition("/")
        self.kind = _CONFIGURED.get(source.kind or "") or self._detect(keyspace)
        # The channels that the job follows. Empty for all that the user may read.
        self.channels = settings.feed.followed if self.kind.couchbase else []
        # False once the server has refused `_all_docs`.
        self.lists_documents = True
        self._point_at(keyspace)
        if self.kind is EDGE_SERVER and source.credentials.method == "session":
            raise UsageError('Edge Server has no sessions. Set auth.method to "basic".')
        if settings.feed.selector and self.kind is not COUCHDB:
            way_out = (
                "changes_feed.channels" if self.kind.couchbase else "source.match in a mapping"
            )
            raise UsageError(f"{self.kind.name} cannot apply changes_feed.selector. Use {way_out}.")

    def at(self, name: str) -> "Server":
        other, keyspace = copy(self), quote(name, safe="")
        other.url, other._is_one_of_many = f"{self._root}/{keyspace}", True
        other.client = self.client.at(other.url)
        other._point_at(keyspace)
        return other

    def _point_at(self, keyspace: str) -> None:
        self.keyspace = keyspace.removesuffix("._default._default")
        database = f"{keyspace.partition('.')[0]}/" if self.kind.couchbase else keyspace
        self._database_url = f"{self._root}/{database}"
        if self.kind is SYNC_GATEWAY:
            self.client.session = (f"{self._database_url}_session", "SyncGatewaySession")
        elif self.kind is not EDGE_SERVER:
            self.client.session = (f"{self._root}/_session", "AuthSession")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.client.close()

    def _detect(self, keyspace: str) -> Kind:
        welcome = str(self._ask(f"{self._root}/")).lower()
        for kind, words, _ in _SIGNS:
            if re.search(words, welcome):
                return kind
        # A proxy may pass on only the database itself.
        information = (
            {} if "couchdb" in welcome else self._ask(f"{self._root}/{keyspace.partition('.')[0]}/")
        )
        return next((kind for kind, _, field in _SIGNS if field in information), COUCHDB)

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
            raise RowcastError(f"{missing} Check its name.{self._hint()}") from None
        if (state := str(information.get("state", "Online"))) != "Online":
            raise Outage(f"The database at {self.url} is {state.lower()}.")
        return information

    def _hint(self) -> str:
        address = urlsplit(self.url)
        if "/" not in (path := address.path[1:]):
            return ""
        meant = address._replace(path="/" + path.replace("/", "%2F")).geturl()
        return f" If the database is called {path}, its address is {meant}."

    def update_seq(self, information: dict[str, Any]) -> object:
        """The latest write that this node knows of. Edge Server gives one for each collection."""
        if self.kind is not EDGE_SERVER or "collections" not in information:
            return information.get("update_seq")
        scope, name = ["_default", "_default", *self.keyspace.split(".")[1:]][-2:]
        collections = information["collections"]
        own = collections.get(f"{scope}.{name}") or (scope == "_default" and collections.get(name))
        return own.get("update_seq") if own else None


def is_replicated(information: dict[str, Any]) -> bool:
    """Whether a CouchDB database has several replicas, any of which may answer and be behind."""
    return bool(information.get("cluster", {}).get("n", 1) > 1)
