"""What the relay needs to know."""

import json
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from outbox.common.intervals import Intervals
from outbox.common.limits import Limits
from outbox.common.retry import RetryPolicy, Seconds
from outbox.naming import Naming, naming_for

ServerKindName = Literal["couchdb", "sync_gateway", "app_services", "edge_server"]
FeedType = Literal["normal", "longpoll", "continuous", "sse", "eventsource", "websocket"]
Natural = Annotated[int, msgspec.Meta(ge=0)]

_DATABASES_SHOWN = 5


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
    selector: dict[str, Any] = {}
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
    def selector_text(self) -> str | None:
        return json.dumps(self.selector, sort_keys=True) if self.selector else None

    @property
    def page_size(self) -> int:
        return self.throttle_feed or self.limit or 10_000


class ServerSettings(msgspec.Struct, frozen=True):
    """`url` names the database or keyspace, or with `databases` the server. It holds no credentials."""

    url: str
    kind: ServerKindName | None = None
    credentials: Credentials = Credentials()
    accept_self_signed_certs: bool = False
    ca_file: str | None = None
    # Names and patterns, if the job reads many.
    databases: tuple[str, ...] = ()

    def follows(self, name: str) -> bool:
        """A pattern takes the server's own databases, such as `_users`, only if it starts so."""
        for pattern in self.databases:
            if pattern.startswith("_") != name.startswith("_"):
                continue
            expression = ".*".join(re.escape(text) for text in pattern.split("*"))
            if re.fullmatch(expression, name):
                return True
        return False

    def __str__(self) -> str:
        if not self.databases:
            return self.url
        text = f"{self.url}/{','.join(self.databases[:_DATABASES_SHOWN])}"
        more = len(self.databases) - _DATABASES_SHOWN
        return f"{text} and {more:,} more" if more > 0 else text


class RelaySettings(msgspec.Struct, frozen=True):
    """Everything that the relay of one job needs."""

    job: str
    source: ServerSettings | Path
    feed: FeedOptions = FeedOptions()
    ignore_remove: bool = False
    retry: RetryPolicy = RetryPolicy()
    limits: Limits = Limits()
    intervals: Intervals = Intervals()
    # False where ids and revisions are all that is wanted.
    fetch_bodies: bool = True
    # For a file: the field that holds each document's id, if that is not `_id`.
    id_field: str | None = None

    @property
    def many_databases(self) -> bool:
        return isinstance(self.source, ServerSettings) and bool(self.source.databases)

    @property
    def login(self) -> str:
        """The user's name. Empty where none is given, as with a token."""
        if isinstance(self.source, Path) or self.source.credentials.method in ("bearer", "none"):
            return ""
        return self.source.credentials.username

    @property
    def naming(self) -> Naming:
        return naming_for(many_databases=self.many_databases)
