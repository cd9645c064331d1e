"""Reads Oracle's catalog."""

from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

from applier.engines.interface.dialect import placeholder
from applier.engines.interface.driver import Record
from applier.engines.interface.inspector import (
    ForeignKeyColumn,
    IndexColumn,
    Inspector,
    ReferringColumn,
)
from applier.engines.oracle.dialect import plain_name, stored_name
from applier.engines.oracle.driver import OracleDriver
from applier.schema.tables import ColumnInfo, TableInfo, TableName
from applier.schema.types import ColumnType, parse_type

_OWNER = f"NVL({placeholder(0)}, USER)"
_COLUMNS = f"""
    SELECT column_name, data_type, char_length, data_length, data_precision, data_scale, nullable,
           default_length, identity_column, virtual_column
    FROM all_tab_cols WHERE owner = {_OWNER} AND table_name = {placeholder(1)} AND hidden_column = 'NO'
    ORDER BY column_id"""
_INDEXES = f"""
    SELECT i.index_name, CASE WHEN k.constraint_name IS NULL THEN 0 ELSE 1 END,
           CASE i.uniqueness WHEN 'UNIQUE' THEN 1 ELSE 0 END, c.column_name
    FROM all_indexes i
    JOIN all_ind_columns c ON c.index_owner = i.owner AND c.index_name = i.index_name
    LEFT JOIN all_constraints k
      ON k.owner = i.table_owner AND k.index_name = i.index_name AND k.constraint_type = 'P'
    WHERE i.table_owner = {_OWNER} AND i.table_name = {placeholder(1)}
    ORDER BY i.index_name, c.column_position"""
_FOREIGN_KEYS = f"""
    SELECT k.constraint_name, NULLIF(p.owner, USER), p.table_name, c.column_name, p.column_name
    FROM all_constraints k
    JOIN all_cons_columns c ON c.owner = k.owner AND c.constraint_name = k.constraint_name
    JOIN all_cons_columns p
      ON p.owner = k.r_owner AND p.constraint_name = k.r_constraint_name AND p.position = c.position
    WHERE k.owner = {_OWNER} AND k.table_name = {placeholder(1)} AND k.constraint_type = 'R'
    ORDER BY k.constraint_name, c.position"""
_REFERRING_COLUMNS = f"""
    SELECT k.constraint_name, NULLIF(k.owner, USER), k.table_name, c.column_name, p.column_name,
           k.delete_rule
    FROM all_constraints k
    JOIN all_cons_columns c ON c.owner = k.owner AND c.constraint_name = k.constraint_name
    JOIN all_cons_columns p
      ON p.owner = k.r_owner AND p.constraint_name = k.r_constraint_name AND p.position = c.position
    WHERE p.owner = {_OWNER} AND p.table_name = {placeholder(1)} AND k.constraint_type = 'R'
    ORDER BY k.constraint_name, c.position"""
_OBJECT_ID = f"""
    SELECT object_id FROM all_objects
    WHERE owner = {_OWNER} AND object_name = {placeholder(1)} AND object_type = 'TABLE'"""
_VIEWS = f"""
    SELECT name FROM all_dependencies
    WHERE referenced_owner = {_OWNER} AND referenced_name = {placeholder(1)} AND type = 'VIEW'
    ORDER BY name"""
_TABLE_NAMES = f"SELECT table_name FROM all_tables WHERE owner = {_OWNER}"

# Types that behave as another does.
_ALIKE = {
    "DATE": "timestamp(0)",
    "BINARY_DOUBLE": "double",
    "BINARY_FLOAT": "real",
    "RAW": "blob",
    "NCLOB": "clob",
}
_DIGITS_PER_BIT = 0.30103


class _OracleColumn(NamedTuple):
    """A row of `_COLUMNS`. Its plain words are in lower case, as `_catalog` gives them."""

    name: str
    type_name: str
    most_characters: int
    most_bytes: int
    precision: int | None
    scale: int | None
    # "y" or "n".
    nullable: str
    default_length: int | None
    # These two are "yes" or "no".
    identity: str
    virtual: str


class _OracleTable(NamedTuple):
    name: str


class _OracleObject(NamedTuple):
    object_id: int


class OracleInspector(Inspector):
    driver: OracleDriver

    def describe(self, name: TableName) -> TableInfo | None:
        where = self._owner_and_table(name)
        columns = self._catalog(_OracleColumn, _COLUMNS, where)
        if not columns:
            return None
        info = TableInfo(name, {column.name: self._column_info(column) for column in columns})
        self.add_indexes(info, self._catalog(IndexColumn, _INDEXES, where))
        self.add_foreign_keys(info, self._catalog(ForeignKeyColumn, _FOREIGN_KEYS, where))
        return info

    def table_names(self) -> list[str]:
        tables = self._catalog(_OracleTable, _TABLE_NAMES, [self.dialect.schema])
        return [table.name for table in tables]

    def referring_columns(self, name: TableName) -> list[ReferringColumn]:
        return self._catalog(ReferringColumn, _REFERRING_COLUMNS, self._owner_and_table(name))

    def table_identity(self, name: TableName) -> str | None:
        found = self._catalog(_OracleObject, _OBJECT_ID, self._owner_and_table(name))
        return str(found[0].object_id) if found else None

    def views_by_name(self, name: TableName) -> list[str]:
        views = self._catalog(_OracleTable, _VIEWS, self._owner_and_table(name))
        return [view.name for view in views]

    def _owner_and_table(self, name: TableName) -> list[str | None]:
        return [name.schema or self.dialect.schema, name.name]

    def _column_info(self, column: _OracleColumn) -> ColumnInfo:
        type_ = _type(column)
        # The database puts ¿ for what its character set lacks. The N types have one of their own.
        if type_.family == "text" and not type_.sql.startswith("N"):
            type_ = replace(type_, codec=self.driver.codec)
        is_virtual = column.virtual == "yes"
        return ColumnInfo(
            type_,
            not_null=column.nullable == "n",
            has_default=bool(column.default_length) or column.identity == "yes" or is_virtual,
            read_only=is_virtual,
        )

    def _catalog(self, record: type[Record], sql: str, names: list[str | None]) -> list[Record]:
        """Like `Driver.fetch_all`, with names going in and coming out as mappings spell them."""
        stored_names = [stored_name(name) if name else name for name in names]
        return [record(*map(_plain_value, row)) for row in self.driver.execute(sql, stored_names)]


def _plain_value(value: object) -> object:
    if isinstance(value, Decimal):
        return int(value)
    return plain_name(value)


def _type(column: _OracleColumn) -> ColumnType:
    name = column.type_name.upper()
    if name == "NUMBER" and column.scale is not None:
        sql = f"NUMBER({column.precision or 38},{column.scale})"
    elif "CHAR" in name:
        sql = f"{name}({column.most_characters})"
    else:
        sql = name

    if name == "RAW":
        declared = f"RAW({column.most_bytes})"
    elif name == "VARCHAR2":
        declared = f"VARCHAR2({column.most_characters} CHAR)"
    else:
        declared = sql

    type_ = _base_type(name, sql, column)
    return replace(
        type_, sql=sql, declared=declared, empty_is_null=True, unsupported=type_.family == "other"
    )


def _base_type(name: str, sql: str, column: _OracleColumn) -> ColumnType:
    if name == "NUMBER" and column.scale == 0:
        largest = 10 ** (column.precision or 38) - 1
        return ColumnType("integer", bounds=(-largest, largest), flag=column.precision == 1)
    if name == "NUMBER" and column.scale is None:
        return ColumnType("decimal", precision=38)
    if name == "FLOAT" and column.scale is None:
        # A FLOAT's precision is in bits.
        digits = int((column.precision or 126) * _DIGITS_PER_BIT) + 1
        return ColumnType("decimal", precision=min(digits, 38))
    return parse_type(_ALIKE.get(name) or sql.replace(" LOCAL", ""))
