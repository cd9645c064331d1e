"""Reads Postgres's catalog."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from applier.engines.interface.inspector import Inspector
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


class PostgresInspector(Inspector):
    def describe(self, name: TableName) -> TableInfo | None:
        found = self.driver.execute(
            QUERIES["table"], [name.schema or self.dialect.schema, name.name]
        )
        if not found:
            return None
        oid, is_view, plain, has_hooks, forbidden, comment = found[0]
        columns = {
            row[0]: _column(*row[1:]) for row in self.driver.execute(QUERIES["columns"], [oid])
        }
        if any(column.type.sql == "money" for column in columns.values()):
            columns = self._with_usable_money(columns)
        info = TableInfo(
            name,
            columns,
            allows_bulk_load=plain,
            is_view=is_view,
            has_hooks=has_hooks,
            without_policy=tuple(forbidden),
            comment=comment,
        )
        for primary, unique, key in self.driver.execute(QUERIES["indexes"], [oid]):
            info.add_index(tuple(key), primary=primary, unique=unique)
        for key, schema, parent, references, label in self.driver.execute(
            QUERIES["foreign_keys"], [oid]
        ):
            parent_name = TableName(None if schema == self.dialect.schema else schema, parent)
            info.foreign_keys.append(ForeignKey(tuple(key), parent_name, tuple(references), label))
        return info

    def _with_usable_money(self, columns: dict[str, ColumnInfo]) -> dict[str, ColumnInfo]:
        """How `money` reads its input depends on the locale. Some take the point for a separator."""
        ((reads_a_point,),) = self.driver.execute(QUERIES["money_has_cents"])
        return {
            name: replace(c, type=replace(c.type, unsupported=not reads_a_point))
            if c.type.sql == "money"
            else c
            for name, c in columns.items()
        }

    def column_marks(self, names: Sequence[TableName]) -> dict[TableName, object]:
        quoted = [self.dialect.table(name) for name in names]
        found = self.driver.execute(_marks_query(len(names)), quoted) if names else [()]
        return dict(zip(names, found[0], strict=True))

    def schemas_with(self, table: str) -> list[str]:
        return [schema for (schema,) in self.driver.execute(QUERIES["schemas_with"], [table])]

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
    type_ = ColumnType("enum", sql, labels=tuple(labels)) if labels else _type(sql)
    type_ = replace(type_, domain=domain.removesuffix("[]"))
    if loose:
        type_ = replace(type_, family="text", loose=True)
    return ColumnInfo(_array(type_) if is_array else type_, *constraints)


@lru_cache(maxsize=1024)
def _type(sql: str) -> ColumnType:
    if alike := _ALIKE.get(sql):
        return replace(alike, sql=sql)
    return replace(parse_type(sql), unsupported=bool(_UNSUPPORTED.fullmatch(sql)))


def _array(element: ColumnType) -> ColumnType:
    # `box` has a delimiter of its own in an array.
    unsupported = element.unsupported or element.sql in ("money", "box")
    return ColumnType("array", f"{element.sql}[]", element=element, unsupported=unsupported)
