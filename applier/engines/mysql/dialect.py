"""MySQL's SQL and type names."""

from typing import ClassVar

from applier.engines.dbapi import naive_utc
from applier.engines.interface.dialect import Cells, Dialect, NameLimit, Sql
from applier.schema.tables import ForeignKey, Table, TableInfo, TableName
from applier.schema.types import ColumnType


class MysqlDialect(Dialect):
    title = "MySQL"
    longest_name = NameLimit(64, "characters")
    identity = "NOT NULL AUTO_INCREMENT"
    key_characters = 750
    # Only these keep all ids apart. MySQL and MariaDB each skip the other's comment.
    collation = "/*M! COLLATE=utf8mb4_nopad_bin */ /*!80017 COLLATE=utf8mb4_0900_bin */"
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
        if isinstance(value, Sql):
            return value
        return super().literal(naive_utc(value)).replace("\\", "\\\\")

    def exact(self, expression: str, type_: ColumnType) -> str:
        return f"CAST(CONVERT({expression} USING utf8mb4) AS BINARY)"

    def selected(self, column: str, type_: ColumnType) -> str:
        if type_.family == "integer" and type_.sql.startswith("bit"):
            return f"CAST({self.quote(column)} AS UNSIGNED)"
        return self.quote(column)

    def storage(self, info: TableInfo) -> str:
        return f" ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 {self.collation}"

    def rename_table(self, old: TableName, new: TableName) -> str:
        # Without its schema, the new name would move it to the connection's database.
        return f"RENAME TABLE {self.table(old)} TO {self.table(new)}"

    def drop_foreign_key(self, table: TableName, key: ForeignKey) -> str:
        return f"ALTER TABLE {self.table(table)} DROP FOREIGN KEY {self.quote(key.name)}"

    def grant_create(self, schema: str, user: str) -> str:
        return f"GRANT CREATE, ALTER, INDEX, REFERENCES ON {self.quote(schema)}.* TO {user}"

    def upsert(self, table: Table, rows: Cells) -> str:
        # VALUES() is deprecated in MySQL, but MariaDB lacks the row alias that replaces it.
        updates = [f"{name} = VALUES({name})" for name in map(self.quote, table.updated_columns)]
        if not updates:
            # There is no DO NOTHING, so a column is set to itself.
            column = self.quote(table.key[0])
            updates = [f"{column} = {column}"]
        return f"{self.insert_rows(table, rows)}\nON DUPLICATE KEY UPDATE {', '.join(updates)}"
