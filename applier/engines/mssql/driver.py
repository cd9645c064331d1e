"""The connection to SQL Server, through pymssql."""

import os
import re
import ssl
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

from applier.engines.dbapi import DbApiDriver
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.engines.mssql.dialect import adapted
from applier.engines.mssql.prelogin import says_it_cannot_encrypt
from applier.engines.placeholders import fill_placeholders
from applier.schema.tables import TableName
from outbox.common.errors import DocumentError, Outage, Refused, RowcastError

_FORCED_DELAY = "SELECT 1 FROM sys.databases WHERE database_id = DB_ID() AND delayed_durability = 2"
_LOCK_SCHEMA = """
    DECLARE @result int;
    EXEC @result = sp_getapplock @Resource = 'rowcast tables', @LockMode = 'Exclusive';
    SELECT @result"""
_LINE_CONTINUATION = re.compile(r"\\[\r\n]")
_CONNECTION_FAILED = 20002
_environment = threading.Lock()


class MssqlDriver(DbApiDriver):
    module_name = "pymssql"
    errors: ClassVar = {
        **dict.fromkeys((1205, 3960), Conflict),
        1222: LockWait,
        **dict.fromkeys((547, 2601, 2627), Dependency),
        **dict.fromkeys(
            (220, 232, 241, 242, 244, 245, 248, 295, 511, 515, 1007, 1946), DocumentError
        ),
        **dict.fromkeys((2628, 3609, 8114, 8115, 8152, 8169, 8672, 13609, 50000), DocumentError),
        18456: Refused,
        # A full file or log, a read-only database, and the driver's own for a lost connection.
        **dict.fromkeys((1101, 1105, 9002, 3906, 20003, 20004, 20006, 20009, 20017, 20047), Outage),
    }
    privilege_errors = (229, 230, 262, 2760, 1088)

    def open(self, name: str) -> Any:
        mode = self.settings.ssl_mode or "prefer"
        if mode == "prefer":
            # The driver's own "request" encrypts only the login, even where the server could do more.
            try:
                return self._open(name, "require")
            except self.module.Error as error:
                # It gives one number for a cut connection and for a server that has no TLS.
                place = self.settings.host or "localhost", int(self.settings.port or 1433)
                number, _ = self.number_and_text(error)
                if number != _CONNECTION_FAILED or not says_it_cannot_encrypt(*place):
                    raise
        weaker = {"disable": "off", "allow": "request", "prefer": "request"}
        return self._open(name, weaker.get(mode, "require"))

    def _open(self, name: str, encryption: str) -> Any:
        settings = self.settings
        with self._verifying_certificates():
            return self.module.connect(
                server=settings.host or "localhost",
                port=settings.port or "1433",
                user=settings.username,
                password=settings.password,
                database=settings.database,
                appname=name,
                encryption=encryption,
                tds_version="7.4",
                login_timeout=10,
                # Transactions are ours to begin, so that COMMIT can say how durable it is.
                autocommit=True,
            )

    @contextmanager
    def _verifying_certificates(self) -> Iterator[None]:
        """Give FreeTDS the CA file. It reads that only from the file that FREETDSCONF names."""
        mode = self.settings.ssl_mode or ""
        with _environment, tempfile.NamedTemporaryFile("w") as file:
            before = os.environ.get("FREETDSCONF")
            if mode.startswith("verify"):
                authority = (
                    self.settings.ssl_ca or ssl.get_default_verify_paths().cafile or "system"
                )
                by_name = "yes" if mode == "verify-full" else "no"
                file.write(
                    f"[global]\nca file = {authority}\ncheck certificate hostname = {by_name}\n"
                )
                file.flush()
                os.environ["FREETDSCONF"] = file.name
            try:
                yield
            finally:
                os.environ.pop("FREETDSCONF", None)
                os.environ.update({"FREETDSCONF": before} if before else {})

    def prepare_session(self) -> None:
        # Without XACT_ABORT, some errors undo only their own statement.
        self.execute(
            "SET XACT_ABORT ON; SET NOCOUNT ON; SET TRANSACTION ISOLATION LEVEL READ COMMITTED"
        )
        self._always_delayed = bool(self.execute(_FORCED_DELAY))

    def run(self, cursor: Any, sql: str, values: Sequence[Any]) -> None:
        """The driver quotes each value, and we place them. Its own placing is slow, and fails on %."""
        quoted = self.module._mssql.quote_simple_value

        def written(index: int) -> str:
            value = adapted(values[index])
            if isinstance(value, str) and _LINE_CONTINUATION.search(value):
                # T-SQL drops a backslash and a line break from a literal.
                return (
                    f"CAST({quoted(bytearray(value.encode('utf-16-le'))).decode()} AS "
                    "nvarchar(max))"
                )
            return str(quoted(value).decode())

        cursor.execute(fill_placeholders(sql, written))

    def number_and_text(self, error: Any) -> tuple[int, str]:
        details = error.args[0] if error.args and isinstance(error.args[0], tuple) else error.args
        if len(details) != 2:
            return 0, str(error)
        return details[0], details[1].decode(errors="replace").partition(
            "DB-Lib error message 20018"
        )[0]

    def classify(self, error: Exception) -> RowcastError | None:
        meaning = super().classify(error)
        # One number stands for foreign keys and for checks.
        if isinstance(meaning, Dependency) and " CHECK " in str(meaning):
            return DocumentError(str(meaning))
        return meaning

    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        self._durable = durable
        self.execute(f"SET LOCK_TIMEOUT {int(lock_seconds * 1000)}; BEGIN TRANSACTION")

    def commit(self) -> None:
        self.execute(
            f"COMMIT TRANSACTION WITH (DELAYED_DURABILITY = {'OFF' if self._durable else 'ON'})"
        )
        if self._durable and self._always_delayed:
            self.execute("EXEC sys.sp_flush_log")

    def rollback(self) -> None:
        self.execute("IF @@TRANCOUNT > 0 ROLLBACK TRANSACTION")

    def make_way(self, table: TableName, *, patient: bool) -> None:
        self.execute(f"SET LOCK_TIMEOUT {1000 if patient else 50}")

    def lock_schema(self) -> None:
        if self.execute(_LOCK_SCHEMA)[0][0] < 0:
            raise LockWait("another node is creating tables")
