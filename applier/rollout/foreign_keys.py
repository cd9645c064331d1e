"""Adds the foreign keys of new Postgres tables after their first load, which is much quicker so.

A comment on the table says what is left to do. It commits together with each change, so any applier
can go on after a crash, and a table without that comment is never touched.
"""

from dataclasses import replace

from applier.engines.engine import Engine
from applier.engines.postgres.driver import QUERIES, PostgresDriver
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.target_tables.design import design_tables
from applier.schema.pending_keys import KEY_TO_ADD, PendingKey, pending_key
from applier.schema.tables import TableInfo, TableName


def create_for_first_load(engine: Engine, info: TableInfo) -> None:
    if info.foreign_keys and isinstance(engine.driver, PostgresDriver):
        engine.create_table(replace(info, foreign_keys=[]))
        _comment(engine, info.name, KEY_TO_ADD)
    else:
        engine.create_table(info)


def add_unvalidated_key(engine: Engine, mappings: MappingSet, name: TableName) -> None:
    """Writers wait only for this, which reads no rows. Readers wait for nothing."""
    dialect = engine.dialect
    table = dialect.table(name)
    with engine.changing_schema(lock_seconds=2):
        info = engine.describe(name)
        if info is None or pending_key(info.comment) != KEY_TO_ADD:
            return
        present = [(key.columns, key.parent) for key in info.foreign_keys]
        pending = None
        for key in design_tables(mappings)[name].foreign_keys:
            if (key.columns, key.parent) in present:
                continue
            # In the order of the appliers' inserts.
            tables = f"{dialect.table(key.parent)}, {table}"
            engine.execute(f"LOCK TABLE {tables} IN SHARE ROW EXCLUSIVE MODE")
            engine.execute(f"ALTER TABLE {table} ADD {dialect.foreign_key(key)} NOT VALID")
            ((constraint,),) = engine.execute(QUERIES["new_foreign_key"], [table])
            pending = PendingKey("validate_key", constraint)
        _comment(engine, name, pending)


def validate_key(engine: Engine, name: TableName) -> None:
    table = engine.dialect.table(name)
    with engine.transaction():
        # Each applier takes another table.
        ((is_ours,),) = engine.execute(QUERIES["take_table"], [table])
        if not is_ours:
            return
        info = engine.describe(name)
        pending = pending_key(info.comment) if info else None
        if pending is None or pending.stage != "validate_key":
            return
        if engine.execute(QUERIES["has_constraint"], [table, pending.constraint]):
            engine.execute("SET LOCAL enable_seqscan = on")
            constraint = engine.dialect.quote(pending.constraint)
            engine.execute(f"ALTER TABLE {table} VALIDATE CONSTRAINT {constraint}")
        _comment(engine, name, None)


def _comment(engine: Engine, name: TableName, pending: PendingKey | None) -> None:
    """COMMENT takes no parameter, so the server quotes the text."""
    text = pending.as_comment() if pending else None
    ((literal,),) = engine.execute(QUERIES["quote"], [text])
    engine.execute(f"COMMENT ON TABLE {engine.dialect.table(name)} IS {literal}")
