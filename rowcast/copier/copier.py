"""Runs a copy plan: extracts rows in one snapshot, then pours them in batches.

Each batch commits together with its progress record, so an interrupted pour can resume.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import Any, Literal

import msgspec
import psycopg

from applier.batch.sizing import BatchSize
from outbox.common.errors import RowcastError, UsageError
from outbox.common.postgres import Address, PostgresConnection, explain, named_queries, quote
from rowcast.config.urls import postgres_address
from rowcast.copier.holding import HoldingTables
from rowcast.copier.plan import CopyPlan
from rowcast.copier.steps import SourceTable, Steps

_QUERIES = named_queries(Path(__file__).with_name("progress.sql"))


@dataclass(frozen=True)
class CopyBatch:
    """One poured batch, as passed to the `in_batch` hook.

    It consists of the rows of `holding_table` whose `_row` is from `first_row` to `last_row`,
    except those marked `_inert`.
    """

    table: str
    holding_table: str
    first_row: int
    last_row: int
    rows: int


@dataclass(frozen=True)
class CopyStatus:
    """How far a copy has got.

    If a copy was killed while `extracting`, the next run starts afresh. If it was killed while
    `pouring`, the next run resumes it.
    """

    phase: Literal["none", "extracting", "extracted", "pouring", "done"]
    # These three are keyed by table, in the order in which the tables are poured.
    poured: dict[str, int] = field(default_factory=dict)
    remaining: dict[str, int] = field(default_factory=dict)
    holding_tables: dict[str, str] = field(default_factory=dict)


class Copier:
    """Clones the rows that a `CopyPlan` selects, inside one Postgres database.

    The rows are first extracted into holding tables, with new keys, and then poured (inserted) into
    the real tables in batches.
    """

    def __init__(
        self,
        database: str | Address,
        plan: CopyPlan,
        *,
        before_table: Callable[[PostgresConnection, str], None] | None = None,
        in_batch: Callable[[PostgresConnection, CopyBatch], None] | None = None,
        on_progress: Callable[[CopyStatus], None] | None = None,
    ) -> None:
        """Prepare a copy. `database` is a Postgres URL.

        `before_table` runs before a table is poured, and `in_batch` after each batch's insert. Both
        run inside a transaction, and can roll it back by raising. `on_progress` runs after each
        batch has committed.
        """
        self._address = (
            postgres_address(database, "the database") if isinstance(database, str) else database
        )
        self._plan = plan
        self._before_table, self._in_batch, self._on_progress = before_table, in_batch, on_progress
        self._schema = f"rowcast_copy_{plan.name}" if plan.restartable else "pg_temp"
        if len(self._schema.encode()) > 63 or not plan.name.isprintable():
            raise UsageError("A plan's name is at most 50 bytes, all printable.")
        self._has_extracted = False
        self._fingerprint = sha256(msgspec.json.encode(plan.tables)).hexdigest()

    def run(self) -> CopyStatus:
        """Extract, unless that is done, then pour, then drop the holding tables."""
        with self._session() as connection:
            self._has_extracted = False
            steps = self._ensure_extracted(connection)
            self._has_extracted = True
            status = self._status(connection)
            for number, source in enumerate(steps.pour_order):
                self._pour(connection, steps, number, source, status)
            self._drop(connection)
        return CopyStatus("done", status.poured, status.remaining)

    def extract(self) -> CopyStatus:
        """Fill the holding tables and stop, so that they can be edited before `run`."""
        if not self._plan.restartable:
            raise UsageError(
                'Temporary holding tables end with the command. Take out "restartable": false.'
            )
        with self._session() as connection:
            self._ensure_extracted(connection)
            return self._status(connection)

    def status(self) -> CopyStatus:
        """Report how far the copy has got. This also works while it is running elsewhere."""
        with self._session(exclusive=False) as connection:
            return self._status(connection)

    def abort(self) -> CopyStatus:
        """Drop the holding tables. Rows already poured stay; the status returned says how many."""
        with self._session() as connection:
            status = self._status(connection)
            self._drop(connection)
        return status

    @contextmanager
    def _session(self, *, exclusive: bool = True) -> Iterator[PostgresConnection]:
        """Connect, and if `exclusive` take the lock that lets one process run this plan."""
        with self._address.connect("rowcast copy") as connection:
            try:
                # Have the server cancel the query if this process is killed. Not every server can.
                with suppress(psycopg.errors.UndefinedObject, psycopg.errors.InvalidParameterValue):
                    connection.execute("SET client_connection_check_interval = '500ms'")
                if exclusive:
                    self._lock(connection)
                yield connection
            except psycopg.Error as error:
                raise RowcastError(
                    f"The copy stopped: {explain(error)} {self._recovery_advice()}"
                ) from None

    def _recovery_advice(self) -> str:
        if not self._has_extracted:
            return "Mend the plan, then run it again."
        if self._plan.restartable:
            return "Mend the holding tables and run it again. To change the plan, abort it first."
        return "Batches that were poured before this stay."

    def _lock(self, connection: PostgresConnection) -> None:
        try:
            with connection.transaction():
                connection.execute("SET LOCAL lock_timeout = '3s'")
                connection.execute(
                    "SELECT pg_advisory_lock(hashtext('rowcast copy'), hashtext(%s))",
                    [self._plan.name],
                )
        except psycopg.errors.LockNotAvailable:
            raise RowcastError(
                f'The copy "{self._plan.name}" is running elsewhere. Wait for it to end.'
            ) from None

    def _query(
        self, connection: PostgresConnection, query: str, *values: object
    ) -> list[tuple[Any, ...]]:
        cursor = psycopg.RawCursor(connection).execute(
            _QUERIES[query].replace("{schema}", quote(self._schema)), values or None
        )
        return cursor.fetchall() if cursor.description else []

    def _progress(self, connection: PostgresConnection) -> list[tuple[Any, ...]] | None:
        """Return the progress rows: None if no copy has begun, empty until the extract ends."""
        begun = self._query(connection, "begun", f"{quote(self._schema)}._progress")[0][0]
        return self._query(connection, "progress") if begun else None

    def _ensure_extracted(self, connection: PostgresConnection) -> Steps:
        """Check the plan, and fill the holding tables unless an earlier run has done so."""
        steps, progress = Steps(self._plan, connection), self._progress(connection)
        if progress:
            if progress[0][0] != self._fingerprint:
                raise UsageError(
                    f"The holding tables in {self._schema} are of another plan. Finish that one, "
                    "or abort it."
                )
            return steps
        holding = HoldingTables(self._schema, steps)
        if progress is None:
            with connection.transaction():
                if self._plan.restartable:
                    self._query(connection, "create_schema")
                self._query(connection, "create_progress")
        with connection.transaction():
            connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            for statement in holding.extraction():
                connection.execute(statement, prepare=False)
            for number, source in enumerate(steps.pour_order):
                self._query(
                    connection,
                    "add_table",
                    number,
                    self._fingerprint,
                    steps.label(source),
                    holding.name(source),
                )
        return steps

    def _status(self, connection: PostgresConnection) -> CopyStatus:
        if not (progress := self._progress(connection)):
            return CopyStatus("none" if progress is None else "extracting")
        status = CopyStatus(
            "pouring" if any(row[3] is not None for row in progress) else "extracted"
        )
        for _, table, holding_table, last_row, poured in progress:
            count = (
                f"SELECT count(*) FROM {holding_table} WHERE _row > {last_row or 0} AND _inert IS "
                "NOT TRUE"
            )
            status.remaining[table] = connection.execute(count).fetchall()[0][0]
            status.poured[table], status.holding_tables[table] = poured, holding_table
        return status

    def _pour(
        self,
        connection: PostgresConnection,
        steps: Steps,
        number: int,
        source: SourceTable,
        status: CopyStatus,
    ) -> None:
        """Pour one table in batches, starting after the last committed one. Updates `status`."""
        plan, table, holding = self._plan, steps.label(source), HoldingTables(self._schema, steps)
        entries = [step.entry for step in steps.extractions if step.source is source]
        last_row = self._query(connection, "progress")[number][3]
        if last_row is None:
            with connection.transaction():
                for sql in filter(None, (entry.before_sql for entry in entries)):
                    connection.execute(sql, prepare=False)
                if self._before_table:
                    self._before_table(connection, table)
                self._query(connection, "advance", number, last_row := 0, 0)
        batch_size = BatchSize(plan.seconds_per_batch, plan.minimum_batch_size, plan.max_batch_size)
        while True:
            started = time.monotonic()
            with connection.transaction():
                ((rows, first_row, last),) = psycopg.RawCursor(connection).execute(
                    holding.pour(source), [last_row, batch_size.rows]
                )
                if not rows:
                    return
                for sql in filter(None, (entry.batch_sql for entry in entries)):
                    connection.execute(sql, prepare=False)
                if self._in_batch:
                    self._in_batch(
                        connection, CopyBatch(table, holding.name(source), first_row, last, rows)
                    )
                self._query(connection, "advance", number, last_row := last, rows)
            batch_size.record(rows, time.monotonic() - started)
            status.poured[table] += rows
            status.remaining[table] -= rows
            if self._on_progress:
                self._on_progress(replace(status, phase="pouring"))

    def _drop(self, connection: PostgresConnection) -> None:
        if self._plan.restartable and self._progress(connection) is not None:
            self._query(connection, "drop_schema")
