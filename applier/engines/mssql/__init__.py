"""SQL Server, through pymssql."""

import os
import re
import ssl
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime, time
from typing import Any, ClassVar

from applier.engines.dbapi import DbApiEngine, naive_utc
from applier.engines.engine import fill_placeholders, placeholder
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.engines.interface.dialect import Cells, Dialect, Sql
from applier.schema.tables import ColumnInfo, Names, Row, Table, TableInfo, TableName
from applier.schema.types import ColumnType, parse_type
from outbox.common.errors import DocumentError, Refused, RowcastError

_OBJECT = f"OBJECT_ID({placeholder(0)})"
_COLUMNS = f"""
    SELECT name, TYPE_NAME(system_type_id), max_length, precision, scale, collation_name,
           CAST(COLLATIONPROPERTY(collation_name, 'CodePage') AS int),
           is_nullable, default_object_id, is_identity | is_computed
    FROM sys.columns WHERE object_id = {_OBJECT} ORDER BY column_id"""
_INDEXES = f"""
    SELECT i.index_id, i.is_primary_key, i.is_unique, COL_NAME(i.object_id, c.column_id)
    FROM sys.indexes AS i
    JOIN sys.index_columns AS c ON c.object_id = i.object_id AND c.index_id = i.index_id
    WHERE i.object_id = {_OBJECT} AND c.key_ordinal > 0 AND i.has_filter = 0 AND i.is_disabled = 0
    ORDER BY i.index_id, c.key_ordinal"""
_FOREIGN_KEYS = f"""
    SELECT constraint_object_id, OBJECT_SCHEMA_NAME(referenced_object_id),
           OBJECT_NAME(referenced_object_id), COL_NAME(parent_object_id, parent_column_id),
           COL_NAME(referenced_object_id, referenced_column_id)
    FROM sys.foreign_key_columns WHERE parent_object_id = {_OBJECT}
    ORDER BY constraint_object_id, constraint_column_id"""
_TABLE_NAMES = f"SELECT name FROM sys.tables WHERE schema_id = SCHEMA_ID({placeholder(0)})"
_FORCED_DELAY = "SELECT 1 FROM sys.databases WHERE database_id = DB_ID() AND delayed_durability = 2"
_LOCK_SCHEMA = """
    DECLARE @result int;
    EXEC @result = sp_getapplock @Resource = 'rowcast tables', @LockMode = 'Exclusive';
    SELECT @result"""

# In a list of rows, a column of nothing but NULL is an int, which these cannot be made from.
_CAST_KINDS = ("date", "time", "timestamp", "timestamptz", "uuid", "other")
_LINE_CONTINUATION = re.compile(r"\\[\r\n]")
_ALIKE = {
    "bit": "boolean",
    "money": "decimal(19,4)",
    "smallmoney": "decimal(10,4)",
    "binary": "varbinary",
}
# datetime counts in 1/300 s, of which hundredths are a whole number.
_ALIKE |= {"datetime": "datetime(2)", "tinyint": "smallint"}
_environment = threading.Lock()


class MssqlDialect(Dialect):
    title = "SQL Server"
    default_schema = "dbo"
    longest_name = 128, "characters"
    identity = "IDENTITY(1,1)"
    key_characters = 430
    type_names: ClassVar = {
        "text": "nvarchar(max)",
        "json": "nvarchar(max)",
        "uuid": "uniqueidentifier",
        "short text": "nvarchar({}) COLLATE Latin1_General_100_BIN2",
        "boolean": "bit",
        "binary": "varbinary(max)",
        "short binary": "varbinary({})",
        "date": "date",
        "time": "time(6)",
        "int": "int",
        "integer": "bigint",
        "decimal": "decimal(38,12)",
        "float": "float",
        "timestamp": "datetime2(6)",
        "timestamptz": "datetimeoffset(6)",
    }

    def quote(self, name: str) -> str:
        return "[" + name.replace("]", "]]") + "]"

    def same_name(self, column: str) -> str:
        return column.lower()

    def literal(self, value: object) -> str:
        value = _adapted(value)
        if isinstance(value, bytearray):
            return f"0x{value.hex()}"
        prefix = "N" if isinstance(value, str) and not isinstance(value, Sql) else ""
        return prefix + super().literal(value)

    def exact(self, expression: str) -> str:
        # No collation makes = mind trailing spaces.
        return f"CAST(CAST({expression} AS nvarchar(max)) AS varbinary(max))"

    def select(
        self, table: Table, columns: Names, where: str, *, lock: bool = False, limit: int = 0
    ) -> str:
        top, hint = f"TOP ({limit}) " * bool(limit), " WITH (UPDLOCK, ROWLOCK)" * lock
        return (
            f"SELECT {top}{self.columns(columns)} FROM {self.table(table.name)}{hint} WHERE {where}"
        )

    def insert_rows(self, table: Table, rows: Cells) -> str:
        return super().insert_rows(table, self._typed(table, rows))

    def upsert(self, table: Table, rows: Cells) -> str:
        same = " AND ".join(f"t.{name} = s.{name}" for name in map(self.quote, table.key))
        updates = ", ".join(f"{name} = s.{name}" for name in map(self.quote, table.updated_columns))
        # Without HOLDLOCK, two merges can both find a key missing.
        return (
            f"MERGE {self.table(table.name)} WITH (HOLDLOCK) AS t\n"
            f"USING ({self.values(self._typed(table, rows))}) AS s "
            f"({self.columns(table.columns)})\nON {same}\n"
            + (f"WHEN MATCHED THEN UPDATE SET {updates}\n" if updates else "")
            + f"{self._when_missing(table)};"
        )

    def insert_returning(self, table: Table, rows: Cells, columns: Names) -> str:
        """Only MERGE can output a column of its source, and beside a trigger only into a table."""
        numbered = [[str(n), *row] for n, row in enumerate(self._typed(table, rows))]
        declared = ", ".join(f"{self.quote(c)} {self.type_name(table.type(c))}" for c in columns)
        return (
            f"DECLARE @made TABLE (rowcast_row int, {declared});\n"
            f"MERGE {self.table(table.name)} AS t\n"
            f"USING ({self.values(numbered)}) AS s (rowcast_row, "
            f"{self.columns(table.columns)})\nON 1 = 0\n"
            f"{self._when_missing(table)}\nOUTPUT s.rowcast_row, "
            f"{self.columns(columns, 'inserted.')} INTO @made;\n"
            f"SELECT {self.columns(columns)} FROM @made ORDER BY rowcast_row"
        )

    def _when_missing(self, table: Table) -> str:
        return (
            f"WHEN NOT MATCHED THEN INSERT ({self.columns(table.columns)}) VALUES "
            f"({self.columns(table.columns, 's.')})"
        )

    def _typed(self, table: Table, rows: Cells) -> Cells:
        types = [table.type(name) for name in table.columns]
        casts = [t.kind in _CAST_KINDS and self.type_name(t) for t in types]
        return [
            [
                f"CAST({cell} AS {cast})" if cast else cell
                for cell, cast in zip(row, casts, strict=True)
            ]
            for row in rows
        ]


class MssqlEngine(DbApiEngine):
    dialect_class = MssqlDialect
    dialect: MssqlDialect
    driver_name = "pymssql"
    errors: ClassVar = {
        **dict.fromkeys((1205, 3960), Conflict),
        1222: LockWait,
        **dict.fromkeys((547, 2601, 2627), Dependency),
        **dict.fromkeys(
            (220, 232, 241, 242, 244, 245, 248, 295, 511, 515, 1007, 1946), DocumentError
        ),
        **dict.fromkeys((2628, 3609, 8114, 8115, 8152, 8169, 8672, 13609, 50000), DocumentError),
        18456: Refused,
    }

    def open(self, name: str) -> Any:
        settings = self.settings
        mode = settings.ssl_mode or "prefer"
        with self._verifying_certificates():
            return self.driver.connect(
                server=settings.host or "localhost",
                port=settings.port or "1433",
                user=settings.username,
                password=settings.password,
                database=settings.database,
                appname=name,
                encryption={"disable": "off", "allow": "request", "prefer": "request"}.get(
                    mode, "require"
                ),
                tds_version="7.4",
                login_timeout=10,
                # Transactions are ours to begin, so that COMMIT can say how durable it is.
                autocommit=True,
            )

    @contextmanager
    def _verifying_certificates(self) -> Iterator[None]:
        """FreeTDS takes an authority only from a file that a variable of the process names."""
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

    def run(self, cursor: Any, sql: str, values: Sequence[Any]) -> None:
        """The driver quotes each value. Its own way to place them is quadratic, and trips on % in a name."""
        quoted = self.driver._mssql.quote_simple_value

        def written(index: int) -> str:
            value = _adapted(values[index])
            if isinstance(value, str) and _LINE_CONTINUATION.search(value):
                # T-SQL drops a backslash and a line break from a literal.
                return (
                    f"CAST({quoted(bytearray(value.encode('utf-16-le'))).decode()} AS "
                    "nvarchar(max))"
                )
            return str(quoted(value).decode())

        cursor.execute(fill_placeholders(sql, written))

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

    @contextmanager
    def changing_schema(self) -> Iterator[None]:
        with self.transaction(lock_seconds=30):
            if self.execute(_LOCK_SCHEMA)[0][0] < 0:
                raise LockWait("another node is creating tables")
            yield

    def table_names(self) -> list[str]:
        return [name for (name,) in self.execute(_TABLE_NAMES, [self.dialect.schema])]

    def describe(self, name: TableName) -> TableInfo | None:
        where = [self.dialect.table(name)]
        info = TableInfo(name, {})
        for column, *type_, nullable, default, generated in self.execute(_COLUMNS, where):
            info.columns[column] = ColumnInfo(
                _type(*type_), not nullable, bool(default or generated), bool(generated)
            )
        if not info.columns:
            return None
        self.add_keys(info, self.execute(_INDEXES, where), self.execute(_FOREIGN_KEYS, where))
        return info

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        found = []
        for cells, values in self.chunks(rows):
            found += self.execute(self.dialect.insert_returning(table, cells, columns), values)
        return list(self.as_converted(table, columns, found))


def _adapted(value: object) -> object:
    """The driver takes bytes that look like ASCII for text. ISO 8601 means the same in every language."""
    if isinstance(moment := naive_utc(value), datetime):
        return moment.isoformat(
            timespec="microseconds" if moment.microsecond % 1000 else "milliseconds"
        )
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bytes):
        return bytearray(value)
    return int(value) if isinstance(value, bool) else value


def _type(
    name: str | None,
    size: int,
    precision: int,
    scale: int,
    collation: str | None,
    code_page: int | None,
) -> ColumnType:
    sql = name = name or "sql_variant"
    if name in ("decimal", "numeric"):
        sql = f"{name}({precision},{scale})"
    elif name in ("time", "datetime2", "datetimeoffset"):
        sql = f"{name}({scale})"
    elif name.endswith(("char", "binary")):
        sql = f"{name}({'max' if size < 0 else size // 2 if name[0] == 'n' else size})"
    type_ = parse_type(_ALIKE.get(name) or sql.removesuffix("(max)"))
    if name == "tinyint":
        type_ = replace(type_, bounds=(0, 255))
    if type_.kind == "text":
        # A varchar puts ? for what its code page lacks.
        narrow = name[0] != "n" and code_page not in (None, 0, 65001)
        type_ = replace(type_, loose=True, codec=f"cp{code_page}" if narrow else None)
    return replace(type_, sql=sql, declared=f"{sql} COLLATE {collation}" if collation else sql)


ENGINE = MssqlEngine
