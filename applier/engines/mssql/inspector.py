"""Reads SQL Server's catalog."""

from dataclasses import replace
from typing import NamedTuple

from applier.engines.interface.dialect import placeholder
from applier.engines.interface.inspector import (
    ForeignKeyColumn,
    IndexColumn,
    Inspector,
    ReferringColumn,
)
from applier.schema.tables import ColumnInfo, TableInfo, TableName
from applier.schema.types import ColumnType, parse_type

_OBJECT = f"OBJECT_ID({placeholder(0)})"
_COLUMNS = f"""
    SELECT name, TYPE_NAME(system_type_id), max_length, precision, scale, collation_name,
           CAST(COLLATIONPROPERTY(collation_name, 'CodePage') AS int),
           is_nullable, default_object_id,
           CASE WHEN is_identity | is_computed = 1
                  OR COLUMNPROPERTY(object_id, name, 'GeneratedAlwaysType') > 0 THEN 1 ELSE 0 END
    FROM sys.columns WHERE object_id = {_OBJECT} ORDER BY column_id"""
_INDEXES = f"""
    SELECT i.index_id, i.is_primary_key, i.is_unique, COL_NAME(i.object_id, c.column_id)
    FROM sys.indexes AS i
    JOIN sys.index_columns AS c ON c.object_id = i.object_id AND c.index_id = i.index_id
    WHERE i.object_id = {_OBJECT} AND c.key_ordinal > 0 AND i.has_filter = 0 AND i.is_disabled = 0
    ORDER BY i.index_id, c.key_ordinal"""
_FOREIGN_KEYS = f"""
    SELECT OBJECT_NAME(constraint_object_id), OBJECT_SCHEMA_NAME(referenced_object_id),
           OBJECT_NAME(referenced_object_id), COL_NAME(parent_object_id, parent_column_id),
           COL_NAME(referenced_object_id, referenced_column_id)
    FROM sys.foreign_key_columns WHERE parent_object_id = {_OBJECT}
    ORDER BY constraint_object_id, constraint_column_id"""
_REFERRING_COLUMNS = f"""
    SELECT k.name, OBJECT_SCHEMA_NAME(k.parent_object_id), OBJECT_NAME(k.parent_object_id),
           COL_NAME(c.parent_object_id, c.parent_column_id),
           COL_NAME(c.referenced_object_id, c.referenced_column_id), k.delete_referential_action_desc
    FROM sys.foreign_keys AS k
    JOIN sys.foreign_key_columns AS c ON c.constraint_object_id = k.object_id
    WHERE k.referenced_object_id = {_OBJECT} AND k.is_disabled = 0
    ORDER BY k.object_id, c.constraint_column_id"""
_VIEWS = f"""
    SELECT DISTINCT v.name FROM sys.views AS v
    JOIN sys.sql_expression_dependencies AS d ON d.referencing_id = v.object_id
    WHERE d.referenced_id = {_OBJECT} ORDER BY v.name"""
_NAMES = f"SELECT name FROM sys.objects WHERE schema_id = SCHEMA_ID({placeholder(0)})"
_TABLE_NAMES = f"SELECT name FROM sys.tables WHERE schema_id = SCHEMA_ID({placeholder(0)})"

# Types that behave as another does.
_ALIKE = {
    "bit": "boolean",
    "money": "decimal(19,4)",
    "smallmoney": "decimal(10,4)",
    "image": "varbinary",
    "ntext": "text",
    "smalldatetime": "datetime(0)",
    "timestamp": "varbinary",
    "tinyint": "smallint",
    # It counts in 1/300 s, of which hundredths are a whole number.
    "datetime": "datetime(2)",
}
_UTF_8_CODE_PAGE = 65001


class _MssqlColumn(NamedTuple):
    """A row of `_COLUMNS`."""

    name: str
    type_name: str | None
    # -1 for (max).
    most_bytes: int
    precision: int
    scale: int
    collation: str | None
    code_page: int | None
    is_nullable: bool
    # 0 if it has no default.
    default_id: int
    is_generated: int


class MssqlInspector(Inspector):
    def describe(self, name: TableName) -> TableInfo | None:
        where = [self.dialect.table(name)]
        columns = self.driver.fetch_all(_MssqlColumn, _COLUMNS, where)
        if not columns:
            return None
        info = TableInfo(name, {column.name: _column_info(column) for column in columns})
        self.add_indexes(info, self.driver.fetch_all(IndexColumn, _INDEXES, where))
        self.add_foreign_keys(info, self.driver.fetch_all(ForeignKeyColumn, _FOREIGN_KEYS, where))
        return info

    def referring_columns(self, name: TableName) -> list[ReferringColumn]:
        where = [self.dialect.table(name)]
        return self.driver.fetch_all(ReferringColumn, _REFERRING_COLUMNS, where)

    def table_identity(self, name: TableName) -> str | None:
        object_id = self.driver.value(f"SELECT {_OBJECT}", [self.dialect.table(name)])
        return None if object_id is None else str(object_id)

    def views_by_name(self, name: TableName) -> list[str]:
        return self.driver.column(_VIEWS, [self.dialect.table(name)])

    def names_in_use(self, schema: str | None) -> list[str]:
        return self.driver.column(_NAMES, [schema or self.dialect.schema])

    def table_names(self) -> list[str]:
        return self.driver.column(_TABLE_NAMES, [self.dialect.schema])


def _column_info(column: _MssqlColumn) -> ColumnInfo:
    # The catalog calls a rowversion by its old name.
    is_generated = bool(column.is_generated) or column.type_name == "timestamp"
    return ColumnInfo(
        _type(column),
        not_null=not column.is_nullable,
        has_default=bool(column.default_id) or is_generated,
        read_only=is_generated,
    )


def _type(column: _MssqlColumn) -> ColumnType:
    name = column.type_name or "sql_variant"
    sql = _with_size(name, column)
    type_ = parse_type(_ALIKE.get(name) or sql.removesuffix("(max)"))
    type_ = replace(
        type_, unsupported=type_.family == "other", whole_minutes=name == "smalldatetime"
    )
    if name == "binary":
        type_ = ColumnType("binary", length=column.most_bytes, padded=True)
    if name == "tinyint":
        type_ = replace(type_, bounds=(0, 255))
    if type_.family == "text":
        type_ = replace(type_, loose=True, codec=_codec(name, column.code_page))
    declared = f"{sql} COLLATE {column.collation}" if column.collation else sql
    return replace(type_, sql=sql, declared=declared)


def _with_size(name: str, column: _MssqlColumn) -> str:
    """The type as it would be declared."""
    if name in ("decimal", "numeric"):
        return f"{name}({column.precision},{column.scale})"
    if name in ("time", "datetime2", "datetimeoffset"):
        return f"{name}({column.scale})"
    if not name.endswith(("char", "binary")):
        return name
    if column.most_bytes < 0:
        return f"{name}(max)"
    if name.startswith("n"):
        # nchar and nvarchar take two bytes for a character.
        return f"{name}({column.most_bytes // 2})"
    return f"{name}({column.most_bytes})"


def _codec(type_name: str, code_page: int | None) -> str | None:
    """None if the type holds all of Unicode. A varchar puts ? for what its code page lacks."""
    if type_name.startswith("n") or code_page in (None, 0, _UTF_8_CODE_PAGE):
        return None
    return f"cp{code_page}"
