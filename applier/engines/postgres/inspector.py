"""Reads Postgres's catalog."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from applier.engines.interface.inspector import Inspector
from applier.engines.postgres.driver import QUERIES
from applier.schema.tables import ColumnInfo, ForeignKey, TableInfo, TableName
from applier.schema.types import ColumnType, parse_type


class PostgresInspector(Inspector):
    def describe(self, name: TableName) -> TableInfo | None:
        found = self.driver.execute(
            QUERIES["table"], [name.schema or self.dialect.schema, name.name]
        )
        if not found:
            return None
        oid, plain = found[0]
        columns = {
            row[0]: _column(*row[1:]) for row in self.driver.execute(QUERIES["columns"], [oid])
        }
        info = TableInfo(name, columns, allows_bulk_load=plain)
        for primary, unique, key in self.driver.execute(QUERIES["indexes"], [oid]):
            info.add_index(tuple(key), primary=primary, unique=unique)
        for key, schema, parent, references, label in self.driver.execute(
            QUERIES["foreign_keys"], [oid]
        ):
            parent_name = TableName(None if schema == self.dialect.schema else schema, parent)
            info.foreign_keys.append(ForeignKey(tuple(key), parent_name, tuple(references), label))
        return info

    def column_marks(self, names: Sequence[TableName]) -> dict[TableName, object]:
        quoted = [self.dialect.table(name) for name in names]
        found = self.driver.execute(_marks_query(len(names)), quoted) if names else [()]
        return dict(zip(names, found[0], strict=True))

    def names_in_use(self, schema: str | None) -> list[str]:
        rows = self.driver.execute(QUERIES["names_in_use"], [schema or self.dialect.schema])
        return [name for (name,) in rows]

    def table_names(self) -> list[str]:
        return [
            name for (name,) in self.driver.execute(QUERIES["table_names"], [self.dialect.schema])
        ]


@lru_cache(maxsize=256)
def _marks_query(tables: int) -> str:
    each = (QUERIES["column_mark"].replace("$1", f"${n + 1}") for n in range(tables))
    return f"SELECT {', '.join(f'({query})' for query in each)}"


def _column(
    sql: str, is_array: bool, domain: str, labels: list[str], loose: bool, *constraints: bool
) -> ColumnInfo:
    type_ = ColumnType("enum", sql, labels=tuple(labels)) if labels else parse_type(sql)
    type_ = replace(type_, domain=domain.removesuffix("[]"))
    if loose:
        type_ = replace(type_, kind="text", loose=True)
    return ColumnInfo(
        ColumnType("array", f"{sql}[]", element=type_) if is_array else type_, *constraints
    )
