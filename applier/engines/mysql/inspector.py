"""Reads MySQL's information_schema."""

import re
from collections.abc import Sequence
from dataclasses import replace

from applier.engines.interface.inspector import Inspector
from applier.engines.mysql.driver import MysqlDriver
from applier.engines.placeholders import placeholder
from applier.schema.tables import ColumnInfo, TableInfo, TableName
from applier.schema.types import BASIC_PLANE, BOOLEAN, JSON, ColumnType, integer, parse_type
from outbox.common.errors import UsageError

_TABLE = f"table_schema = coalesce({placeholder(0)}, database()) AND table_name = {placeholder(1)}"
_STORAGE = f"""
    SELECT engine IS NULL,
           engine IN (SELECT engine FROM information_schema.engines WHERE transactions = 'YES')
    FROM information_schema.tables WHERE {_TABLE}"""
_SCHEMAS_WITH = f"""
    SELECT table_schema FROM information_schema.tables WHERE table_name = {placeholder(0)} ORDER BY 1"""
_COLUMNS = f"""
    SELECT column_name, column_type, collation_name, is_nullable = 'NO', column_default, extra
    FROM information_schema.columns WHERE {_TABLE} ORDER BY ordinal_position"""
_COLUMN_TYPES = f"""
    SELECT column_name, column_type, collation_name
    FROM information_schema.columns WHERE {_TABLE} ORDER BY ordinal_position"""
_INDEXES = f"""
    SELECT index_name, index_name = 'PRIMARY', non_unique = 0, coalesce(column_name, '')
    FROM information_schema.statistics WHERE {_TABLE} ORDER BY index_name, seq_in_index"""
_FOREIGN_KEYS = f"""
    SELECT constraint_name, nullif(referenced_table_schema, database()), referenced_table_name,
           column_name, referenced_column_name
    FROM information_schema.key_column_usage WHERE {_TABLE} AND referenced_table_name IS NOT NULL
    ORDER BY constraint_name, ordinal_position"""
# MariaDB's JSON is text with a check.
_CHECKS = (
    "SELECT check_clause FROM information_schema.check_constraints WHERE "
    f"{_TABLE.replace('table_schema', 'constraint_schema')}"
)
_NAMES = f"""
    SELECT table_name FROM information_schema.tables
    WHERE table_schema = coalesce({placeholder(0)}, database())"""
_TABLE_NAMES = f"{_NAMES} AND table_type = 'BASE TABLE'"

_EXACT_COLLATIONS = ("utf8mb4_nopad_bin", "utf8mb4_0900_bin")
_CODECS = {"latin1": "cp1252", "ascii": "ascii", "utf8": BASIC_PLANE, "utf8mb3": BASIC_PLANE}
_TEXT_BYTES = {"tinytext": 255, "text": 65_535}
_INTEGER_BITS = {"tinyint": 8, "smallint": 16, "mediumint": 24, "int": 32, "bigint": 64}


class MysqlInspector(Inspector):
    driver: MysqlDriver

    def describe(self, name: TableName) -> TableInfo | None:
        where = [name.schema or self.dialect.schema, name.name]
        if not (storage := self.driver.execute(_STORAGE, where)):
            return None
        ((is_view, has_transactions),) = storage
        if not (is_view or has_transactions):
            raise UsageError(
                f"{name} has no transactions. Run: ALTER TABLE {self.dialect.table(name)} "
                "ENGINE=InnoDB"
            )
        checks = (
            [clause for (clause,) in self.driver.execute(_CHECKS, where)]
            if self.driver.is_mariadb
            else []
        )
        info = TableInfo(name, {}, is_view=bool(is_view))
        for row in self.driver.execute(_COLUMNS, where):
            # Some releases of MySQL 8 send parts of their catalog as binary.
            column, sql, collation, not_null, default, extra = (
                v.decode() if isinstance(v, bytes) else v for v in row
            )
            is_json = f"json_valid({self.dialect.quote(column)})" in checks
            generated = bool(re.search("(VIRTUAL|STORED|PERSISTENT) GENERATED", extra))
            has_default = default not in (None, "NULL") or "auto_increment" in extra or generated
            type_ = replace(JSON, sql="json") if is_json else _type(sql, collation)
            if not_null and sql.startswith("timestamp"):
                type_ = replace(type_, replaces_null=True)
            if "auto_increment" in extra and not self.driver.is_mariadb:
                info.counter = column
            info.columns[column] = ColumnInfo(type_, bool(not_null), has_default, generated)
        info.returns_generated = self.driver.is_mariadb or info.counter is not None
        self.add_keys(
            info, self.driver.execute(_INDEXES, where), self.driver.execute(_FOREIGN_KEYS, where)
        )
        return info

    def column_marks(self, names: Sequence[TableName]) -> dict[TableName, object]:
        schemas = [[name.schema or self.dialect.schema, name.name] for name in names]
        return {
            name: self.driver.execute(_COLUMN_TYPES, where)
            for name, where in zip(names, schemas, strict=True)
        }

    def schemas_with(self, table: str) -> list[str]:
        return [schema for (schema,) in self.driver.execute(_SCHEMAS_WITH, [table])]

    def names_in_use(self, schema: str | None) -> list[str]:
        return [name for (name,) in self.driver.execute(_NAMES, [schema or self.dialect.schema])]

    def table_names(self) -> list[str]:
        return [name for (name,) in self.driver.execute(_TABLE_NAMES, [self.dialect.schema])]


def _type(sql: str, collation: str | None) -> ColumnType:
    name, sizes = re.split(r"[ (]", sql)[0], [*map(int, re.findall(r"(?<=[(,])\d+", sql))]
    if name in _INTEGER_BITS:
        bits = _INTEGER_BITS[name]
        type_ = replace(integer(bits), flag=sql.startswith("tinyint(1)"))
        type_ = replace(type_, bounds=(0, (1 << bits) - 1)) if "unsigned" in sql else type_
    elif name in ("enum", "set"):
        labels = (label.replace("''", "'") for label in re.findall("'((?:[^']|'')*)'", sql))
        type_ = ColumnType("enum", labels=tuple(labels), is_set=name == "set")
    elif name == "bit":
        type_ = BOOLEAN if sizes == [1] else ColumnType("integer", bounds=(0, (1 << sizes[0]) - 1))
    elif name == "year":
        # It would take 5 for 2005.
        type_ = ColumnType("integer", bounds=(1901, 2155))
    elif name in ("float", "double"):
        scale = sizes[1] if len(sizes) == 2 else None
        type_ = ColumnType("float", precision=24 if name == "float" else 53, scale=scale)
    elif name == "binary":
        type_ = ColumnType("binary", length=sizes[0], padded=True)
    else:
        type_ = parse_type(re.sub(r"^(tiny|medium|long)| unsigned| zerofill| /\*.*\*/", "", sql))
        type_ = replace(
            type_, unsupported=type_.family == "other" and name not in ("inet4", "inet6")
        )
    if type_.family.startswith("time"):
        type_ = replace(type_, scale=type_.scale or 0)
    if limit := _TEXT_BYTES.get(name):
        # The server would cut trailing spaces to fit, even in strict mode.
        is_utf8 = (collation or "").startswith("utf8")
        type_ = replace(type_, byte_length=limit) if is_utf8 else replace(type_, length=limit)
    if type_.family == "text":
        type_ = replace(
            type_,
            loose=type_.loose or collation not in _EXACT_COLLATIONS,
            codec=_CODECS.get((collation or "").partition("_")[0]),
        )
    return replace(type_, sql=sql, declared=f"{sql} COLLATE {collation}" if collation else sql)
