"""Tries the target's privileges, with statements that touch no row."""

from collections.abc import Iterator

from applier.engines.engine import Engine
from applier.engines.errors import LockWait
from applier.ledger.schema import OWN_TABLES
from applier.schema.tables import Table
from applier.target import Target
from outbox.common.errors import Refused, RowcastError


def unwritable(target: Target) -> Iterator[str]:
    """A message for each existing table that this role cannot write."""
    written = {table.name: table.columns for table in OWN_TABLES}
    written |= {name: spec.written for name, spec in target.mappings.tables.items()}
    with target.engine.transaction():
        existing = target.describe(written)
    for name, info in existing.items():
        columns = [c for c in written[name] if c in info.columns and not info.columns[c].read_only]
        try:
            if columns:
                _try_writing(target.engine, Table(info, tuple(columns)))
        except LockWait:
            # Someone else's lock says nothing about privileges.
            continue
        except RowcastError as error:
            yield f"Cannot write {name}. {error} It needs SELECT, INSERT, UPDATE and DELETE."


def refuse_unwritable(target: Target) -> None:
    if messages := list(unwritable(target)):
        raise Refused("\n".join(messages))


def _try_writing(engine: Engine, table: Table) -> None:
    dialect, column = engine.dialect, table.columns[-1]
    nothing = (
        f"SELECT {dialect.columns(table.columns)} FROM {dialect.table(table.name)} WHERE 1 = 0"
    )
    with engine.transaction(commit=False):
        engine.execute(dialect.insert(table, nothing))
        engine.execute(dialect.update(table, {column: dialect.quote(column)}, "1 = 0"))
        engine.execute(dialect.delete(table, "1 = 0"))
