"""A base for drivers that wrap a DB-API module, which is installed as an extra."""

import ssl
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

from applier.engines.errors import Unexplained
from applier.engines.interface.driver import Driver
from applier.schema.tables import Row
from outbox.common.errors import Outage, Refused, RowcastError, UsageError


class ServerAnswer(NamedTuple):
    """What one of the module's errors says."""

    # 0 if it has none, as when the connection is lost.
    number: int
    text: str


class DbApiDriver(Driver):
    """It supplies `execute`, `stream` and `classify`."""

    module_name: ClassVar[str]
    # What the engine's error numbers mean, where that is certain. Any other is `Unexplained`.
    errors: ClassVar[Mapping[int, type[RowcastError]]]
    privilege_errors: ClassVar[Collection[int]]

    @abstractmethod
    def run(self, cursor: Any, sql: str, values: Sequence[Any]) -> None:
        """Bind the values to the statement's placeholders, and execute it."""

    @abstractmethod
    def answer_in(self, error: Any) -> ServerAnswer:
        """The error number and the message of one of the module's errors."""

    @property
    def module(self) -> Any:
        try:
            return import_module(self.module_name)
        except ImportError:
            raise UsageError(
                f"{self.dialect.title} needs the {self.module_name} driver. In Rowcast's folder, "
                f'run: pip install ".[{self.settings.engine}]"'
            ) from None

    def classify(self, error: Exception) -> RowcastError | None:
        if isinstance(error, OSError):
            answer = ServerAnswer(0, str(error))
        elif isinstance(error, RowcastError) or not isinstance(error, self.module.Error):
            return None
        else:
            answer = self.answer_in(error)
        text = " ".join(answer.text[:500].split()).rstrip(".")
        error_class = self.error_class(answer.number, text)
        if error_class is Refused:
            return Refused(
                f"{self.dialect.title} at {self.settings} refused the login: {text}. Check the "
                "user, password and database."
            )
        failed = f"The target {self.settings} failed: {text}."
        if error_class is Unexplained:
            return Unexplained(failed, text, lacks_privilege=answer.number in self.privilege_errors)
        if error_class is Outage:
            return Outage(failed)
        return error_class(text)

    def error_class(self, number: int, server_text: str) -> type[RowcastError]:
        """An engine overrides this where a number has several meanings."""
        if not number:
            return Outage
        return self.errors.get(number, Unexplained)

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

    def tls_context(self) -> ssl.SSLContext | None:
        """The TLS settings, or None if `ssl_mode` does not demand encryption."""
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


def naive_utc(value: object) -> object:
    """A time in UTC with no offset, since these drivers may drop one without converting."""
    if isinstance(value, datetime) and value.tzinfo:
        return value.astimezone(UTC).replace(tzinfo=None)
    return value
