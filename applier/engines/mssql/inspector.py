"""Reads SQL Server's catalog."""

from dataclasses import replace

from applier.engines.interface.inspector import Inspector
from applier.engines.placeholders import placeholder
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
    SELECT constraint_object_id, OBJECT_SCHEMA_NAME(referenced_object_id),
           OBJECT_NAME(referenced_object_id), COL_NAME(parent_object_id, parent_column_id),
           COL_NAME(referenced_object_id, referenced_column_id)
    FROM sys.foreign_key_columns WHERE parent_object_id = {_OBJECT}
    ORDER BY constraint_object_id, constraint_column_id"""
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
}
# datetime counts in 1/300 s, of which hundredths are a whole number.
_ALIKE |= {"datetime": "datetime(2)", "tinyint": "smallint"}


class MssqlInspector(Inspector):
    def describe(self, name: TableName) -> TableInfo | None:
        where = [self.dialect.table(name)]
        info = TableInfo(name, {})
        for column, *type_, nullable, default, generated in self.driver.execute(_COLUMNS, where):
            # The catalog calls a rowversion by its old name.
            generated = generated or type_[0] == "timestamp"
            info.columns[column] = ColumnInfo(
                _type(*type_), not nullable, bool(default or generated), bool(generated)
            )
        if not info.columns:
            return None
        self.add_keys(
            info, self.driver.execute(_INDEXES, where), self.driver.execute(_FOREIGN_KEYS, where)
        )
        return info

    def names_in_use(self, schema: str | None) -> list[str]:
        return [name for (name,) in self.driver.execute(_NAMES, [schema or self.dialect.schema])]

    def table_names(self) -> list[str]:
        return [name for (name,) in self.driver.execute(_TABLE_NAMES, [self.dialect.schema])]


def _type(
    name: str | None,
    size: int,
    precision: int,
    scale: int,
    collation: str | None,
    code_page: int | None,
) -> ColumnType:
    sql = name = name or "sql_variant"
    if name in ("decimal", "numeric"):
        sql = f"{name}({precision},{scale})"
    elif name in ("time", "datetime2", "datetimeoffset"):
        sql = f"{name}({scale})"
    elif name.endswith(("char", "binary")):
        sql = f"{name}({'max' if size < 0 else size // 2 if name[0] == 'n' else size})"
    type_ = parse_type(_ALIKE.get(name) or sql.removesuffix("(max)"))
    type_ = replace(
        type_, unsupported=type_.family == "other", whole_minutes=name == "smalldatetime"
    )
    if name == "binary":
        type_ = ColumnType("binary", length=size, padded=True)
    if name == "tinyint":
        type_ = replace(type_, bounds=(0, 255))
    if type_.family == "text":
        # A varchar puts ? for what its code page lacks.
        narrow = name[0] != "n" and code_page not in (None, 0, 65001)
        type_ = replace(type_, loose=True, codec=f"cp{code_page}" if narrow else None)
    return replace(type_, sql=sql, declared=f"{sql} COLLATE {collation}" if collation else sql)
