"""The kinds of server, what each can do, and how to tell that its database is still the same."""

import re
import time
from dataclasses import dataclass
from typing import Any

from outbox.errors import Halt, Outage, RowcastError
from relay.client import Client, Rejected
from relay.settings import RelaySettings, ServerSettings

_COMMON_FEEDS = ("normal", "longpoll", "continuous")


@dataclass(frozen=True)
class Kind:
    name: str
    feeds: tuple[str, ...]
    # A shorter heartbeat is raised to this in silence.
    least_heartbeat_ms: int = 1
    # The field of the database's information that changes when it is re-created.
    identity_field: str | None = None


COUCHDB = Kind("CouchDB", (*_COMMON_FEEDS, "eventsource"), identity_field="instance_start_time")
POUCHDB = Kind("PouchDB Server", _COMMON_FEEDS)
SYNC_GATEWAY = Kind("Sync Gateway", (*_COMMON_FEEDS, "websocket"), 25_000)
EDGE_SERVER = Kind("Edge Server", (*_COMMON_FEEDS, "sse"), 25_000, "db_uuid")

_CONFIGURED = {
    "couchdb": COUCHDB,
    "sync_gateway": SYNC_GATEWAY,
    "app_services": SYNC_GATEWAY,
    "edge_server": EDGE_SERVER,
}


class Server:
    """One database on a source server."""

    def __init__(self, source: ServerSettings, settings: RelaySettings) -> None:
        self.settings = settings
        self.url = source.url
        self.client = Client(source, settings.retry, (settings.feed.timeout_ms or 60_000) / 1000)
        root, _, keyspace = source.url.rpartition("/")
        self.kind = self._detect(root, _CONFIGURED.get(source.kind or ""))
        couchbase = self.kind in (SYNC_GATEWAY, EDGE_SERVER)
        self._database_url = f"{root}/{keyspace.partition('.')[0]}/" if couchbase else source.url
        self._keyspace = keyspace.removesuffix("._default._default")
        self.client.session = (
            (f"{self._database_url}_session", "SyncGatewaySession")
            if couchbase
            else (f"{root}/_session", "AuthSession")
        )

    def _detect(self, root: str, configured: Kind | None) -> Kind:
        if configured not in (None, COUCHDB):
            return configured
        try:
            welcome = str(self.client.json(f"{root}/")).lower()
        except Rejected:
            # A proxy may pass on only the database itself.
            return COUCHDB
        if "pouchdb" in welcome:
            return POUCHDB
        if re.search(r"edge ?server", welcome):
            return EDGE_SERVER
        return SYNC_GATEWAY if re.search(r"sync.gateway|app services", welcome) else COUCHDB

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
            raise (
                Outage(missing) if expected else RowcastError(f"{missing} Check its name.")
            ) from None
        return information

    def identify(self, known: str | None, checkpoint: str | None) -> str:
        """The database's identity, which a change of host name leaves alone.

        Halts if it is not the `known` one, or has gone back behind the checkpoint.
        """
        information = self.information(expected=known is not None)
        mark = str(information.get(self.kind.identity_field or "") or "0")
        identity = f"{self._keyspace} {mark}"
        name, _, known_mark = (known or identity).rpartition(" ")
        if name != self._keyspace:
            cause = f"is not the database that this job has read so far ({name})"
        # CouchDB before 3.3 has "0" for every database, so an upgrade is no change.
        elif "0" not in (mark, known_mark) and mark != known_mark:
            cause = "was dropped and created again"
        elif checkpoint and self._stays_behind(information, checkpoint):
            cause = "is behind the job's checkpoint, so it was restored or created again"
        else:
            return identity
        raise Halt(
            "source",
            f"The source {self.url} {cause}. The tables may hold documents that it lacks. "
            "Run `rowcast resync` to read it from the start.",
        )

    def _stays_behind(self, information: dict[str, Any], checkpoint: str) -> bool:
        # A cluster answers from whichever replicas are quickest, so its count may well fall.
        if information.get("cluster", {}).get("n", 1) > 1:
            return False
        reached = self._count(checkpoint)
        for _ in range(3):
            current = self._count(str(information.get("update_seq")))
            if current is None or reached is None or current >= reached:
                return False
            time.sleep(0.1)
            information = self.information(expected=True)
        return True

    def _count(self, sequence: str) -> int | None:
        """How many writes a sequence stands for, where it says. Never used to order changes."""
        found = re.fullmatch(
            r"(\d{1,20})-.+" if self.kind is COUCHDB else r"[\d:]*?(\d{1,20})", sequence
        )
        return int(found[1]) if found else None
