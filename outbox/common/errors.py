"""The root of Rowcast's errors, and the kinds that both sides raise."""

from typing import NamedTuple


class RowcastError(Exception):
    """A problem whose message is written for the user."""

    exit_status = 1


class UsageError(RowcastError):
    """Bad usage, configuration or mapping. Trying again cannot help."""

    exit_status = 2


class Outage(RowcastError):
    """A server cannot be used just now. It is no document's fault, and may pass."""

    retry_after = 0.0


class Refused(Outage):
    """A database refused the login. At start-up this ends the command; later it is waited out."""


class Rule(NamedTuple):
    """The rule that a write broke: a constraint, or if that is None, a column's NOT NULL."""

    table: str
    constraint: str | None
    column: str | None


class DocumentError(RowcastError):
    """One document cannot be written as it is."""

    # What it broke, if the target said.
    rule: Rule | None = None


class Halt(RowcastError):
    """The job must not go on until an operator has looked."""

    def __init__(self, halted_by: str, reason: str) -> None:
        super().__init__(reason)
        self.halted_by = halted_by
