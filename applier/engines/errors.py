"""What a target's error means. An engine also raises `Outage` and `DocumentError`."""

from outbox.common.errors import DocumentError, RowcastError


class LockWait(RowcastError):
    """Another transaction holds a lock for longer than we wait."""


class Conflict(RowcastError):
    """A deadlock, or a failure to serialize. The same write may succeed at once."""


class Dependency(DocumentError):
    """A foreign or unique key failed. Writing another document first may cure that."""
