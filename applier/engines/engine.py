"""The small interface behind which every target stands, and what it takes to run the shared SQL."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, ClassVar

from applier.engines.interface.dialect import Cells, Dialect
from applier.engines.read_back import FIXES, as_converted
from applier.engines.settings import TargetSettings
from applier.schema.tables import Names, Row, Table, TableInfo, TableName
from outbox.common.errors import DocumentError, RowcastError


def placeholder(index: int) -> str:
    """No name can hold NUL, so a statement's text shows its placeholders without doubt."""
    return f"\0{index}\0"


def split_placeholders(sql: str) -> tuple[list[str], list[int]]:
    """The text around the placeholders, and the index that each stands for."""
    pieces = sql.split("\0")
    return pieces[::2], [*map(int, pieces[1::2])]


def fill_placeholders(sql: str, written: Callable[[int], str]) -> str:
    pieces = sql.split("\0")
    pieces[1::2] = [written(int(index)) for index in pieces[1::2]]
    return "".join(pieces)


class Engine(ABC):
    """One connection to a target. Operations on rows run inside `transaction`."""

    dialect_class: ClassVar[type[Dialect]]
    most_parameters = 2000
    most_rows = 1000
    # The kinds of value that its driver reads back in another form than the converters give.
    foreign_kinds: ClassVar[Collection[str]] = FIXES.keys()

    def __init__(self, settings: TargetSettings) -> None:
        self.settings = settings
        self.dialect = self.dialect_class(settings.schema)
        self.connection: Any = None

    # What each engine supplies

    @abstractmethod
    def connect(self, name: str, idle_seconds: float) -> None:
        """The server is to end a transaction in which we say nothing for `idle_seconds`."""

    @abstractmethod
    def describe(self, name: TableName) -> TableInfo | None: ...

    @abstractmethod
    def table_names(self) -> list[str]:
        """Those of the connection's schema."""

    @abstractmethod
    def classify(self, error: Exception) -> RowcastError | None:
        """What an error of the driver means. None for any other exception."""

    @abstractmethod
    def execute(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        """Run a statement whose placeholders stand for `values`."""

    @abstractmethod
    def stream(self, sql: str, values: Sequence[Any]) -> Iterator[Row]:
        """As `execute`, but in constant memory."""

    @abstractmethod
    def begin(self, *, durable: bool, lock_seconds: float) -> None: ...

    @abstractmethod
    def changing_schema(self) -> AbstractContextManager[None]:
        """A transaction that no other Rowcast process is in at the same time."""

    @abstractmethod
    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        """Insert, and give those columns of each row, in order."""

    def commit(self) -> None:
        self.connection.commit()

    def rollback(self) -> None:
        self.connection.rollback()

    def end_connections(self, prefix: str, spared: Sequence[str]) -> None:  # noqa: B027
        """End the open transactions of connections so named, where the engine lets us."""

    def breaking(self, table: Table, constraint: str, rows: Sequence[Row]) -> list[int]:
        """The numbers of the rows that would seem to break a constraint, if the engine can tell."""
        return []

    def as_stored(self, table: Table, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
        """The rows as `select` would give them back, where only the engine knows how that is."""
        return rows

    # What they share

    def close(self) -> None:
        if self.connection is not None:
            with suppress(Exception):
                self.connection.close()
            self.connection = None

    @contextmanager
    def transaction(
        self, *, durable: bool = True, lock_seconds: float = 2.0, commit: bool = True
    ) -> Iterator[None]:
        """Errors of the driver leave it classified, and after a rollback."""
        with self.classifying():
            try:
                self.begin(durable=durable, lock_seconds=lock_seconds)
                yield
                self.commit() if commit else self.rollback()
            except BaseException:
                with suppress(Exception):
                    self.rollback()
                raise

    @contextmanager
    def classifying(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if meaning := self.classify(error):
                raise meaning from None
            raise

    def create_table(self, info: TableInfo) -> None:
        for statement in self.dialect.create_table(info):
            self.execute(statement)

    def select(
        self, table: Table, columns: Names, by: Names, keys: Sequence[Row], *, lock: bool = False
    ) -> list[Row]:
        """Values come back as the converters would give them."""
        found = []
        for where, values in self.matching(table, by, keys):
            found += self.execute(self.dialect.select(table, columns, where, lock=lock), values)
        return list(self.as_converted(table, columns, found))

    def as_converted(self, table: Table, columns: Names, rows: Iterable[Row]) -> Iterator[Row]:
        return as_converted([table.type(name) for name in columns], self.foreign_kinds, rows)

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
        tests = [f"{self.dialect.quote(name)} = {placeholder(n)}" for n, name in enumerate(equal)]
        sql = self.dialect.select(table, columns, " AND ".join(tests) or "1 = 1", limit=limit)
        return self.as_converted(table, columns, self.stream(sql, list(equal.values())))

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        for cells, values in self.chunks(rows):
            self.execute(self.dialect.insert_rows(table, cells), values)

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        """No two rows may have one key."""
        self.merge(table, rows)
        if table.has_loose_key:
            keys = [*map(table.picker(table.key), rows)]
            for key, found in zip(keys, self.lookup(table, keys), strict=True):
                if found is None:
                    raise DocumentError(
                        f"column {table.name}.{', '.join(table.key)}: its type or collation takes "
                        f"{', '.join(map(repr, key))} for another row's key. Give it one that "
                        "tells case, accents and trailing spaces apart"
                    )

    def merge(self, table: Table, rows: Sequence[Row]) -> None:
        """The engine's own upsert."""
        for cells, values in self.chunks(rows):
            self.execute(self.dialect.upsert(table, cells), values)

    def delete(self, table: Table, by: Names, keys: Sequence[Row]) -> None:
        for where, values in self.matching(table, by, keys):
            self.execute(self.dialect.delete(table, where), values)

    def mark(
        self, table: Table, by: Names, keys: Sequence[Row], column: str, value: object
    ) -> None:
        """Set a column where it is still null."""
        for where, values in self.matching(table, by, keys):
            where += f" AND {self.dialect.quote(column)} IS NULL"
            sql = self.dialect.update(table, {column: placeholder(len(values))}, where)
            self.execute(sql, [*values, value])

    def matching(
        self, table: Table, by: Names, keys: Sequence[Row]
    ) -> Iterator[tuple[str, list[Any]]]:
        """Conditions that together cover the keys, each with its values."""
        for cells, values in self.chunks(keys):
            yield self.dialect.among(table, by, cells), values

    def chunks(self, rows: Sequence[Row]) -> Iterator[tuple[Cells, list[Any]]]:
        """Placeholders and values for as many rows as one statement takes."""
        for some in self.split(rows):
            width = len(some[0])
            marks = [placeholder(index) for index in range(width * len(some))]
            cells = [marks[start : start + width] for start in range(0, len(marks), width)]
            yield cells, [value for row in some for value in row]

    def split(self, rows: Sequence[Row]) -> Iterator[Sequence[Row]]:
        if rows:
            size = max(1, min(self.most_rows, self.most_parameters // len(rows[0])))
            for start in range(0, len(rows), size):
                yield rows[start : start + size]
