"""Runs a copy plan: extracts rows in one snapshot, then pours them in batches.

Each batch commits together with its progress record, so an interrupted pour can resume.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec
import psycopg
from psycopg.rows import class_row

from applier.batch.sizing import BatchSize
from outbox.common.errors import RowcastError, UsageError
from outbox.common.postgres import Address, PostgresConnection, explain, named_queries, quote
from rowcast.config.urls import postgres_address
from rowcast.copier.holding import HoldingTables
from rowcast.copier.plan import CopyPlan, CopyTable
from rowcast.copier.resolve import ResolvedCopy, SourceTable

_QUERIES = named_queries(Path(__file__).with_name("progress.sql"))


@dataclass(frozen=True)
class CopyBatch:
    """One poured batch, as passed to the `in_batch` hook.

    It consists of the rows of `holding_table` whose `_row` is from `first_row` to `last_row`,
    except those whose `_inert` is true.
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


class _TableProgress(NamedTuple):
    """A row of `_progress`."""

    # That of the plan which was extracted.
    fingerprint: str
    source_table: str
    holding_table: str
    # The last `_row` that was poured. None until the table's pour has begun.
    last_row: int | None
    poured: int


class _PouredRows(NamedTuple):
    """What the statement that pours a batch returns. With no `rows`, the others are null."""

    rows: int
    first_row: int
    last_row: int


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
        if isinstance(database, str):
            database = postgres_address(database, "the database")
        self._address = database
        self._plan = plan
        self._before_table = before_table
        self._in_batch = in_batch
        self._on_progress = on_progress
        self._schema = f"rowcast_copy_{plan.name}" if plan.restartable else "pg_temp"
        if len(self._schema.encode()) > 63 or not plan.name.isprintable():
            raise UsageError("A plan's name is at most 50 bytes, all printable.")
        self._has_extracted = False
        self._fingerprint = sha256(msgspec.json.encode(plan.tables)).hexdigest()

    def run(self) -> CopyStatus:
        """Extract, unless that is done, then pour, then drop the holding tables."""
        with self._session() as connection:
            self._has_extracted = False
            copy = self._ensure_extracted(connection)
            self._has_extracted = True
            status = self._status(connection)
            for number, source in enumerate(copy.pour_order):
                self._pour(connection, copy, number, source, status)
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

    def _sql(self, query: str) -> str:
        return _QUERIES[query].replace("{schema}", quote(self._schema))

    def _execute(self, connection: PostgresConnection, query: str, *values: object) -> None:
        psycopg.RawCursor(connection).execute(self._sql(query), values or None)

    def _has_begun(self, connection: PostgresConnection) -> bool:
        progress_table = f"{quote(self._schema)}._progress"
        ((exists,),) = psycopg.RawCursor(connection).execute(self._sql("begun"), [progress_table])
        return bool(exists)

    def _progress(self, connection: PostgresConnection) -> list[_TableProgress]:
        """Return a row for each table of a copy that has begun, or none until the extract ends."""
        with psycopg.RawCursor(connection, row_factory=class_row(_TableProgress)) as cursor:
            return cursor.execute(self._sql("progress")).fetchall()

    def _ensure_extracted(self, connection: PostgresConnection) -> ResolvedCopy:
        """Check the plan, and fill the holding tables unless an earlier run has done so."""
        copy = ResolvedCopy(self._plan, connection)
        if not self._has_begun(connection):
            self._begin(connection)
        progress = self._progress(connection)
        if not progress:
            self._fill_holding_tables(connection, copy)
        elif progress[0].fingerprint != self._fingerprint:
            raise UsageError(
                f"The holding tables in {self._schema} are of another plan. Finish that one, "
                "or abort it."
            )
        return copy

    def _begin(self, connection: PostgresConnection) -> None:
        with connection.transaction():
            if self._plan.restartable:
                self._execute(connection, "create_schema")
            self._execute(connection, "create_progress")

    def _fill_holding_tables(self, connection: PostgresConnection, copy: ResolvedCopy) -> None:
        holding = HoldingTables(self._schema, copy)
        with connection.transaction():
            connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            for statement in holding.extract():
                connection.execute(statement, prepare=False)
            for number, source in enumerate(copy.pour_order):
                self._execute(
                    connection,
                    "add_table",
                    number,
                    self._fingerprint,
                    copy.label(source),
                    holding.name(source),
                )

    def _status(self, connection: PostgresConnection) -> CopyStatus:
        if not self._has_begun(connection):
            return CopyStatus("none")
        progress = self._progress(connection)
        if not progress:
            return CopyStatus("extracting")
        is_pouring = any(table.last_row is not None for table in progress)
        status = CopyStatus("pouring" if is_pouring else "extracted")
        for table in progress:
            ((remaining,),) = connection.execute(
                f"SELECT count(*) FROM {table.holding_table} "
                f"WHERE _row > {table.last_row or 0} AND _inert IS NOT TRUE"
            )
            status.remaining[table.source_table] = remaining
            status.poured[table.source_table] = table.poured
            status.holding_tables[table.source_table] = table.holding_table
        return status

    def _pour(
        self,
        connection: PostgresConnection,
        copy: ResolvedCopy,
        number: int,
        source: SourceTable,
        status: CopyStatus,
    ) -> None:
        """Pour one table in batches, starting after the last committed one. Updates `status`."""
        table = copy.label(source)
        holding = HoldingTables(self._schema, copy)
        requests = [extraction.request for extraction in copy.extractions_of(source)]
        last_row = self._progress(connection)[number].last_row
        if last_row is None:
            last_row = 0
            with connection.transaction():
                self._run_before_table(connection, requests, table)
                self._execute(connection, "advance", number, last_row, 0)
        plan = self._plan
        batch_size = BatchSize(plan.seconds_per_batch, plan.minimum_batch_size, plan.max_batch_size)
        while True:
            started = time.monotonic()
            with connection.transaction():
                cursor = psycopg.RawCursor(connection, row_factory=class_row(_PouredRows))
                (poured,) = cursor.execute(holding.pour(source), [last_row, batch_size.rows])
                if not poured.rows:
                    return
                batch = CopyBatch(
                    table, holding.name(source), poured.first_row, poured.last_row, poured.rows
                )
                self._run_in_batch(connection, requests, batch)
                last_row = poured.last_row
                self._execute(connection, "advance", number, last_row, poured.rows)
            batch_size.record(poured.rows, time.monotonic() - started)
            status.poured[table] += poured.rows
            status.remaining[table] -= poured.rows
            if self._on_progress:
                self._on_progress(replace(status, phase="pouring"))

    def _run_before_table(
        self, connection: PostgresConnection, requests: list[CopyTable], table: str
    ) -> None:
        for request in requests:
            if request.before_sql:
                connection.execute(request.before_sql, prepare=False)
        if self._before_table:
            self._before_table(connection, table)

    def _run_in_batch(
        self, connection: PostgresConnection, requests: list[CopyTable], batch: CopyBatch
    ) -> None:
        for request in requests:
            if request.batch_sql:
                connection.execute(request.batch_sql, prepare=False)
        if self._in_batch:
            self._in_batch(connection, batch)

    def _drop(self, connection: PostgresConnection) -> None:
        if self._plan.restartable and self._has_begun(connection):
            self._execute(connection, "drop_schema")
