"""What a target's error means. An engine also raises `Outage` and `DocumentError`."""

from collections.abc import Collection
from typing import NamedTuple

from applier.schema.tables import TableName
from outbox.common.errors import DocumentError, Outage, RowcastError


class Operation(NamedTuple):
    """What a statement does, and to which table."""

    table: TableName
    verb: str

    @property
    def adds_rows(self) -> bool:
        return self.verb in ("insert", "upsert")


class LockWait(RowcastError):
    """Another transaction holds a lock for longer than we wait."""


class Conflict(RowcastError):
    """A deadlock, or a failure to serialize. The same write may succeed at once."""


class Dependency(DocumentError):
    """A foreign or unique key failed. Writing another document first may cure that."""

    # The table that has the key, if the target said.
    table: TableName | None = None


class Unexplained(Outage):
    """An error that the connection survived, and whose code does not say whose fault it is.

    It counts as an outage, unless the same statements work for other documents.
    """

    def __init__(self, message: str, answer: str, *, lacks_privilege: bool) -> None:
        super().__init__(message)
        # The server's own words.
        self.answer = answer
        self.lacks_privilege = lacks_privilege
        # The statement that failed, or for a failed commit, all that the transaction ran.
        self.operations: Collection[Operation] = ()

    def as_document_error(self) -> DocumentError:
        if len(self.operations) == 1:
            (operation,) = self.operations
            return DocumentError(f"table {operation.table}: {self.answer}")
        return DocumentError(self.answer)
