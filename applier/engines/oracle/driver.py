"""The connection to Oracle, through python-oracledb in thin mode."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from typing import Any, ClassVar

from applier.engines.dbapi import DbApiDriver, ServerAnswer
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.engines.interface.dialect import fill_placeholders
from applier.engines.oracle.dialect import adapted
from outbox.common.errors import DocumentError, Outage, Refused, RowcastError

_LONGEST_PLAIN_BYTES = 4000
# DML has no lock timeout of its own.
_CALL_MILLISECONDS = 120_000
# The driver's own error codes.
_NEEDS_NATIVE_ENCRYPTION = "DPY-3001"
_CALL_TIMED_OUT = "DPY-4024"
_CHARACTER_SET = (
    "SELECT t.\"VALUE\" FROM nls_database_parameters t WHERE parameter = 'NLS_CHARACTERSET'"
)


class National(str):
    """Text for an NVARCHAR2 and its like. Bound as usual, it would pass through the database's charset."""


class OracleDriver(DbApiDriver):
    module_name = "oracledb"
    errors: ClassVar = {
        # The last three: another node has just created the same table, column or index.
        **dict.fromkeys((60, 8177, 955, 1430, 1408), Conflict),
        **dict.fromkeys((54, 30006), LockWait),
        **dict.fromkeys((1, 2291, 2292), Dependency),
        **dict.fromkeys(
            (932, 1400, 1407, 1426, 1438, 1461, 1722, 2290, 12899, 14400, 40441), DocumentError
        ),
        **dict.fromkeys((*range(1830, 1863), *range(20_000, 21_000)), DocumentError),
        **dict.fromkeys((1017, 28000, 28001), Refused),
        # No space, or a database that is read-only.
        **dict.fromkeys((257, 1536, 1652, 1653, 1654, 1688, 1691, 16000, 30036), Outage),
    }
    privilege_errors = (1031, 1950, 41900)
    # Python's name for the database's character set, unless that is Unicode.
    codec: str | None = None

    def open(self, name: str) -> Any:
        settings = self.settings
        tls = self.tls_context()
        connection = self.module.connect(
            host=settings.host or "localhost",
            port=int(settings.port or 1521),
            service_name=settings.database,
            user=settings.username,
            password=settings.password,
            protocol="tcps" if tls else "tcp",
            ssl_context=tls,
            ssl_server_dn_match=settings.ssl_mode == "verify-full",
            tcp_connect_timeout=10,
            expire_time=1,
        )
        connection.client_identifier = name
        connection.call_timeout = _CALL_MILLISECONDS
        connection.outputtypehandler = self._fetch_exactly
        return connection

    def _fetch_exactly(self, cursor: Any, column: Any) -> Any:
        """Have the driver return numbers as exact decimals, and large objects as plain values."""
        module = self.module
        fetched_as = {
            module.DB_TYPE_NUMBER: Decimal,
            module.DB_TYPE_BLOB: module.DB_TYPE_LONG_RAW,
            module.DB_TYPE_CLOB: module.DB_TYPE_LONG,
            module.DB_TYPE_NCLOB: module.DB_TYPE_LONG_NVARCHAR,
        }
        if column.type_code not in fetched_as:
            return None
        return cursor.var(fetched_as[column.type_code], arraysize=cursor.arraysize)

    def prepare_session(self) -> None:
        # The driver sends no offset, so times go as UTC.
        self.execute("ALTER SESSION SET TIME_ZONE = '+00:00'")
        self.execute("ALTER SESSION SET NLS_COMP = BINARY")
        with suppress(self.module.DatabaseError):
            self.codec = _codec(self.value(_CHARACTER_SET))

    def run(self, cursor: Any, sql: str, values: Sequence[Any]) -> None:
        if sql.endswith("FOR UPDATE"):
            sql += f" WAIT {self._lock_seconds}"
        cursor.setinputsizes(**self.bind_types([values]))
        cursor.execute(named(sql), by_name(values))

    def answer_in(self, error: Any) -> ServerAnswer:
        text, _, _ = str(error).partition("\nHelp: ")
        return ServerAnswer(getattr(error.args[0], "code", 0), text)

    def classify(self, error: Exception) -> RowcastError | None:
        meaning = super().classify(error)
        if meaning is None:
            return None
        if _NEEDS_NATIVE_ENCRYPTION in str(error):
            return Refused(
                f"Oracle at {self.settings} demands native network encryption, which Rowcast's "
                "driver does not have. Connect to a TLS listener, with ssl_mode and ssl_ca."
            )
        if getattr(error.args[0], "full_code", "") == _CALL_TIMED_OUT:
            return LockWait(str(error))
        return meaning

    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        self._durable = durable
        self._lock_seconds = max(1, round(lock_seconds))

    def commit(self) -> None:
        if self._durable:
            self.execute("COMMIT WRITE IMMEDIATE WAIT")
        else:
            self.execute("COMMIT WRITE BATCH NOWAIT")

    def lock_schema(self) -> None:
        """Takes no lock, as that needs a grant. The loser of a race gets an error, and tries again."""

    def bind_types(self, rows: Sequence[Sequence[Any]]) -> dict[str, Any]:
        """The types to declare. Otherwise times lose their fractions, and long values bind as LONG."""
        module = self.module
        types = {}
        for index, values in enumerate(zip(*rows, strict=True)):
            name = f"v{index}"
            long_value = next(filter(is_long, values), None)
            if any(type(value) is National for value in values):
                types[name] = module.DB_TYPE_NCLOB if long_value else module.DB_TYPE_NVARCHAR
            elif isinstance(long_value, str):
                types[name] = module.DB_TYPE_CLOB
            elif isinstance(long_value, bytes):
                types[name] = module.DB_TYPE_BLOB
            elif any(isinstance(value, datetime) for value in values):
                types[name] = module.DB_TYPE_TIMESTAMP
            elif any(isinstance(value, float) for value in values):
                types[name] = module.DB_TYPE_BINARY_DOUBLE
        return types


def _codec(character_set: str) -> str | None:
    """Python's name for it, or None for Unicode. Of one that is not known, only ASCII is trusted."""
    if "UTF" in character_set:
        return None
    windows = re.search(r"MSWIN(?P<page>125\d)$", character_set)
    if windows:
        return f"cp{windows['page']}"
    iso = re.search(r"ISO8859P(?P<part>\d+)$", character_set)
    if iso:
        return f"iso8859-{iso['part']}"
    return "ascii"


def named(sql: str) -> str:
    """The statement with Oracle's own placeholders: :v0, :v1 and so on."""
    return fill_placeholders(sql, lambda index: f":v{index}")


def by_name(values: Sequence[Any]) -> dict[str, object]:
    """The values for a statement that `named` wrote."""
    return {
        f"v{index}": str(value) if type(value) is National else adapted(value)
        for index, value in enumerate(values)
    }


def is_long(value: object) -> bool:
    """Whether it must be bound as a large object."""
    if isinstance(value, str):
        return len(value) > _LONGEST_PLAIN_BYTES // 4 and len(value.encode()) > _LONGEST_PLAIN_BYTES
    return isinstance(value, bytes) and len(value) > _LONGEST_PLAIN_BYTES // 2
