"""What the relay needs to know."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec

from outbox.common.limits import Limits
from outbox.common.retry import RetryPolicy, Seconds

ServerKind = Literal["couchdb", "sync_gateway", "app_services", "edge_server"]
FeedType = Literal["normal", "longpoll", "continuous", "sse", "eventsource", "websocket"]
Natural = Annotated[int, msgspec.Meta(ge=0)]


class Credentials(msgspec.Struct, frozen=True):
    """The configuration's `auth` section."""

    method: Literal["basic", "session", "bearer", "none"] = "basic"
    username: str = ""
    password: str = ""
    session_cookie: str = ""
    bearer_token: str = ""

    def __repr__(self) -> str:
        return f"Credentials({self.method}, {self.username})"


class FeedOptions(msgspec.Struct, frozen=True):
    """The configuration's `changes_feed` section."""

    feed_type: FeedType = "longpoll"
    since: str | int = "0"
    channels: tuple[str, ...] = ()
    include_docs: bool = True
    # Never sent: it would hide the deletion of a document that an earlier page brought.
    active_only: bool = False
    limit: Natural = 0
    throttle_feed: Natural = 0
    heartbeat_ms: Natural = 10_000
    timeout_ms: Natural = 60_000
    poll_interval_seconds: Seconds = 2.0

    @property
    def followed(self) -> list[str]:
        """The channels, in order. Empty for all that the user may read."""
        return [] if "*" in self.channels else sorted(set(self.channels))

    @property
    def page_size(self) -> int:
        return self.throttle_feed or self.limit or 10_000


class ServerSettings(msgspec.Struct, frozen=True):
    """`url` names the database or keyspace, and holds no credentials."""

    url: str
    kind: ServerKind | None = None
    credentials: Credentials = Credentials()
    accept_self_signed_certs: bool = False
    ca_file: str | None = None

    def __str__(self) -> str:
        return self.url


class RelaySettings(msgspec.Struct, frozen=True):
    """Everything that the relay of one job needs."""

    job: str
    source: ServerSettings | Path
    feed: FeedOptions = FeedOptions()
    ignore_remove: bool = False
    retry: RetryPolicy = RetryPolicy()
    limits: Limits = Limits()
    # False where ids and revisions are all that is wanted.
    fetch_bodies: bool = True
