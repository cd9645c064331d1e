"""Postgres's SQL and type names."""

import re
from typing import ClassVar

from applier.engines.interface.dialect import Cells, Dialect, NameLimit
from applier.schema.tables import ColumnInfo, Table, TableInfo
from applier.schema.types import ColumnType, RowLimit, without_size

_READ_AS_TEXT = ("json", "enum", "other")
_OTHER_ENGINES_TYPE = re.compile(
    r"(?i)nvarchar2?|varchar2|string|longtext|[bc]lob|varbinary|number|double|datetime\w*|uniqueid\w*"
)


class PostgresDialect(Dialect):
    title = "Postgres"
    default_schema = "public"
    longest_name = NameLimit(63, "bytes")
    row_limit = RowLimit(8000, 28)
    type_names: ClassVar = {
        "text": "text",
        "boolean": "boolean",
        "date": "date",
        "timestamp": "timestamp",
        "timestamptz": "timestamptz",
        "time": "time",
        "uuid": "uuid",
        "short text": "varchar({})",
        "binary": "bytea",
        "short binary": "bytea",
        "int": "integer",
        "integer": "bigint",
        "decimal": "numeric",
        "float": "double precision",
        "json": "jsonb",
    }

    def type_name(self, type_: ColumnType, key_length: int = 0) -> str:
        if type_.sql and not _OTHER_ENGINES_TYPE.fullmatch(without_size(type_.sql).strip()):
            return type_.sql
        return super().type_name(type_)

    def literal(self, value: object) -> str:
        if isinstance(value, bytes):
            return f"'\\x{value.hex()}'"
        return super().literal(value)

    def exact(self, expression: str, type_: ColumnType) -> str:
        return f'{expression}::text COLLATE "C"'

    def selected(self, column: str, type_: ColumnType) -> str:
        if type_.sql == "money":
            return f"{self.quote(column)}::numeric"
        if type_.family == "array":
            return f"to_jsonb({self.quote(column)})::text"
        if type_.family in _READ_AS_TEXT or type_.loose:
            return f"{self.quote(column)}::text"
        return self.quote(column)

    def grant_create(self, schema: str, user: str) -> str:
        return f"GRANT CREATE ON SCHEMA {self.quote(schema)} TO {user}"

    def storage(self, info: TableInfo) -> str:
        return " WITH (fillfactor = 50)" if info.updated_often else ""

    def change_type(self, info: TableInfo, name: str, now: ColumnInfo) -> str:
        column = self.quote(name)
        new_type = self.column_type(info, name)
        value = _recast(column, now.type.family, info.columns[name].type.family, new_type)
        return f"ALTER TABLE {self.table(info.name)} ALTER {column} TYPE {new_type} USING {value}"

    def upsert(self, table: Table, rows: Cells) -> str:
        return self.insert_rows(table, rows) + self.on_conflict(table)

    def on_conflict(self, table: Table) -> str:
        updates = ", ".join(
            f"{name} = excluded.{name}" for name in map(self.quote, table.updated_columns)
        )
        action = f"UPDATE SET {updates}" if updates else "NOTHING"
        return f"\nON CONFLICT ({self.columns(table.key)}) DO {action}"


def _recast(column: str, old_family: str, new_family: str, new_type: str) -> str:
    """An expression for the column's value in its new type."""
    if new_family == "json":
        return f"to_jsonb({column})"
    if new_family == "integer" and old_family in ("decimal", "float"):
        return column
    text = f"({column}::jsonb #>> '{{}}')" if old_family == "json" else f"{column}::text"
    if new_family == "text":
        # A cast to a text type with a length would cut values, where assigning refuses them.
        return text
    return f"{text}::{new_type}"
