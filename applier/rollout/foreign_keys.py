"""Adds the foreign keys of new Postgres tables after their first load, which is much quicker so.

A comment on the table says what is left to do. It commits together with each step, so any applier
can go on after a crash, and a table without that comment is never touched.
"""

import logging
from dataclasses import replace

from applier.engines.engine import Engine
from applier.engines.errors import Conflict, LockWait, Unexplained
from applier.engines.postgres.driver import QUERIES, PostgresDriver
from applier.mapping.target_tables.design import design_tables
from applier.schema.pending_keys import KEY_TO_ADD, PendingKey, pending_key
from applier.schema.tables import TableInfo, TableName
from applier.target import Target
from outbox.common.errors import DocumentError

log = logging.getLogger(__name__)


def create_for_first_load(engine: Engine, info: TableInfo) -> None:
    if info.foreign_keys and isinstance(engine.driver, PostgresDriver):
        engine.create_table(replace(info, foreign_keys=[]))
        _comment(engine, info.name, KEY_TO_ADD)
    else:
        engine.create_table(info)


class LateForeignKeys:
    """Finishes what `create_for_first_load` began."""

    def __init__(self, target: Target) -> None:
        self._target, self._engine = target, target.engine
        # Trying these again would only repeat a warning and a scan.
        self._refused: set[TableName] = set()

    @property
    def waiting(self) -> list[TableName]:
        catalog = self._target.mapper.catalog
        return [
            name
            for name in self._target.mappings.tables
            if pending_key(catalog[name].comment) and name not in self._refused
        ]

    def add(self) -> None:
        """A table that is locked is left for the next call."""
        for step in (self._add_unvalidated, self._validate):
            for name in self.waiting:
                try:
                    step(name)
                except (LockWait, Conflict):
                    log.debug("The foreign key of %s waits for a lock.", name)
                except (Unexplained, DocumentError) as error:
                    self._refused.add(name)
                    log.warning(
                        "Job %s: cannot finish the foreign key of %s, and tries again at its next "
                        "start. %s. `rowcast verify --deep --repair` removes rows with no parent.",
                        *(self._target.settings.job, name, str(error).rstrip(".")),
                    )
        self._target.refresh()

    def _add_unvalidated(self, name: TableName) -> None:
        """Writers wait only for this step, which reads no rows. Readers wait for neither."""
        engine, dialect = self._engine, self._engine.dialect
        with engine.changing_schema(lock_seconds=2):
            if not (info := engine.describe(name)) or pending_key(info.comment) != KEY_TO_ADD:
                return
            have = [key[:2] for key in info.foreign_keys]
            wanted = design_tables(self._target.mappings)[name].foreign_keys
            note = None
            for key in (key for key in wanted if key[:2] not in have):
                # In the order of the appliers' inserts.
                tables = f"{dialect.table(key.parent)}, {dialect.table(name)}"
                engine.execute(f"LOCK TABLE {tables} IN SHARE ROW EXCLUSIVE MODE")
                engine.execute(
                    f"ALTER TABLE {dialect.table(name)} ADD {dialect.foreign_key(key)} NOT VALID"
                )
                ((label,),) = engine.execute(QUERIES["new_foreign_key"], [dialect.table(name)])
                note = PendingKey("validate_key", label)
            _comment(engine, name, note)

    def _validate(self, name: TableName) -> None:
        engine, table = self._engine, self._engine.dialect.table(name)
        with engine.transaction():
            # Each applier takes another table.
            ((is_ours,),) = engine.execute(QUERIES["take_table"], [table])
            info = engine.describe(name) if is_ours else None
            pending = pending_key(info.comment) if info else None
            if pending is None or pending.stage != "validate_key":
                return
            label = pending.constraint
            if engine.execute(QUERIES["has_constraint"], [table, label]):
                engine.execute("SET LOCAL enable_seqscan = on")
                engine.execute(
                    f"ALTER TABLE {table} VALIDATE CONSTRAINT {engine.dialect.quote(label)}"
                )
            _comment(engine, name, None)


def _comment(engine: Engine, name: TableName, pending: PendingKey | None) -> None:
    """COMMENT takes no parameter, so the server quotes the text."""
    text = pending.as_comment() if pending else None
    ((literal,),) = engine.execute(QUERIES["quote"], [text])
    engine.execute(f"COMMENT ON TABLE {engine.dialect.table(name)} IS {literal}")
