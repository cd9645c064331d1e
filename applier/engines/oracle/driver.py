"""The connection to Oracle, through python-oracledb in thin mode."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from typing import Any, ClassVar

from applier.engines.dbapi import DbApiDriver
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.engines.oracle.dialect import adapted
from applier.engines.placeholders import fill_placeholders
from outbox.common.errors import DocumentError, Outage, Refused, RowcastError

_LONGEST_PLAIN_BYTES = 4000
# DML has no lock timeout of its own.
_CALL_MILLISECONDS = 120_000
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
        settings, tls = self.settings, self.tls_context()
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
        driver = self.module
        wanted = {driver.DB_TYPE_NUMBER: Decimal, driver.DB_TYPE_BLOB: driver.DB_TYPE_LONG_RAW}
        wanted |= {
            driver.DB_TYPE_CLOB: driver.DB_TYPE_LONG,
            driver.DB_TYPE_NCLOB: driver.DB_TYPE_LONG_NVARCHAR,
        }
        type_ = wanted.get(column.type_code)
        return cursor.var(type_, arraysize=cursor.arraysize) if type_ else None

    def prepare_session(self) -> None:
        # The driver sends no offset, so times go as UTC.
        self.execute("ALTER SESSION SET TIME_ZONE = '+00:00'")
        self.execute("ALTER SESSION SET NLS_COMP = BINARY")
        with suppress(self.module.DatabaseError):
            self.codec = _codec(self.execute(_CHARACTER_SET)[0][0])

    def run(self, cursor: Any, sql: str, values: Sequence[Any]) -> None:
        if sql.endswith("FOR UPDATE"):
            sql += f" WAIT {self._lock_seconds}"
        cursor.setinputsizes(**self.bind_types([values]))
        cursor.execute(named(sql), by_name(values))

    def number_and_text(self, error: Any) -> tuple[int, str]:
        return getattr(error.args[0], "code", 0), str(error).partition("\nHelp: ")[0]

    def classify(self, error: Exception) -> RowcastError | None:
        meaning = super().classify(error)
        if meaning and "DPY-3001" in str(error):
            return Refused(
                f"Oracle at {self.settings} demands native network encryption, which Rowcast's "
                "driver does not have. Connect to a TLS listener, with ssl_mode and ssl_ca."
            )
        timed_out = meaning and getattr(error.args[0], "full_code", "") == "DPY-4024"
        return LockWait(str(error)) if timed_out else meaning

    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        self._durable, self._lock_seconds = durable, max(1, round(lock_seconds))

    def commit(self) -> None:
        self.execute(f"COMMIT WRITE {'IMMEDIATE WAIT' if self._durable else 'BATCH NOWAIT'}")

    def lock_schema(self) -> None:
        """Takes no lock, as that needs a grant. The loser of a race gets an error, and tries again."""

    def bind_types(self, rows: Sequence[Sequence[Any]]) -> dict[str, Any]:
        """The types to declare. Otherwise times lose their fractions, and long values bind as LONG."""
        driver, types = self.module, {}
        for index, values in enumerate(zip(*rows, strict=True)):
            if any(type(value) is National for value in values):
                is_lob = any(map(is_long, values))
                types[f"v{index}"] = driver.DB_TYPE_NCLOB if is_lob else driver.DB_TYPE_NVARCHAR
            elif long := next(filter(is_long, values), None):
                types[f"v{index}"] = (
                    driver.DB_TYPE_CLOB if isinstance(long, str) else driver.DB_TYPE_BLOB
                )
            elif any(isinstance(value, datetime) for value in values):
                types[f"v{index}"] = driver.DB_TYPE_TIMESTAMP
            elif any(isinstance(value, float) for value in values):
                types[f"v{index}"] = driver.DB_TYPE_BINARY_DOUBLE
        return types


def _codec(character_set: str) -> str | None:
    """Python's name for it, or None for Unicode. Of one that is not known, only ASCII is trusted."""
    if "UTF" in character_set:
        return None
    if found := re.search(r"MSWIN(125\d)$|ISO8859P(\d+)$", character_set):
        return f"cp{found[1]}" if found[1] else f"iso8859-{found[2]}"
    return "ascii"


def named(sql: str) -> str:
    return fill_placeholders(sql, lambda index: f":v{index}")


def by_name(values: Sequence[Any]) -> dict[str, object]:
    return {f"v{n}": str(v) if type(v) is National else adapted(v) for n, v in enumerate(values)}


def is_long(value: object) -> bool:
    if isinstance(value, str):
        return len(value) > _LONGEST_PLAIN_BYTES // 4 and len(value.encode()) > _LONGEST_PLAIN_BYTES
    return isinstance(value, bytes) and len(value) > _LONGEST_PLAIN_BYTES // 2
