"""Reads Postgres's catalog."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from applier.engines.interface.inspector import Inspector, ReferringColumn
from applier.engines.postgres.driver import QUERIES
from applier.schema.tables import ColumnInfo, ForeignKey, TableInfo, TableName
from applier.schema.types import ColumnType, parse_type

# Types that would cut or round a value in silence, with the limits that prevent it.
_ALIKE = {
    "name": ColumnType("text", byte_length=63),
    '"char"': ColumnType("text", byte_length=1),
    "money": ColumnType("decimal", precision=19, scale=2),
}
# The server's own bookkeeping, and the types that round to a unit which we do not work out.
_UNSUPPORTED = re.compile(
    r"pg_(?!lsn|snapshot)\w+|reg[a-z]+|aclitem|gtsvector|oid|xid8?|cid|(int2|oid)vector"
    r"|interval(?!$|\(6\)$).*|time\([0-5]\) with time zone"
)


class _PostgresTable(NamedTuple):
    oid: int
    is_view: bool
    allows_bulk_load: bool
    has_hooks: bool
    without_policy: list[str]
    comment: str


class _PostgresColumn(NamedTuple):
    name: str
    # The type that is left once domains and arrays are taken off.
    base_type: str
    is_array: bool
    domain: str
    # Those of an enum.
    labels: list[str]
    is_loose: bool
    not_null: bool
    has_default: bool
    read_only: bool


class _PostgresIndex(NamedTuple):
    is_primary: bool
    is_unique: bool
    columns: list[str]


class _PostgresForeignKey(NamedTuple):
    columns: list[str]
    parent_schema: str
    parent_table: str
    parent_columns: list[str]
    name: str


class PostgresInspector(Inspector):
    def describe(self, name: TableName) -> TableInfo | None:
        schema = name.schema or self.dialect.schema
        found = self.driver.fetch_all(_PostgresTable, QUERIES["table"], [schema, name.name])
        if not found:
            return None
        (table,) = found
        info = TableInfo(
            name,
            self._columns(table.oid),
            allows_bulk_load=table.allows_bulk_load,
            is_view=table.is_view,
            has_hooks=table.has_hooks,
            without_policy=tuple(table.without_policy),
            comment=table.comment,
        )
        for index in self.driver.fetch_all(_PostgresIndex, QUERIES["indexes"], [table.oid]):
            info.add_index(tuple(index.columns), primary=index.is_primary, unique=index.is_unique)
        for key in self.driver.fetch_all(_PostgresForeignKey, QUERIES["foreign_keys"], [table.oid]):
            parent = self.dialect.table_name(key.parent_schema, key.parent_table)
            info.foreign_keys.append(
                ForeignKey(tuple(key.columns), parent, tuple(key.parent_columns), key.name)
            )
        return info

    def _columns(self, oid: int) -> dict[str, ColumnInfo]:
        listed = self.driver.fetch_all(_PostgresColumn, QUERIES["columns"], [oid])
        columns = {column.name: _column_info(column) for column in listed}
        money = {name: column for name, column in columns.items() if column.type.sql == "money"}
        if money:
            # How it reads its input depends on the locale. Some take the point for a separator.
            has_cents = self.driver.value(QUERIES["money_has_cents"])
            for name, column in money.items():
                type_ = replace(column.type, unsupported=not has_cents)
                columns[name] = replace(column, type=type_)
        return columns

    def column_signatures(self, names: Sequence[TableName]) -> dict[TableName, object]:
        if not names:
            return {}
        quoted = [self.dialect.table(name) for name in names]
        (signatures,) = self.driver.execute(_signatures_query(len(names)), quoted)
        return dict(zip(names, signatures, strict=True))

    def column_names(self, name: TableName) -> list[str] | None:
        schema = name.schema or self.dialect.schema
        return self.driver.column(QUERIES["column_names"], [schema, name.name]) or None

    def referring_columns(self, name: TableName) -> list[ReferringColumn]:
        table = self.dialect.table(name)
        return self.driver.fetch_all(ReferringColumn, QUERIES["referring_columns"], [table])

    def views_fixing_type(self, table: TableName, column: str) -> list[str]:
        return self.driver.column(QUERIES["views_of_column"], [self.dialect.table(table), column])

    def table_identity(self, name: TableName) -> str | None:
        found = self.driver.column(QUERIES["table_identity"], [self.dialect.table(name)])
        return found[0] if found else None

    def schemas_with(self, table: str) -> list[str]:
        return self.driver.column(QUERIES["schemas_with"], [table])

    def names_in_use(self, schema: str | None) -> list[str]:
        return self.driver.column(QUERIES["names_in_use"], [schema or self.dialect.schema])

    def table_names(self) -> list[str]:
        return self.driver.column(QUERIES["table_names"], [self.dialect.schema])


@lru_cache(maxsize=256)
def _signatures_query(tables: int) -> str:
    """A query whose one row has a signature for each table that its parameters name."""
    queries = [QUERIES["column_signature"].replace("$1", f"${n + 1}") for n in range(tables)]
    return "SELECT " + ", ".join(f"({query})" for query in queries)


def _column_info(column: _PostgresColumn) -> ColumnInfo:
    if column.labels:
        type_ = ColumnType("enum", column.base_type, labels=tuple(column.labels))
    else:
        type_ = _type(column.base_type)
    type_ = replace(type_, domain=column.domain.removesuffix("[]"))
    if column.is_loose:
        type_ = replace(type_, family="text", loose=True)
    if column.is_array:
        type_ = _array(type_)
    return ColumnInfo(type_, column.not_null, column.has_default, column.read_only)


@lru_cache(maxsize=1024)
def _type(sql: str) -> ColumnType:
    if sql in _ALIKE:
        return replace(_ALIKE[sql], sql=sql)
    return replace(parse_type(sql), unsupported=bool(_UNSUPPORTED.fullmatch(sql)))


def _array(element: ColumnType) -> ColumnType:
    # `box` has a delimiter of its own in an array.
    unsupported = element.unsupported or element.sql in ("money", "box")
    return ColumnType("array", f"{element.sql}[]", element=element, unsupported=unsupported)
