"""SQL Server's SQL and type names."""

from datetime import date, datetime, time
from typing import ClassVar

from applier.engines.dbapi import naive_utc
from applier.engines.interface.dialect import Cells, Dialect, NameLimit, Sql
from applier.schema.tables import ColumnInfo, Names, Table, TableInfo, TableName
from applier.schema.types import ColumnType, RowLimit

# These need a CAST: in VALUES, a column of only NULLs is an int, which does not convert to them.
_CAST_FAMILIES = ("date", "time", "timestamp", "timestamptz", "uuid", "other")


class MssqlDialect(Dialect):
    title = "SQL Server"
    default_schema = "dbo"
    longest_name = NameLimit(128, "characters")
    identity = "IDENTITY(1,1)"
    key_characters = 430
    row_limit = RowLimit(7400, 28)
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
        value = adapted(value)
        if isinstance(value, bytearray):
            return f"0x{value.hex()}"
        if isinstance(value, str) and not isinstance(value, Sql):
            return "N" + super().literal(value)
        return super().literal(value)

    def exact(self, expression: str, type_: ColumnType) -> str:
        # = ignores trailing spaces under every collation, so compare bytes. A char's are only padding.
        text = f"CAST({expression} AS nvarchar(max))"
        if type_.padded:
            text = f"RTRIM({text})"
        return f"CAST({text} AS varbinary(max))"

    def select(
        self, table: Table, columns: Names, where: str, *, lock: bool = False, limit: int = 0
    ) -> str:
        top = f"TOP ({limit}) " if limit else ""
        hint = " WITH (UPDLOCK, ROWLOCK)" if lock else ""
        return (
            f"SELECT {top}{self.columns(columns)} FROM {self.table(table.name)}{hint} WHERE {where}"
        )

    def grant_create(self, schema: str, user: str) -> str:
        on_schema = f"GRANT ALTER, REFERENCES ON SCHEMA::{self.quote(schema)} TO {user}"
        return f"GRANT CREATE TABLE TO {user}; {on_schema}"

    def rename_table(self, old: TableName, new: TableName) -> str:
        return f"EXEC sp_rename {self.literal(self.table(old))}, {self.literal(new.name)}"

    def rename_column(self, table: TableName, old: str, new: str) -> str:
        column = f"{self.table(table)}.{self.quote(old)}"
        return f"EXEC sp_rename {self.literal(column)}, {self.literal(new)}, 'COLUMN'"

    def change_type(self, info: TableInfo, name: str, now: ColumnInfo) -> str:
        return f"ALTER TABLE {self.table(info.name)} ALTER COLUMN {self._retyped(info, name, now)}"

    def insert_rows(self, table: Table, rows: Cells) -> str:
        return super().insert_rows(table, self._typed(table, rows))

    def upsert(self, table: Table, rows: Cells) -> str:
        same = " AND ".join(f"t.{name} = s.{name}" for name in map(self.quote, table.key))
        updates = ", ".join(f"{name} = s.{name}" for name in map(self.quote, table.updated_columns))
        source = self.values(self._typed(table, rows))
        lines = [
            # Without HOLDLOCK, two merges can both find a key missing.
            f"MERGE {self.table(table.name)} WITH (HOLDLOCK) AS t",
            f"USING ({source}) AS s ({self.columns(table.columns)})",
            f"ON {same}",
        ]
        if updates:
            lines.append(f"WHEN MATCHED THEN UPDATE SET {updates}")
        lines.append(f"{self._when_missing(table)};")
        return "\n".join(lines)

    def insert_returning(self, table: Table, rows: Cells, columns: Names) -> str:
        """Uses MERGE, which alone can output a row's number. With a trigger, OUTPUT needs INTO."""
        numbered = [[str(n), *row] for n, row in enumerate(self._typed(table, rows))]
        declared = ", ".join(f"{self.quote(c)} {self.type_name(table.type(c))}" for c in columns)
        return (
            f"DECLARE @made TABLE (rowcast_row int, {declared});\n"
            f"MERGE {self.table(table.name)} AS t\n"
            f"USING ({self.values(numbered)}) AS s (rowcast_row, {self.columns(table.columns)})\n"
            "ON 1 = 0\n"
            f"{self._when_missing(table)}\n"
            f"OUTPUT s.rowcast_row, {self.columns(columns, 'inserted.')} INTO @made;\n"
            f"SELECT {self.columns(columns)} FROM @made ORDER BY rowcast_row"
        )

    def _when_missing(self, table: Table) -> str:
        return (
            f"WHEN NOT MATCHED THEN INSERT ({self.columns(table.columns)}) VALUES "
            f"({self.columns(table.columns, 's.')})"
        )

    def _typed(self, table: Table, rows: Cells) -> Cells:
        """The rows, with a CAST around each cell that needs one."""
        typed = [list(row) for row in rows]
        for position, name in enumerate(table.columns):
            type_ = table.type(name)
            if type_.family in _CAST_FAMILIES:
                type_name = self.type_name(type_)
                for row in typed:
                    row[position] = f"CAST({row[position]} AS {type_name})"
        return typed


def adapted(value: object) -> object:
    """A value in a form that the driver and the server cannot misread.

    The driver takes `bytes` that look like ASCII for text. Dates go as ISO 8601, which no
    language setting changes.
    """
    value = naive_utc(value)
    if isinstance(value, datetime):
        if value.microsecond % 1000:
            return value.isoformat(timespec="microseconds")
        return value.isoformat(timespec="milliseconds")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bytes):
        return bytearray(value)
    if isinstance(value, bool):
        return int(value)
    return value
