"""MySQL's SQL and type names."""

from typing import ClassVar

from applier.engines.dbapi import naive_utc
from applier.engines.interface.dialect import Cells, Dialect, Sql
from applier.schema.tables import Table, TableInfo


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
        # Only these collations keep all ids apart. MySQL and MariaDB each skip the other's comment.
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
