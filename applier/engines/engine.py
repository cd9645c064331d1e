"""The operations on a target that every engine shares, written once over its parts."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from applier.engines.errors import Operation, Unexplained
from applier.engines.interface import EngineParts
from applier.engines.interface.dialect import placeholder
from applier.engines.settings import TargetSettings
from applier.schema.tables import Names, Row, Table, TableInfo, TableName
from outbox.common.errors import DocumentError, Outage
from outbox.common.pools import Pool, SharedPool

# Values of these families are read back just as they were written, so they can be compared.
_COMPARABLE_FAMILIES = (
    "text", "integer", "decimal", "boolean", "date", "timestamp", "timestamptz", "uuid",
)  # fmt: skip
_HOOKS = "A trigger, a rule or a row-level security policy"


class Engine:
    """One job's way to a target database. Operations on rows run inside `transaction`."""

    def __init__(
        self, settings: TargetSettings, parts: EngineParts, pool: SharedPool | None = None
    ) -> None:
        """With a `pool`, it holds a connection only during a transaction."""
        self.settings = settings
        self.dialect = parts.dialect(settings.schema)
        self.driver = parts.driver(settings, self.dialect)
        self.inspector = parts.inspector(self.driver)
        self.sender = parts.sender(self.driver)
        self._shared_pool = pool
        self._pool: Pool | None = None
        # A broken connection is not used again. After an outage, `close` renews the whole pool.
        self._is_broken = False
        self._met_outage = False
        # What the last transaction has done, and the statement at which it failed.
        self.operations: set[Operation] = set()
        self.failed_operation: Operation | None = None

    # The connection

    @property
    def connection(self) -> Any:
        """The driver's own object, or None while there is none."""
        return self.driver.connection

    def connect(self, name: str, idle_seconds: float) -> None:
        self._name = name
        self.driver.idle_seconds = idle_seconds
        if self._shared_pool:
            self._pool = self._shared_pool.get(name, partial(self.driver.new_pool, name))
            with self._borrowing(), self._connecting():
                self.driver.prepare_session()
        else:
            self._open()

    def close(self) -> None:
        if self._pool and self._met_outage:
            self._pool.renew()
        self._met_outage = False
        if self.connection is not None:
            with suppress(Exception):
                self.connection.close()
            self.driver.connection = None

    def execute(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        return self.driver.execute(sql, values)

    @contextmanager
    def transaction(
        self, *, durable: bool = True, lock_seconds: float = 2.0, commit: bool = True
    ) -> Iterator[None]:
        """Any error rolls it back. A driver's error leaves as one of Rowcast's."""
        self.operations = set()
        self.failed_operation = None
        with self._borrowing():
            try:
                with self.classifying():
                    self.driver.begin(durable=durable, lock_seconds=lock_seconds)
                    yield
                    if commit:
                        self.driver.commit()
                    else:
                        self.driver.rollback()
            except BaseException as error:
                self._roll_back_after(error)
                if isinstance(error, Unexplained):
                    if self._is_broken:
                        raise Outage(str(error)) from None
                    error.operations = self._suspect_operations()
                raise

    def _roll_back_after(self, error: BaseException) -> None:
        """The connection counts as broken unless the rollback works."""
        self._is_broken = True
        if isinstance(error, Outage):
            self._met_outage = True
        with suppress(Exception):
            self.driver.rollback()
            self._is_broken = False

    def _suspect_operations(self) -> Collection[Operation]:
        """The statement that failed. If none did, as when a commit fails, all that were run."""
        if self.failed_operation:
            return [self.failed_operation]
        return self.operations

    @contextmanager
    def classifying(self) -> Iterator[None]:
        """Turn a driver's error into one of Rowcast's."""
        try:
            yield
        except Exception as error:
            meaning = self.driver.classify(error)
            if meaning:
                raise meaning from None
            raise

    def _open(self) -> Any:
        with self._connecting():
            self.driver.connection = self.driver.open(self._name)
            self.driver.prepare_session()
        return self.connection

    @contextmanager
    def _connecting(self) -> Iterator[None]:
        try:
            with self.classifying():
                yield
        except Outage as error:
            self._is_broken = True
            if isinstance(error, Unexplained):
                # No document is being written yet, so none can be at fault.
                raise Outage(str(error)) from None
            raise error from None

    @contextmanager
    def _borrowing(self) -> Iterator[None]:
        """Hold one of the pool's connections, unless there is no pool or one is held already."""
        if not self._pool or self.connection is not None:
            yield
            return
        try:
            self.driver.connection = self._pool.borrow(self._open)
        except BaseException:
            self.close()
            raise
        self._is_broken = False
        try:
            yield
        finally:
            connection = self.connection
            self.driver.connection = None
            self._pool.give_back(connection, broken=self._is_broken)

    @contextmanager
    def _operation(self, table: Table, verb: str) -> Iterator[None]:
        operation = Operation(table.name, verb)
        try:
            yield
        except Exception:
            self.failed_operation = operation
            raise
        self.operations.add(operation)

    # Tables

    @contextmanager
    def changing_schema(self, lock_seconds: float = 30) -> Iterator[None]:
        """A transaction for DDL. Only one Rowcast process is in one at a time."""
        with self._borrowing():
            try:
                with self.transaction(lock_seconds=lock_seconds):
                    self.driver.lock_schema()
                    yield
            finally:
                with suppress(Exception):
                    self.driver.unlock_schema()

    def describe(self, name: TableName) -> TableInfo | None:
        return self.inspector.describe(name)

    def table_names(self) -> list[str]:
        return self.inspector.table_names()

    # Reading rows

    def select(
        self, table: Table, columns: Names, by: Names, keys: Sequence[Row], *, lock: bool = False
    ) -> list[Row]:
        """The rows whose `by` columns hold one of the keys, with values as the converters give them."""
        found = []
        for where, values in self.sender.matching(table, by, keys):
            with self._operation(table, "read"):
                found += self.execute(self.dialect.select(table, columns, where, lock=lock), values)
        return list(self.sender.as_converted(table, columns, found))

    def lookup(self, table: Table, keys: Sequence[Row], columns: Names = ()) -> list[Row | None]:
        """For each key, those columns of its row, or None if there is none."""
        width = len(table.key)
        rows = self.select(table, table.key + columns, table.key, keys)
        found = {row[:width]: row[width:] for row in rows}
        return [found.get(key) for key in keys]

    def scan(
        self, table: Table, columns: Names, equal: Mapping[str, Any], limit: int = 0
    ) -> Iterator[Row]:
        """Stream a table. Nothing else may run on the connection until the last row is read."""
        where = " AND ".join(self._equalities(equal)) or "1 = 1"
        sql = self.dialect.select(table, columns, where, limit=limit)
        rows = self.driver.stream(sql, list(equal.values()))
        return self.sender.as_converted(table, columns, rows)

    def count(self, name: TableName, not_null: str | None = None) -> int:
        """The table's rows, or those that have a value in one column."""
        sql = f"SELECT COUNT(*) FROM {self.dialect.table(name)}"
        if not_null:
            sql += f" WHERE {self.dialect.quote(not_null)} IS NOT NULL"
        ((rows,),) = self.driver.stream(sql, [])
        return int(rows)

    def count_by(self, table: Table, columns: Names, **equal: object) -> dict[Row, int]:
        """For each combination of values in those columns, how many rows have it."""
        listed = self.dialect.columns(columns)
        sql = (
            f"SELECT {listed}, COUNT(*) FROM {self.dialect.table(table.name)} "
            f"WHERE {' AND '.join(self._equalities(equal))} GROUP BY {listed}"
        )
        rows = self.driver.stream(sql, list(equal.values()))
        return {tuple(values): int(count) for *values, count in rows}

    def scan_up_to(
        self,
        table: Table,
        columns: Names,
        by: str,
        last_keys: Mapping[Any, object],
        **equal: object,
    ) -> list[Row]:
        """For each value of the column `by`, its rows up to a key. That must be a single column."""
        (key,) = map(self.dialect.quote, table.key)
        values = list(equal.values())
        alternatives = []
        for value, last_key in last_keys.items():
            test = "IS NULL"
            if value is not None:
                test = f"= {placeholder(len(values))}"
                values.append(value)
            alternatives.append(
                f"({self.dialect.quote(by)} {test} AND {key} <= {placeholder(len(values))})"
            )
            values.append(last_key)
        where = " AND ".join([*self._equalities(equal), f"({' OR '.join(alternatives)})"])
        rows = self.driver.stream(self.dialect.select(table, columns, where), values)
        return list(self.sender.as_converted(table, columns, rows))

    def greatest(self, table: Table, column: str, **equal: object) -> int | None:
        """Of an integer column, among the rows whose columns have the `equal` values."""
        dialect = self.dialect
        sql = (
            f"SELECT MAX({dialect.quote(column)}) FROM {dialect.table(table.name)} "
            f"WHERE {' AND '.join(self._equalities(equal))}"
        )
        rows = self.driver.stream(sql, list(equal.values()))
        return max([int(found) for (found,) in rows if found is not None], default=None)

    def page(
        self, table: Table, columns: Names, after: object, limit: int, **equal: object
    ) -> list[Row]:
        """The next rows in the order of the table's key, which must be a single column."""
        (key,) = map(self.dialect.quote, table.key)
        conditions = [*self._equalities(equal), f"{key} > {placeholder(len(equal))}"]
        where = f"{' AND '.join(conditions)} ORDER BY {key}"
        sql = self.dialect.select(table, columns, where, limit=limit)
        found = self.execute(sql, [*equal.values(), after])
        return list(self.sender.as_converted(table, columns, found))

    def _equalities(self, columns: Collection[str]) -> list[str]:
        quote = self.dialect.quote
        return [f"{quote(name)} = {placeholder(index)}" for index, name in enumerate(columns)]

    # Writing rows

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        if rows:
            with self._operation(table, "insert"):
                counted = self.sender.insert(table, rows)
            self._confirm_written(table, rows, counted)

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        if not rows:
            return []
        with self._operation(table, "insert"):
            return self.sender.insert_returning(table, rows, columns)

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        """Insert or update each row by its key. The rows' keys must all differ."""
        if not rows:
            return
        with self._operation(table, "upsert"):
            counted = self.sender.upsert(table, rows)
        if table.has_loose_key:
            self._confirm_keys_kept_apart(table, rows)
        self._confirm_written(table, rows, counted)

    def delete(self, table: Table, by: Names, keys: Sequence[Row]) -> None:
        for where, values in self.sender.matching(table, by, keys):
            with self._operation(table, "delete"):
                self.execute(self.dialect.delete(table, where), values)
        self._confirm_deleted(table, by, keys)

    def set_if_null(
        self, table: Table, by: Names, keys: Sequence[Row], column: str, value: object
    ) -> None:
        """Set a column in the rows with these keys, where it is still null."""
        for where, values in self.sender.matching(table, by, keys):
            where += f" AND {self.dialect.quote(column)} IS NULL"
            sql = self.dialect.update(table, {column: placeholder(len(values))}, where)
            with self._operation(table, "update"):
                self.execute(sql, [*values, value])
        self._confirm_not_null(table, by, keys, column)

    # Reading back, where the server may have swallowed a write with no error

    def _confirm_written(self, table: Table, rows: Sequence[Row], counted: int | None) -> None:
        """`counted` is how many rows the server said that it wrote, if it says.

        Too few is no proof: a trigger may have put them into a partition, or found nothing to change.
        """
        is_short = counted is not None and counted < len(rows) and bool(table.updated_columns)
        if not (is_short or table.info.has_hooks):
            return
        by = table.key or table.columns[:1]
        compared = by
        # If all were counted, a trigger may have changed their other values on purpose.
        if is_short:
            compared += _comparable_columns(table)
        keys = list(dict.fromkeys(map(table.picker(by), rows)))
        written = Counter(map(table.picker(compared), rows))
        stored = Counter(self.select(table, compared, by, keys))
        if written - stored:
            raise DocumentError(
                f"table {table.name}: a row is not there after it was written. {_HOOKS} dropped it "
                "or hides it"
            )

    def _confirm_keys_kept_apart(self, table: Table, rows: Sequence[Row]) -> None:
        """A loose collation may have matched another row's key, and left ours unwritten."""
        keys = list(map(table.picker(table.key), rows))
        for key, found in zip(keys, self.lookup(table, keys), strict=True):
            if found is None:
                raise DocumentError(
                    f"column {table.name}.{', '.join(table.key)}: its type or collation takes "
                    f"{', '.join(map(repr, key))} for another row's key. Give it one that "
                    "tells case, accents and trailing spaces apart"
                )

    def _confirm_deleted(self, table: Table, by: Names, keys: Sequence[Row]) -> None:
        if keys and table.info.has_hooks and self.select(table, by, by, keys):
            raise DocumentError(
                f"table {table.name}: a row is still there after it was deleted. {_HOOKS} kept it. "
                'If rows are meant to stay, say so with "on_delete" or "replace_strategy"'
            )

    def _confirm_not_null(self, table: Table, by: Names, keys: Sequence[Row], column: str) -> None:
        if table.info.has_hooks and (None,) in self.select(table, (column,), by, keys):
            raise DocumentError(f"column {table.name}.{column}: a trigger or policy kept it null")


def _comparable_columns(table: Table) -> Names:
    comparable = []
    for column in table.updated_columns:
        type_ = table.type(column)
        if type_.family in _COMPARABLE_FAMILIES and not type_.padded:
            comparable.append(column)
    return tuple(comparable)
