"""The connection to MySQL or MariaDB, through PyMySQL."""

import logging
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from typing import Any, ClassVar, NamedTuple

from applier.engines.dbapi import DbApiDriver, ServerAnswer, naive_utc
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.engines.interface.dialect import split_placeholders
from applier.engines.mysql.dialect import MysqlDialect
from applier.schema.tables import TableName
from outbox.common.errors import DocumentError, Outage, Refused

log = logging.getLogger(__name__)

_SESSION = """
    SET SESSION time_zone = '+00:00', sql_mode = 'STRICT_ALL_TABLES,NO_ZERO_DATE,NO_ZERO_IN_DATE,\
ERROR_FOR_DIVISION_BY_ZERO,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION'"""
_SERVER = "SELECT version(), @@max_allowed_packet, @@innodb_flush_log_at_trx_commit, current_user()"


class _MysqlServer(NamedTuple):
    version: str
    max_allowed_packet: int
    flush_log_at_commit: int
    # As user@host.
    account: str


class MysqlDriver(DbApiDriver):
    module_name = "pymysql"
    errors: ClassVar = {
        **dict.fromkeys((1213, 1020), Conflict),
        1205: LockWait,
        **dict.fromkeys((1062, 1586, 1216, 1217, 1451, 1452), Dependency),
        **dict.fromkeys(
            (1048, 1118, 1263, 1264, 1265, 1292, 1300, 1364, 1365, 1366, 1367), DocumentError
        ),
        **dict.fromkeys(
            (1267, 1270, 1271, 1406, 1411, 1416, 1526, 1644, 1690, 3140, 3157, 3819, 4025),
            DocumentError,
        ),
        **dict.fromkeys((1044, 1045, 1049, 1698), Refused),
        # A full disk, a server that is read-only or shutting down, and a lost connection.
        **dict.fromkeys((3, 1021, 1114, 1290, 1836, 1792, 1053, 1927, 2006, 2013), Outage),
    }
    privilege_errors = (1044, 1142, 1143, 1227, 1370)
    dialect: MysqlDialect

    # Until the server has been asked.
    _packet_bytes = 1 << 30

    def open(self, name: str) -> Any:
        settings = self.settings
        return self.module.connect(
            host=settings.host or "localhost",
            port=int(settings.port or 3306),
            user=settings.username,
            password=settings.password.encode(),
            database=settings.database or settings.schema,
            charset="utf8mb4",
            program_name=name,
            ssl=self.tls_context(),
            ssl_disabled=settings.ssl_mode == "disable",
            connect_timeout=10,
            read_timeout=600,
        )

    def prepare_session(self) -> None:
        self.execute(_SESSION)
        # Gap locks would make appliers of neighbouring ids deadlock.
        self.execute("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED")
        (server,) = self.fetch_all(_MysqlServer, _SERVER)
        self._packet_bytes = server.max_allowed_packet
        self._account = server.account
        self.is_mariadb = "mariadb" in server.version.lower()
        if not self.is_mariadb and server.version.startswith("5."):
            # The best that it has. This still takes "a" and "a " for one key.
            self.dialect.collation = "COLLATE=utf8mb4_bin"
        self._longest_lock_seconds = self._read_longest_lock()
        # A character may take four bytes, or be escaped.
        self.most_characters = min(self._packet_bytes // 8, 1 << 20)
        if server.flush_log_at_commit != 1:
            _warn_of_lax_commits(str(self.settings), server.flush_log_at_commit)

    def _read_longest_lock(self) -> int:
        """A lock must time out before its statement does, or it would look like a slow document."""
        if self.is_mariadb:
            statement_seconds = self.value("SELECT @@max_statement_time")
            if statement_seconds:
                return int(statement_seconds / 2)
        return 1 << 30

    @property
    def user(self) -> str:
        return "@".join(map(self.dialect.quote, self._account.rsplit("@", 1)))

    def run(self, cursor: Any, sql: str, values: Sequence[Any]) -> None:
        texts, indexes = split_placeholders(sql.replace("%", "%%"))
        given = [values[index] for index in indexes]
        adapted = [naive_utc(value) if type(value) is datetime else value for value in given]
        statement = cursor.mogrify("%s".join(texts), adapted)
        # The server answers a packet that is too large by hanging up, which looks like an outage.
        most_bytes = self._packet_bytes - 100
        # The first test saves encoding a statement that is short enough in any case.
        if 4 * len(statement) >= most_bytes and len(statement.encode()) >= most_bytes:
            raise DocumentError(
                f"a row is larger than the server's max_allowed_packet of {self._packet_bytes:,} bytes"
            )
        cursor.execute(statement)

    def answer_in(self, error: Any) -> ServerAnswer:
        if len(error.args) == 2:
            return ServerAnswer(*error.args)
        return ServerAnswer(0, str(error))

    def streaming_cursor(self) -> Any:
        return self.connection.cursor(self.module.cursors.SSCursor)

    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        """Every commit is durable here. `wait_timeout` ends the transaction of a frozen node."""
        waits = min(max(1, round(lock_seconds)), self._longest_lock_seconds)
        self.execute(
            f"SET SESSION innodb_lock_wait_timeout = {waits}, lock_wait_timeout = {waits}, "
            f"wait_timeout = {round(self.idle_seconds)}"
        )

    def commit(self) -> None:
        super().commit()
        self._allow_idling()

    def rollback(self) -> None:
        super().rollback()
        self._allow_idling()

    def _allow_idling(self) -> None:
        self.execute("SET SESSION wait_timeout = 28800")

    def lock_schema(self) -> None:
        if self.execute("SELECT get_lock('rowcast tables', @@lock_wait_timeout)") != [(1,)]:
            raise LockWait("another node is creating tables")

    def make_way(self, table: TableName, *, patient: bool) -> None:
        # MySQL cannot wait for less than a second.
        seconds = 0 if self.is_mariadb and not patient else 1
        self.execute(f"SET SESSION lock_wait_timeout = {seconds}")

    def unlock_schema(self) -> None:
        self.execute("DO release_lock('rowcast tables')")


@cache
def _warn_of_lax_commits(server: str, flush: int) -> None:
    log.warning(
        "%s has innodb_flush_log_at_trx_commit = %s, so a crash there can lose changes.",
        server,
        flush,
    )
