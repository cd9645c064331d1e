"""Where the outbox is, and how its nodes use it."""

from typing import Annotated

import msgspec

from outbox.common.postgres import Address
from outbox.common.retry import Seconds


class OutboxOptions(msgspec.Struct, frozen=True, kw_only=True):
    """The keys of the configuration's `outbox` section, with their defaults."""

    schema: str = "rowcast"
    auto_create: bool = True
    poll_interval_seconds: Seconds = 1.0
    poll_fixed_rate: bool = False
    heartbeat_timeout_seconds: Seconds = 10.0
    max_backlog: Annotated[int, msgspec.Meta(ge=0)] = 1_000_000


class OutboxSettings(OutboxOptions, frozen=True):
    address: Address
