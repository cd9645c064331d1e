"""The part of an engine that holds the connection."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, ClassVar, TypeVar

from applier.engines.interface.dialect import Dialect
from applier.engines.settings import TargetSettings
from applier.schema.tables import Row, TableName
from applier.schema.types import ColumnType
from outbox.common.errors import RowcastError
from outbox.common.pools import PlainPool, Pool, PoolSize

Record = TypeVar("Record")


def _as_date(value: date) -> date:
    return value.date() if isinstance(value, datetime) else value


def _as_time(value: time | timedelta) -> time:
    if isinstance(value, timedelta):
        return (datetime.min + value).time()
    return value


def _as_instant(value: datetime) -> datetime:
    return value if value.tzinfo else value.replace(tzinfo=UTC)


def _without_padding(text: str) -> str:
    return text.rstrip(" ")


# By family, what turns a value from a driver into the form in which it was written.
_CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    "uuid": lambda value: str(value).lower(),
    "decimal": Decimal,
    "integer": int,
    "boolean": lambda value: value not in (0, b"\0"),
    "date": _as_date,
    "time": _as_time,
    "timestamptz": _as_instant,
}


class Driver(ABC):
    """Runs statements and transactions on one connection, and says what its errors mean."""

    # The families whose values it reads back in another form than the converters give.
    families_to_convert: ClassVar[Collection[str]] = _CONVERSIONS.keys()
    # Rows are spread over several statements before one holds about this much text.
    most_characters = 1 << 18

    def __init__(self, settings: TargetSettings, dialect: Dialect) -> None:
        self.settings = settings
        self.dialect = dialect
        self.connection: Any = None
        # The server should end a transaction that is idle for this long, as a frozen node's is.
        self.idle_seconds = 60.0

    @abstractmethod
    def open(self, name: str) -> Any:
        """A new connection, which shows under that name on the server."""

    @abstractmethod
    def prepare_session(self) -> None:
        """Make the settings that `connection` needs, and learn the server's. It may be repeated."""

    def new_pool(self, name: str, size: PoolSize) -> Pool:
        return PlainPool(size)

    @property
    def user(self) -> str:
        """The role, as a GRANT names it."""
        return self.dialect.quote(self.settings.username)

    @abstractmethod
    def execute(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        """Run a statement whose placeholders stand for `values`, and return its rows."""

    @abstractmethod
    def stream(self, sql: str, values: Sequence[Any]) -> Iterator[Row]:
        """Like `execute`, but in constant memory."""

    @abstractmethod
    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        """Start a transaction that waits at most `lock_seconds` for a lock.

        Unless it is `durable`, its commit need not wait for the disk.
        """

    @abstractmethod
    def classify(self, error: Exception) -> RowcastError | None:
        """The error of Rowcast's that a driver's error stands for. None for any other exception.

        An error whose code settles nothing is `Unexplained`.
        """

    @abstractmethod
    def lock_schema(self) -> None:
        """Keep other Rowcast processes from changing tables until this transaction has ended."""

    def unlock_schema(self) -> None:  # noqa: B027
        """Called after that transaction, for a lock that does not end with it."""

    def make_way(self, table: TableName, *, patient: bool) -> None:  # noqa: B027
        """Arrange that this transaction's DDL gives up at once if the table is being read.

        DDL that waits for a lock makes every later reader wait behind it. An engine that cannot
        wait for writers alone does wait if `patient`, for a second.
        """

    def fetch_all(self, record: type[Record], sql: str, values: Sequence[Any] = ()) -> list[Record]:
        """The query's rows. It must list its columns in the order of `record`'s fields."""
        return [record(*row) for row in self.execute(sql, values)]

    def column(self, sql: str, values: Sequence[Any] = ()) -> list[Any]:
        """The values of a query that has one column."""
        return [value for (value,) in self.execute(sql, values)]

    def value(self, sql: str, values: Sequence[Any] = ()) -> Any:
        """The first value of such a query, which must have a row."""
        return self.column(sql, values)[0]

    def as_converted(self, types: Sequence[ColumnType], rows: Iterable[Row]) -> Iterator[Row]:
        """Rows that were read, with each value in the form in which it was written, for comparing."""
        conversions = []
        for position, type_ in enumerate(types):
            if type_.family in self.families_to_convert:
                conversions.append((position, _CONVERSIONS[type_.family]))
            elif type_.family == "text" and type_.padded:
                conversions.append((position, _without_padding))
        if not conversions:
            return iter(rows)

        def converted(row: Row) -> Row:
            cells = list(row)
            for position, convert in conversions:
                if cells[position] is not None:
                    cells[position] = convert(cells[position])
            return tuple(cells)

        return map(converted, rows)

    def commit(self) -> None:
        self.connection.commit()

    def rollback(self) -> None:
        self.connection.rollback()

    def ensure_schema(self, name: str) -> None:  # noqa: B027
        """Create the schema of a new table, on an engine where Rowcast may."""

    def end_connections(self, prefix: str, spared: Sequence[str]) -> None:  # noqa: B027
        """End open transactions on connections whose name has the prefix, if the engine can."""
