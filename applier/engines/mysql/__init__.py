"""MySQL 8 and MariaDB, through PyMySQL."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from typing import Any, ClassVar

from applier.engines.dbapi import DbApiEngine, naive_utc
from applier.engines.engine import placeholder, split_placeholders
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.engines.interface.dialect import Cells, Dialect, Sql
from applier.schema.tables import ColumnInfo, Names, Row, Table, TableInfo, TableName
from applier.schema.types import BASIC_PLANE, JSON, ColumnType, integer, parse_type
from outbox.common.errors import DocumentError, Refused, UsageError

log = logging.getLogger(__name__)

_SESSION = """
    SET SESSION time_zone = '+00:00', sql_mode = 'STRICT_ALL_TABLES,NO_ZERO_DATE,NO_ZERO_IN_DATE,\
ERROR_FOR_DIVISION_BY_ZERO,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION'"""
_TABLE = f"table_schema = coalesce({placeholder(0)}, database()) AND table_name = {placeholder(1)}"
_STORAGE = f"SELECT engine FROM information_schema.tables WHERE {_TABLE}"
_COLUMNS = f"""
    SELECT column_name, column_type, collation_name, is_nullable = 'NO', column_default, extra
    FROM information_schema.columns WHERE {_TABLE} ORDER BY ordinal_position"""
_INDEXES = f"""
    SELECT index_name, index_name = 'PRIMARY', non_unique = 0, coalesce(column_name, '')
    FROM information_schema.statistics WHERE {_TABLE} ORDER BY index_name, seq_in_index"""
_FOREIGN_KEYS = f"""
    SELECT constraint_name, nullif(referenced_table_schema, database()), referenced_table_name,
           column_name, referenced_column_name
    FROM information_schema.key_column_usage WHERE {_TABLE} AND referenced_table_name IS NOT NULL
    ORDER BY constraint_name, ordinal_position"""
# MariaDB's JSON is text with a check.
_CHECKS = (
    "SELECT check_clause FROM information_schema.check_constraints WHERE "
    f"{_TABLE.replace('table_schema', 'constraint_schema')}"
)
_TABLE_NAMES = f"""
    SELECT table_name FROM information_schema.tables
    WHERE table_schema = coalesce({placeholder(0)}, database()) AND table_type = 'BASE TABLE'"""

_EXACT_COLLATIONS = ("utf8mb4_nopad_bin", "utf8mb4_0900_bin")
_CODECS = {"latin1": "cp1252", "ascii": "ascii", "utf8": BASIC_PLANE, "utf8mb3": BASIC_PLANE}
_INTEGER_BITS = {"tinyint": 8, "smallint": 16, "mediumint": 24, "int": 32, "bigint": 64}


class MysqlDialect(Dialect):
    title = "MySQL"
    longest_name = 64, "characters"
    identity = "NOT NULL AUTO_INCREMENT"
    key_characters = 750
    type_names: ClassVar = {
        "text": "LONGTEXT",
        "short text": "VARCHAR({})",
        "json": "JSON",
        "uuid": "CHAR(36)",
        "binary": "LONGBLOB",
        "short binary": "VARBINARY({})",
        "boolean": "BOOLEAN",
        "int": "INT",
        "integer": "BIGINT",
        "decimal": "DECIMAL(65,30)",
        "float": "DOUBLE",
        "date": "DATE",
        "time": "TIME(6)",
        "timestamp": "DATETIME(6)",
        "timestamptz": "DATETIME(6)",
    }

    def quote(self, name: str) -> str:
        return "`" + name.replace("`", "``") + "`"

    def same_name(self, column: str) -> str:
        return column.lower()

    def literal(self, value: object) -> str:
        return (
            value
            if isinstance(value, Sql)
            else super().literal(naive_utc(value)).replace("\\", "\\\\")
        )

    def exact(self, expression: str) -> str:
        return f"CAST(CONVERT({expression} USING utf8mb4) AS BINARY)"

    def storage(self, info: TableInfo) -> str:
        # Each server skips the other's comment. Every other collation takes some different ids for one.
        return (
            " ENGINE=InnoDB DEFAULT CHARSET=utf8mb4"
            " /*M! COLLATE=utf8mb4_nopad_bin */ /*!80017 COLLATE=utf8mb4_0900_bin */"
        )

    def upsert(self, table: Table, rows: Cells) -> str:
        # VALUES() is deprecated in MySQL, but MariaDB lacks the row alias that replaces it.
        updates = [f"{name} = VALUES({name})" for name in map(self.quote, table.updated_columns)]
        unchanged = f"{self.quote(table.key[0])} = {self.quote(table.key[0])}"
        return (
            f"{self.insert_rows(table, rows)}\nON DUPLICATE KEY UPDATE "
            f"{', '.join(updates) or unchanged}"
        )


class MysqlEngine(DbApiEngine):
    dialect_class = MysqlDialect
    driver_name = "pymysql"
    most_parameters = 20_000
    most_rows = 2000
    errors: ClassVar = {
        **dict.fromkeys((1213, 1020), Conflict),
        **dict.fromkeys((1205, 1317, 1969, 3024), LockWait),
        **dict.fromkeys((1062, 1586, 1216, 1217, 1451, 1452), Dependency),
        **dict.fromkeys(
            (1048, 1118, 1263, 1264, 1265, 1292, 1300, 1364, 1365, 1366, 1367), DocumentError
        ),
        **dict.fromkeys(
            (1267, 1270, 1271, 1406, 1411, 1416, 1526, 1644, 1690, 3140, 3157, 3819, 4025),
            DocumentError,
        ),
        **dict.fromkeys((1044, 1045, 1049, 1698), Refused),
    }

    def open(self, name: str) -> Any:
        settings = self.settings
        return self.driver.connect(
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
        ((version, self._packet, flush),) = self.execute(
            "SELECT version(), @@max_allowed_packet, @@innodb_flush_log_at_trx_commit"
        )
        self.is_mariadb = "mariadb" in version.lower()
        # A character may take four bytes, or be escaped.
        self.most_characters = min(self._packet // 8, 1 << 20)
        if flush != 1:
            log.warning(
                "%s has innodb_flush_log_at_trx_commit = %s, so a crash there can lose changes.",
                self.settings,
                flush,
            )

    def number_and_text(self, error: Any) -> tuple[int, str]:
        return error.args if len(error.args) == 2 else (0, str(error))

    def run(self, cursor: Any, sql: str, values: Sequence[Any]) -> None:
        text, order = split_placeholders(sql.replace("%", "%%"))
        given = [values[index] for index in order]
        statement = cursor.mogrify(
            "%s".join(text), [naive_utc(v) if type(v) is datetime else v for v in given]
        )
        # The server answers a packet that is too large by hanging up, which looks like an outage.
        if len(statement) > 100_000 and len(statement.encode()) >= self._packet - 100:
            raise DocumentError(
                f"a row is larger than the server's max_allowed_packet of {self._packet:,} bytes"
            )
        cursor.execute(statement)

    def streaming_cursor(self) -> Any:
        return self.connection.cursor(self.driver.cursors.SSCursor)

    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        """No setting of a connection relaxes a commit. wait_timeout ends a frozen node's transaction."""
        waits = max(1, round(lock_seconds))
        self.execute(
            f"SET SESSION innodb_lock_wait_timeout = {waits}, lock_wait_timeout = {waits}, "
            f"wait_timeout = {round(self.idle_seconds)}"
        )

    def commit(self) -> None:
        super().commit()
        self._rest()

    def rollback(self) -> None:
        super().rollback()
        self._rest()

    def _rest(self) -> None:
        self.execute("SET SESSION wait_timeout = 28800")

    @contextmanager
    def changing_schema(self) -> Iterator[None]:
        with self.classifying():
            if self.execute("SELECT get_lock('rowcast tables', 30)") != [(1,)]:
                raise LockWait("another node is creating tables")
            try:
                with self.transaction(lock_seconds=30):
                    yield
            finally:
                with suppress(self.driver.Error):
                    self.execute("DO release_lock('rowcast tables')")

    def table_names(self) -> list[str]:
        return [name for (name,) in self.execute(_TABLE_NAMES, [self.dialect.schema])]

    def describe(self, name: TableName) -> TableInfo | None:
        where = [name.schema or self.dialect.schema, name.name]
        if not (storage := self.execute(_STORAGE, where)):
            return None
        if (storage[0][0] or "").lower() in ("myisam", "aria", "memory", "csv", "archive"):
            raise UsageError(
                f"{name} has no transactions. Run: ALTER TABLE {self.dialect.table(name)} "
                "ENGINE=InnoDB"
            )
        checks = [clause for (clause,) in self.execute(_CHECKS, where)] if self.is_mariadb else []
        info = TableInfo(name, {})
        for row in self.execute(_COLUMNS, where):
            # Some releases of MySQL 8 send parts of their catalog as binary.
            column, sql, collation, not_null, default, extra = (
                v.decode() if isinstance(v, bytes) else v for v in row
            )
            is_json = f"json_valid({self.dialect.quote(column)})" in checks
            generated = bool(re.search("(VIRTUAL|STORED|PERSISTENT) GENERATED", extra))
            has_default = default not in (None, "NULL") or "auto_increment" in extra or generated
            type_ = replace(JSON, sql="json") if is_json else _type(sql, collation)
            info.columns[column] = ColumnInfo(type_, bool(not_null), has_default, generated)
        self.add_keys(info, self.execute(_INDEXES, where), self.execute(_FOREIGN_KEYS, where))
        return info

    def merge(self, table: Table, rows: Sequence[Row]) -> None:
        """ON DUPLICATE KEY fires on any unique key, and so could overwrite another document's row."""
        columns = table.info.columns
        others = (key for key in table.info.keys if set(key) != set(table.key))
        if not any(
            any(c in table.columns or c not in columns or columns[c].read_only for c in key)
            for key in others
        ):
            super().merge(table, rows)
            return
        positions, key_of = table.positions(table.key), table.picker(table.key)
        by_key = {key_of(row): row for row in rows}
        assignments = {
            name: placeholder(table.columns.index(name)) for name in table.updated_columns
        }
        where = self.dialect.among(
            table, table.key, [[placeholder(position) for position in positions]]
        )
        for key in self.select(table, table.key, table.key, list(by_key), lock=True):
            if (row := by_key.pop(key, None)) and assignments:
                self.execute(self.dialect.update(table, assignments, where), row)
        self.insert(table, list(by_key.values()))

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        found = []
        if self.is_mariadb:
            for cells, values in self.chunks(rows):
                returning = f" RETURNING {self.dialect.columns(columns)}"
                found += self.execute(self.dialect.insert_rows(table, cells) + returning, values)
            return list(self.as_converted(table, columns, found))
        # MySQL tells only of the first id of a statement, and the rest need not follow it.
        for row in rows:
            self.insert(table, [row])
            given = dict(zip(table.columns, row, strict=True))
            if not (generated := self.connection.insert_id()):
                raise DocumentError(
                    f"table {table.name}: on MySQL, a generated key must be AUTO_INCREMENT"
                )
            found.append(tuple(given.get(column, generated) for column in columns))
        return found


def _type(sql: str, collation: str | None) -> ColumnType:
    name = re.split(r"[ (]", sql)[0]
    if name in _INTEGER_BITS:
        bits = _INTEGER_BITS[name]
        type_ = replace(integer(bits), flag=sql.startswith("tinyint(1)"))
        type_ = replace(type_, bounds=(0, (1 << bits) - 1)) if "unsigned" in sql else type_
    elif name == "enum":
        labels = (label.replace("''", "'") for label in re.findall("'((?:[^']|'')*)'", sql))
        type_ = ColumnType("enum", labels=tuple(labels))
    else:
        plain = re.sub(r"^(tiny|medium|long)| unsigned| zerofill", "", sql)
        type_ = parse_type({"float": "real", "bit(1)": "boolean"}.get(plain, plain))
    if type_.kind.startswith("time"):
        type_ = replace(type_, scale=type_.scale or 0)
    if type_.kind == "text":
        type_ = replace(
            type_,
            loose=type_.loose or collation not in _EXACT_COLLATIONS,
            codec=_CODECS.get((collation or "").partition("_")[0]),
        )
    return replace(type_, sql=sql, declared=f"{sql} COLLATE {collation}" if collation else sql)


ENGINE = MysqlEngine
