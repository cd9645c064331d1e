"""Adds the foreign keys of new Postgres tables after their first load, which is much quicker so.

The job's record says what is left to do. It commits together with each change, so any applier can
go on after a crash, and a table with no pending key is never touched.
"""

from applier.engines.engine import Engine
from applier.engines.postgres.driver import QUERIES
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.target_tables.design import design_tables
from applier.schema.pending_keys import KEY_TO_ADD, PendingKey, key_in_comment, owners_words
from applier.schema.tables import TableInfo, TableName
from applier.target import Target


def note_pending_key(target: Target, name: TableName, pending: PendingKey | None) -> None:
    """For a table that has just been created."""
    if pending:
        _set_comment(target.engine, name, pending.as_comment())
    _record(target, name, pending)


def add_unvalidated_key(target: Target, mappings: MappingSet, name: TableName) -> None:
    """Writers wait only for this, which reads no rows. Readers wait for nothing."""
    engine = target.engine
    dialect = engine.dialect
    table = dialect.table(name)
    with engine.changing_schema(lock_seconds=2):
        info = _describe(target, name)
        if info is None or info.pending_key != KEY_TO_ADD:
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
        _move_on(target, name, pending)


def validate_key(target: Target, name: TableName) -> None:
    engine = target.engine
    table = engine.dialect.table(name)
    with engine.transaction():
        # Each applier takes another table.
        ((is_ours,),) = engine.execute(QUERIES["take_table"], [table])
        if not is_ours:
            return
        info = _describe(target, name)
        pending = info.pending_key if info else None
        if pending is None or pending.stage != "validate_key":
            return
        if engine.execute(QUERIES["has_constraint"], [table, pending.constraint]):
            engine.execute("SET LOCAL enable_seqscan = on")
            constraint = engine.dialect.quote(pending.constraint)
            engine.execute(f"ALTER TABLE {table} VALIDATE CONSTRAINT {constraint}")
        _move_on(target, name, None)


def _describe(target: Target, name: TableName) -> TableInfo | None:
    info = target.engine.describe(name)
    if info is None:
        return None
    return target.with_pending_keys({name: info})[name]


def _move_on(target: Target, name: TableName, pending: PendingKey | None) -> None:
    _update_comment(target.engine, name, pending)
    _record(target, name, pending)


def _record(target: Target, name: TableName, pending: PendingKey | None) -> None:
    with target.record.editing_facts() as facts:
        if pending:
            facts.pending_keys[target.full_name(name)] = pending
        else:
            facts.pending_keys.pop(target.full_name(name), None)


def _update_comment(engine: Engine, name: TableName, pending: PendingKey | None) -> None:
    """Only Rowcast's own part of it, if it still has that."""
    # COMMENT takes this lock too, so none comes between the reading and the writing.
    engine.execute(f"LOCK TABLE {engine.dialect.table(name)} IN SHARE UPDATE EXCLUSIVE MODE")
    info = engine.describe(name)
    if info and key_in_comment(info.comment):
        text = owners_words(info.comment)
        if pending and not text:
            text = pending.as_comment()
        _set_comment(engine, name, text)


def _set_comment(engine: Engine, name: TableName, text: str) -> None:
    """COMMENT takes no parameter, so the server quotes the text."""
    ((literal,),) = engine.execute(QUERIES["quote"], [text or None])
    engine.execute(f"COMMENT ON TABLE {engine.dialect.table(name)} IS {literal}")
