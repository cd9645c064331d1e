"""Tries the target's privileges, with statements that change nothing."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from applier.engines.engine import Engine
from applier.engines.errors import Conflict, LockWait, Unexplained
from applier.ledger.schema import OWN_TABLES
from applier.schema.tables import Names, Table, TableInfo, TableName
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import Denied, DocumentError, RowcastError

_EVERY_COMMAND = ("SELECT", "INSERT", "UPDATE", "DELETE")


class _Access(NamedTuple):
    """How Rowcast uses a table."""

    columns: Names
    commands: Names


def unwritable(target: Target, versions: MappingVersions) -> Iterator[str]:
    """A message for each existing table that this role cannot write."""
    accesses = {table.name: _Access(table.columns, _EVERY_COMMAND) for table in OWN_TABLES}
    for name, spec in versions.current.mappings.tables.items():
        accesses[name] = _Access(spec.written, spec.commands)
    with target.engine.transaction():
        existing = target.describe(accesses, versions)
    for name, info in existing.items():
        access = accesses[name]
        columns = _writable_columns(info, access.columns)
        if not columns:
            continue
        try:
            _try_writing(target.engine, Table(info, columns), access.commands)
        except LockWait:
            # Someone else's lock says nothing about privileges.
            continue
        except RowcastError as error:
            yield _cannot_write(target.engine, name, access.commands, error)


def refuse_unwritable(target: Target, versions: MappingVersions) -> None:
    messages = list(unwritable(target, versions))
    if messages:
        raise Denied("\n".join(messages))


def _writable_columns(info: TableInfo, columns: Names) -> Names:
    present = [name for name in columns if name in info.columns]
    # Such as a key that is about to be renamed. MariaDB refuses an insert that leaves it out.
    required = [
        name for name, each in info.columns.items() if each.not_null and not each.has_default
    ]
    if present:
        present = list(dict.fromkeys([*required, *present]))
    return tuple(name for name in present if not info.columns[name].read_only)


def _try_writing(engine: Engine, table: Table, commands: Names) -> None:
    dialect = engine.dialect
    column = table.columns[-1]
    select_nothing = (
        f"SELECT {dialect.columns(table.columns)} FROM {dialect.table(table.name)} WHERE 1 = 0"
    )
    statements = {
        "SELECT": select_nothing,
        "INSERT": dialect.insert(table, select_nothing),
        "UPDATE": dialect.update(table, {column: dialect.quote(column)}, "1 = 0"),
        "DELETE": dialect.delete(table, "1 = 0"),
    }
    with engine.transaction(commit=False):
        for command in commands:
            engine.execute(statements[command])


def _cannot_write(engine: Engine, name: TableName, commands: Names, error: RowcastError) -> str:
    message = f"Cannot write {name}. {error}"
    if isinstance(error, Unexplained) and error.lacks_privilege:
        table = engine.dialect.table(name)
        message += f" Run: GRANT {', '.join(commands)} ON {table} TO {engine.driver.user};"
    return message


def uncreatable(engine: Engine, names: Iterable[TableName]) -> Iterator[str]:
    """A message for each schema in which this role may not create its table."""
    one_per_schema = {name.schema: name for name in names}
    for name in one_per_schema.values():
        # Privileges are checked first. With them, this fails for having the column twice.
        statement = f"CREATE TABLE {engine.dialect.table(name)} (a int, a int)"
        try:
            with suppress(LockWait, Conflict, DocumentError), engine.transaction(commit=False):
                engine.driver.ensure_schema(name.schema or engine.dialect.schema or "")
                engine.execute(statement)
        except Unexplained as error:
            if error.lacks_privilege:
                yield cannot_create(engine, name, error)


def cannot_create(engine: Engine, name: TableName, error: RowcastError) -> str:
    """Says why, and what to do about it."""
    remedy = "`rowcast ddl --ledger` prints the statements, for you to adapt and run."
    if isinstance(error, Unexplained) and error.lacks_privilege:
        schema = name.schema or engine.dialect.schema or engine.settings.database
        grant = engine.dialect.grant_create(schema, engine.driver.user)
        remedy = f"Run: {grant}; or have an owner run what `rowcast ddl --ledger` prints."
    reason = error.answer if isinstance(error, Unexplained) else str(error).rstrip(".")
    return f"Cannot create the table {name}: {reason}. {remedy}"
