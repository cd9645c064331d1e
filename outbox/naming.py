"""How a job names its documents in the outbox and the ledger. It keeps to one way for good."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple
from urllib.parse import quote, unquote

from outbox.common.errors import DocumentError


class NameParts(NamedTuple):
    """What a document's name says."""

    id: str
    # Only a job that reads many databases knows it.
    database: str | None = None


class Naming(ABC):
    """Turns a document's id and database into its name, and back."""

    has_database: ClassVar[bool]
    # The fields of a parsed document that together tell it from all others, sorted.
    key_fields: ClassVar[tuple[str, ...]]

    @abstractmethod
    def name(self, doc_id: str, database: str | None) -> str: ...

    @abstractmethod
    def parts(self, name: str) -> NameParts:
        """Raises `DocumentError` if no document can have that name."""


class _ById(Naming):
    """For one database, a file or an application: `order:1`."""

    has_database = False
    key_fields = ("id",)

    def name(self, doc_id: str, database: str | None) -> str:
        return doc_id

    def parts(self, name: str) -> NameParts:
        return NameParts(name)


class _ByDatabaseAndId(Naming):
    """For many databases, as in the document's URL: `userdb-61/order:1`."""

    has_database = True
    key_fields = ("id", "source_db")

    def name(self, doc_id: str, database: str | None) -> str:
        assert database is not None
        return f"{quote(database, safe='')}/{doc_id}"

    def parts(self, name: str) -> NameParts:
        database, slash, doc_id = name.partition("/")
        if not (slash and database):
            raise DocumentError("the job reads many databases, so an id must be DATABASE/ID")
        return NameParts(doc_id, unquote(database))


BY_ID: Naming = _ById()
BY_DATABASE_AND_ID: Naming = _ByDatabaseAndId()


def naming_for(*, many_databases: bool) -> Naming:
    return BY_DATABASE_AND_ID if many_databases else BY_ID
