"""Brings the outbox schema up to date."""

import re
from dataclasses import dataclass
from functools import cache

import psycopg

from outbox.common.errors import RowcastError, UsageError
from outbox.common.postgres import explain, quote
from outbox.common.shipped import shipped
from outbox.database import Database

# The only two places where a migration names its schema.
_SCHEMA_NAME = re.compile(r"^(CREATE SCHEMA IF NOT EXISTS |SET LOCAL search_path = )rowcast", re.M)
_OWN_TRANSACTION = re.compile(r"^(BEGIN|COMMIT);$", re.M)
_CREATE_SCHEMA = re.compile(r"^CREATE SCHEMA .*$", re.M)


@dataclass(frozen=True)
class Migration:
    version: int
    name: str
    template: str

    def sql(self, schema: str) -> str:
        """A script that psql can run."""
        return _in_schema(self.template, schema)


def migrations() -> list[Migration]:
    return [
        Migration(int(file.name[:4]), file.stem, file.read_text(encoding="utf-8"))
        for file in sorted(shipped("sql/migrations").glob("*.sql"))
    ]


@cache
def known_version() -> int:
    return migrations()[-1].version


def schema_version(database: Database) -> int:
    """The outbox's version, or 0 if there is none. Raises if it is newer than this release."""
    schema = database.settings.schema
    if not database.value("has_migrations", schema=schema):
        return 0
    version: int = database.value("schema_version")
    known = known_version()
    if version > known:
        raise RowcastError(
            f'The outbox schema "{schema}" is at version {version}, newer than this program, '
            f"which knows {known}. Upgrade Rowcast."
        )
    return version


def pending(database: Database) -> list[Migration]:
    version = schema_version(database)
    return [migration for migration in migrations() if migration.version > version]


def migrate(database: Database) -> list[Migration]:
    """Apply the pending migrations in one transaction. Concurrent callers wait for each other."""
    if not pending(database):
        return []
    refuse_narrow_encoding(database)
    schema = database.settings.schema
    with database.transaction() as connection:
        database.run("lock_migrations", schema=schema)
        due = pending(database)
        for migration in due:
            template = _OWN_TRANSACTION.sub("", migration.template)
            if database.value("has_schema", schema=schema):
                # Even IF NOT EXISTS wants the right to create schemas.
                template = _CREATE_SCHEMA.sub("", template)
            try:
                connection.execute(_in_schema(template, schema), prepare=False)
            except psycopg.errors.InsufficientPrivilege as error:
                raise RowcastError(
                    f'This role cannot create or upgrade the outbox schema "{schema}": '
                    f"{explain(error)} Run `rowcast migrate` as its owner."
                ) from None
    return due


def refuse_narrow_encoding(database: Database) -> None:
    encoding = database.value("encoding")
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise UsageError(
            f"The database at {database.settings.address} is in {encoding}, and so cannot hold "
            "every document. Name one in UTF8 with --outbox."
        )


def ensure_current(database: Database) -> None:
    if database.settings.auto_create:
        migrate(database)
    elif pending(database):
        raise RowcastError(
            f'The outbox schema "{database.settings.schema}" is missing or out of date, and '
            "outbox.auto_create is false. Run `rowcast migrate`."
        )


def _in_schema(template: str, schema: str) -> str:
    return _SCHEMA_NAME.sub(lambda found: found[1] + quote(schema), template)
