"""The root of Rowcast's errors, and the kinds that both sides raise."""


class RowcastError(Exception):
    """A problem whose message is written for the user."""

    exit_status = 1


class UsageError(RowcastError):
    """Bad usage, configuration or mapping. Trying again cannot help."""

    exit_status = 2


class Outage(RowcastError):
    """A server cannot be used just now. It is no document's fault, and may pass."""

    retry_after = 0.0


class Denied(Outage):
    """Only a person can end this outage, as by a GRANT. A service waits for that, and `--once` ends."""


class Refused(Denied):
    """A database refused the login. At start-up this ends a service too."""


class DocumentError(RowcastError):
    """One document cannot be written as it is."""


class Halt(RowcastError):
    """The job must not go on until an operator has looked."""

    def __init__(self, halted_by: str, reason: str, *, source: str | None = None) -> None:
        """`source` is the address that was being read, if the source is the cause."""
        super().__init__(reason)
        self.halted_by = halted_by
        self.source = source
