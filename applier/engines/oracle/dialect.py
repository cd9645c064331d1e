"""Oracle's SQL, names and type names."""

import re
from datetime import date, datetime, time
from typing import Any, ClassVar

from applier.engines.dbapi import naive_utc
from applier.engines.interface.dialect import Cells, Dialect, NameLimit
from applier.schema.tables import ColumnInfo, Names, Table, TableInfo
from applier.schema.types import ColumnType, RowLimit, parse_type

_PLAIN_NAME = re.compile(r"[a-z][a-z0-9_$#]*")


def stored_name(name: str) -> str:
    """The name as the catalog has it. A plain one is in capitals, as if written without quotes."""
    return name.upper() if _PLAIN_NAME.fullmatch(name) else name


def plain_name(stored: Any) -> Any:
    """The reverse of `stored_name`. What is not text stays as it is."""
    if isinstance(stored, str) and stored_name(stored.lower()) == stored:
        return stored.lower()
    return stored


class OracleDialect(Dialect):
    title = "Oracle"
    longest_name = NameLimit(128, "bytes")
    key_characters = 1500
    converts_values = False
    # A row may span blocks, so only the number of columns is limited.
    row_limit = RowLimit(1 << 30, 1)
    type_names: ClassVar = {
        "text": "VARCHAR2(4000 CHAR)",
        "short text": "VARCHAR2({} CHAR)",
        "json": "CLOB",
        "binary": "BLOB",
        "short binary": "RAW({})",
        "uuid": "VARCHAR2(36 CHAR)",
        "boolean": "NUMBER(1)",
        "int": "NUMBER(10)",
        "integer": "NUMBER(19)",
        "decimal": "NUMBER",
        "float": "BINARY_DOUBLE",
        "date": "DATE",
        "time": "VARCHAR2(15 CHAR)",
        "timestamp": "TIMESTAMP(6)",
        "timestamptz": "TIMESTAMP(6) WITH TIME ZONE",
    }

    def quote(self, name: str) -> str:
        return super().quote(stored_name(name))

    def same_name(self, column: str) -> str:
        return stored_name(column)

    def name_problem(self, name: str) -> str | None:
        if '"' in name:
            return f"Oracle takes no double quote in a name: {name}"
        return super().name_problem(name)

    def type_name(self, type_: ColumnType, key_length: int = 0) -> str:
        # A CLOB cannot be compared or grouped by, so text is one only where the mapping asks.
        is_sized = type_.length or type_.declared or key_length
        if type_.family == "text" and type_.sql and not is_sized:
            return "CLOB"
        return super().type_name(type_, key_length)

    def literal(self, value: object) -> str:
        value = adapted(value)
        if isinstance(value, datetime):
            return f"TIMESTAMP '{value}'"
        if isinstance(value, date):
            return f"DATE '{value}'"
        if isinstance(value, bytes):
            return f"HEXTORAW('{value.hex()}')"
        return super().literal(value)

    def among(self, table: Table, by: Names, keys: Cells) -> str:
        padded_keys = [
            [_padded(table, column, cell) for column, cell in zip(by, key, strict=True)]
            for key in keys
        ]
        return super().among(table, by, padded_keys)

    def selected(self, column: str, type_: ColumnType) -> str:
        if type_.declared == "JSON":
            # The driver would parse it, and give its numbers as floats.
            return f"JSON_SERIALIZE({self.quote(column)} RETURNING CLOB)"
        if type_.family == "timestamptz":
            # The driver drops an offset, and refuses a zone that has a name.
            return f"{self.quote(column)} AT TIME ZONE '+00:00'"
        return self.quote(column)

    def limited(self, select: str, limit: int) -> str:
        return f"{select} FETCH FIRST {limit} ROWS ONLY"

    def change_type(self, info: TableInfo, name: str, now: ColumnInfo) -> str:
        # Oracle keeps NOT NULL, and refuses to have it repeated.
        return super().change_type(info, name, ColumnInfo(now.type))

    def must_be_empty(self, now: ColumnType, new_type: str) -> bool:
        """Only a longer text and a wider number are changed with their values."""
        old, new = parse_type(now.sql), parse_type(new_type.replace(" CHAR)", ")"))
        if old.family != new.family:
            return True
        if new.family != "decimal" or new.precision is None:
            return False
        if old.precision is None:
            return True
        old_scale, new_scale = old.scale or 0, new.scale or 0
        return new_scale < old_scale or new.precision - new_scale < old.precision - old_scale

    def insert_rows(self, table: Table, rows: Cells) -> str:
        """One statement per row. Only printed SQL has several: the sender binds one to an array."""
        return ";\n".join(self.insert(table, self.values([row])) for row in rows)

    def upsert(self, table: Table, rows: Cells) -> str:
        return ";\n".join(
            self._merge(table, dict(zip(table.columns, row, strict=True))) for row in rows
        )

    def _merge(self, table: Table, cells: dict[str, str]) -> str:
        """Values are bound where they are used: a long one cannot be selected from dual."""
        keys = ", ".join(
            f"{_padded(table, name, cells[name])} AS {self.quote(name)}" for name in table.key
        )
        same = " AND ".join(f"t.{name} = s.{name}" for name in map(self.quote, table.key))
        updates = ", ".join(
            f"t.{self.quote(name)} = {cells[name]}" for name in table.updated_columns
        )
        lines = [
            f"MERGE INTO {self.table(table.name)} t",
            f"USING (SELECT {keys} FROM dual) s ON ({same})",
        ]
        if updates:
            lines.append(f"WHEN MATCHED THEN UPDATE SET {updates}")
        values = self.values([list(cells.values())])
        lines.append(f"WHEN NOT MATCHED THEN INSERT ({self.columns(table.columns)}) {values}")
        return "\n".join(lines)


def _padded(table: Table, column: str, cell: str) -> str:
    """A CHAR column equals a bound text only if that is padded too."""
    type_ = table.type(column)
    return f"RPAD({cell}, {type_.length})" if type_.padded else cell


def adapted(value: object) -> object:
    """A value in a form that Oracle has a type for."""
    if isinstance(value, time):
        return value.isoformat()
    if isinstance(value, bool):
        return int(value)
    return naive_utc(value)
