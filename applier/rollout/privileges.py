"""Tries the target's privileges, with statements that change nothing."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from applier.engines.engine import Engine
from applier.engines.errors import Conflict, LockWait, Unexplained
from applier.ledger.schema import OWN_TABLES
from applier.schema.tables import Names, Table, TableName
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import Denied, DocumentError, RowcastError

_EVERY_COMMAND = ("SELECT", "INSERT", "UPDATE", "DELETE")


def unwritable(target: Target, versions: MappingVersions) -> Iterator[str]:
    """A message for each existing table that this role cannot write."""
    needs = {table.name: (table.columns, _EVERY_COMMAND) for table in OWN_TABLES}
    specs = versions.current.mappings.tables.items()
    wanted = needs | {name: (spec.written, spec.commands) for name, spec in specs}
    with target.engine.transaction():
        existing = target.describe(wanted, versions)
    dialect, user = target.engine.dialect, target.engine.driver.user
    for name, info in existing.items():
        written, commands = wanted[name]
        columns = [c for c in written if c in info.columns and not info.columns[c].read_only]
        try:
            if columns:
                _try_writing(target.engine, Table(info, tuple(columns)), commands)
        except LockWait:
            # Someone else's lock says nothing about privileges.
            continue
        except RowcastError as error:
            grant = f" Run: GRANT {', '.join(commands)} ON {dialect.table(name)} TO {user};"
            lacks_privilege = isinstance(error, Unexplained) and error.lacks_privilege
            yield f"Cannot write {name}. {error}{grant * lacks_privilege}"


def refuse_unwritable(target: Target, versions: MappingVersions) -> None:
    if messages := list(unwritable(target, versions)):
        raise Denied("\n".join(messages))


def uncreatable(engine: Engine, names: Iterable[TableName]) -> Iterator[str]:
    """A message for each schema in which this role may not create its table."""
    for name in {name.schema: name for name in names}.values():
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


def _try_writing(engine: Engine, table: Table, commands: Names) -> None:
    dialect, column = engine.dialect, table.columns[-1]
    nothing = (
        f"SELECT {dialect.columns(table.columns)} FROM {dialect.table(table.name)} WHERE 1 = 0"
    )
    statements = {
        "SELECT": nothing,
        "INSERT": dialect.insert(table, nothing),
        "UPDATE": dialect.update(table, {column: dialect.quote(column)}, "1 = 0"),
        "DELETE": dialect.delete(table, "1 = 0"),
    }
    with engine.transaction(commit=False):
        for command in commands:
            engine.execute(statements[command])
