"""The connection to SQL Server, through pymssql."""

import os
import re
import socket
import ssl
import struct
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

from applier.engines.dbapi import DbApiDriver, ServerAnswer
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.engines.interface.dialect import fill_placeholders
from applier.engines.mssql.dialect import adapted
from applier.schema.tables import TableName
from outbox.common.errors import DocumentError, Outage, Refused, RowcastError

_FORCED_DELAY = "SELECT 1 FROM sys.databases WHERE database_id = DB_ID() AND delayed_durability = 2"
_LOCK_SCHEMA = """
    DECLARE @result int;
    EXEC @result = sp_getapplock @Resource = 'rowcast tables', @LockMode = 'Exclusive';
    SELECT @result"""
_LINE_CONTINUATION = re.compile(r"\\[\r\n]")
_CONNECTION_FAILED = 20002
_environment_lock = threading.Lock()

# The first message of the server's protocol (MS-TDS 2.2.6.5), its options, and two of their values.
_PRELOGIN = 0x12
_VERSION_OPTION = 0
_ENCRYPTION_OPTION = 1
_END_OF_OPTIONS = 0xFF
_ENCRYPT_ON = 1
_ENCRYPT_NOT_SUPPORTED = 2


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
                if not self._failed_for_lack_of_tls(error):
                    raise
        weaker = {"disable": "off", "allow": "request", "prefer": "request"}
        return self._open(name, weaker.get(mode, "require"))

    def _failed_for_lack_of_tls(self, error: Exception) -> bool:
        """The driver gives one number for a cut connection and for a server that has no TLS."""
        host = self.settings.host or "localhost"
        port = int(self.settings.port or 1433)
        if self.answer_in(error).number != _CONNECTION_FAILED:
            return False
        return _says_it_cannot_encrypt(host, port)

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
        with _environment_lock, tempfile.NamedTemporaryFile("w") as file:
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
                if before:
                    os.environ["FREETDSCONF"] = before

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
                as_binary = quoted(bytearray(value.encode("utf-16-le"))).decode()
                return f"CAST({as_binary} AS nvarchar(max))"
            return str(quoted(value).decode())

        cursor.execute(fill_placeholders(sql, written))

    def answer_in(self, error: Any) -> ServerAnswer:
        details = error.args
        # The number and the message are either the arguments, or a pair in the first of them.
        if details and isinstance(details[0], tuple):
            details = details[0]
        if len(details) != 2:
            return ServerAnswer(0, str(error))
        number, message = details
        text, _, _ = message.decode(errors="replace").partition("DB-Lib error message 20018")
        return ServerAnswer(number, text)

    def error_class(self, number: int, server_text: str) -> type[RowcastError]:
        error_class = super().error_class(number, server_text)
        # One number stands for foreign keys and for checks.
        if error_class is Dependency and " CHECK " in server_text:
            return DocumentError
        return error_class

    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        self._durable = durable
        self.execute(f"SET LOCK_TIMEOUT {int(lock_seconds * 1000)}; BEGIN TRANSACTION")

    def commit(self) -> None:
        delayed = "OFF" if self._durable else "ON"
        self.execute(f"COMMIT TRANSACTION WITH (DELAYED_DURABILITY = {delayed})")
        if self._durable and self._always_delayed:
            self.execute("EXEC sys.sp_flush_log")

    def rollback(self) -> None:
        self.execute("IF @@TRANCOUNT > 0 ROLLBACK TRANSACTION")

    def make_way(self, table: TableName, *, patient: bool) -> None:
        milliseconds = 1000 if patient else 50
        self.execute(f"SET LOCK_TIMEOUT {milliseconds}")

    def lock_schema(self) -> None:
        if self.value(_LOCK_SCHEMA) < 0:
            raise LockWait("another node is creating tables")


def _says_it_cannot_encrypt(host: str, port: int) -> bool:
    """Ask the server itself. One that gives no clear answer has not said so."""
    # Each option is listed with the offset and length of its value. The values follow the list.
    options = struct.pack(
        ">BHHBHHB", _VERSION_OPTION, 11, 6, _ENCRYPTION_OPTION, 17, 1, _END_OF_OPTIONS
    )
    message = options + bytes([9, 0, 0, 0, 0, 0, _ENCRYPT_ON])
    try:
        with socket.create_connection((host, port), 10) as server, server.makefile("rb") as reader:
            # A packet's length counts its header of 8 bytes.
            server.sendall(struct.pack(">BBHI", _PRELOGIN, 1, 8 + len(message), 0) + message)
            (length,) = struct.unpack(">2xH4x", reader.read(8))
            answer = reader.read(length - 8)
        listed = answer[: answer.index(_END_OF_OPTIONS)]
        offsets = {option: offset for option, offset, _ in struct.iter_unpack(">BHH", listed)}
        return bool(answer[offsets[_ENCRYPTION_OPTION]] == _ENCRYPT_NOT_SUPPORTED)
    except (OSError, struct.error, LookupError, ValueError):
        return False
