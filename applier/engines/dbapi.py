"""What the engines with an optional DB-API driver share."""

import ssl
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from importlib import import_module
from typing import Any, ClassVar

from applier.engines.engine import Engine
from applier.schema.tables import ForeignKey, Row, TableInfo, TableName
from outbox.common.errors import Outage, Refused, RowcastError, UsageError


class DbApiEngine(Engine):
    driver_name: ClassVar[str]
    # What each of the engine's error numbers means. Any other is an outage, and blames no document.
    errors: ClassVar[Mapping[int, type[RowcastError]]]
    # Statements are cut before they hold about this much text.
    most_characters = 1 << 18

    @abstractmethod
    def open(self, name: str) -> Any:
        """A connection of the driver."""

    @abstractmethod
    def number_and_text(self, error: Any) -> tuple[int, str]: ...

    @abstractmethod
    def run(self, cursor: Any, sql: str, values: Sequence[Any]) -> None: ...

    @abstractmethod
    def prepare_session(self) -> None: ...

    @property
    def driver(self) -> Any:
        try:
            return import_module(self.driver_name)
        except ImportError:
            raise UsageError(
                f"{self.dialect.title} needs the {self.driver_name} driver. In Rowcast's folder, "
                f'run: pip install ".[{self.settings.engine}]"'
            ) from None

    def connect(self, name: str, idle_seconds: float) -> None:
        self.idle_seconds = idle_seconds
        with self.classifying():
            self.connection = self.open(name)
            self.prepare_session()

    def classify(self, error: Exception) -> RowcastError | None:
        if isinstance(error, OSError):
            number, text = 0, str(error)
        elif isinstance(error, RowcastError) or not isinstance(error, self.driver.Error):
            return None
        else:
            number, text = self.number_and_text(error)
        kind, text = self.errors.get(number, Outage), " ".join(text[:500].split()).rstrip(".")
        if kind is Refused:
            return Refused(
                f"{self.dialect.title} at {self.settings} refused the login: {text}. Check the "
                "user, password and database."
            )
        return kind(f"The target {self.settings} failed: {text}." if kind is Outage else text)

    def execute(self, sql: str, values: Sequence[Any] = ()) -> list[Row]:
        with self.connection.cursor() as cursor:
            self.run(cursor, sql, values)
            return list(cursor.fetchall()) if cursor.description else []

    def streaming_cursor(self) -> Any:
        return self.connection.cursor()

    def stream(self, sql: str, values: Sequence[Any]) -> Iterator[Row]:
        with self.streaming_cursor() as cursor:
            self.run(cursor, sql, values)
            while rows := cursor.fetchmany(1000):
                yield from rows

    def split(self, rows: Sequence[Row]) -> Iterator[Sequence[Row]]:
        for some in super().split(rows):
            yield from self._split_by_size(some)

    def _split_by_size(self, rows: Sequence[Row]) -> Iterator[Sequence[Row]]:
        size = sum([len(value) for row in rows for value in row if isinstance(value, str | bytes)])
        if size <= self.most_characters or len(rows) == 1:
            yield rows
        else:
            yield from self._split_by_size(rows[: len(rows) // 2])
            yield from self._split_by_size(rows[len(rows) // 2 :])

    def tls_context(self) -> ssl.SSLContext | None:
        """None unless encryption is demanded."""
        mode = self.settings.ssl_mode
        if mode not in ("require", "verify-ca", "verify-full"):
            return None
        try:
            context = ssl.create_default_context(cafile=self.settings.ssl_ca or None)
        except OSError as error:
            raise UsageError(f"ssl_ca: cannot use {self.settings.ssl_ca}: {error}") from None
        context.check_hostname = mode == "verify-full"
        context.verify_mode = ssl.CERT_NONE if mode == "require" else ssl.CERT_REQUIRED
        return context

    def add_keys(
        self, info: TableInfo, indexes: Iterable[Row], foreign_keys: Iterable[Row]
    ) -> None:
        """From a catalog's rows, one for each column, in order.

        Indexes are (name, primary, unique, column); foreign keys (name, schema, parent, column, reference).
        """
        for (_, primary, unique), columns in _grouped(indexes).items():
            info.add_index(
                tuple(name for (name,) in columns), primary=bool(primary), unique=bool(unique)
            )
        for (_, schema, parent), pairs in _grouped(foreign_keys).items():
            name = TableName(None if schema == self.dialect.schema else schema, parent)
            info.foreign_keys.append(
                ForeignKey(tuple(p[0] for p in pairs), name, tuple(p[1] for p in pairs))
            )


def naive_utc(value: object) -> object:
    """These drivers drop an offset without converting, or cannot be relied on to send it."""
    return (
        value.astimezone(UTC).replace(tzinfo=None)
        if isinstance(value, datetime) and value.tzinfo
        else value
    )


def _grouped(rows: Iterable[Row]) -> dict[Row, list[Row]]:
    groups: dict[Row, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[:3]), []).append(tuple(row[3:]))
    return groups
