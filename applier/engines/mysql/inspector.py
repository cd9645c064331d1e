"""Reads MySQL's information_schema."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from applier.engines.interface.dialect import placeholder
from applier.engines.interface.inspector import (
    ForeignKeyColumn,
    IndexColumn,
    Inspector,
    ReferringColumn,
)
from applier.engines.mysql.driver import MysqlDriver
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
_REFERRING_COLUMNS = f"""
    SELECT c.constraint_name, nullif(c.table_schema, database()), c.table_name, c.column_name,
           c.referenced_column_name, k.delete_rule
    FROM information_schema.key_column_usage AS c
    JOIN information_schema.referential_constraints AS k
      ON k.constraint_schema = c.constraint_schema AND k.constraint_name = c.constraint_name
     AND k.table_name = c.table_name
    WHERE c.referenced_table_schema = coalesce({placeholder(0)}, database())
      AND c.referenced_table_name = {placeholder(1)}
    ORDER BY c.table_name, c.constraint_name, c.ordinal_position"""
_CREATED = f"SELECT create_time FROM information_schema.tables WHERE {_TABLE}"
# The server stores a view with every name in full and in quotes.
_VIEWS = f"""
    SELECT table_name FROM information_schema.views
    WHERE locate(concat('`', coalesce({placeholder(0)}, database()), '`.`', {placeholder(1)}, '`'),
                 view_definition) > 0
    ORDER BY 1"""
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


class _MysqlStorage(NamedTuple):
    """A row of `_STORAGE`."""

    is_view: int
    has_transactions: int | None


class _MysqlColumn(NamedTuple):
    """A row of `_COLUMNS`."""

    name: str
    # In full, as in "int(10) unsigned".
    type: str
    collation: str | None
    not_null: int
    default: str | None
    extra: str

    @property
    def counts_up(self) -> bool:
        return "auto_increment" in self.extra


class MysqlInspector(Inspector):
    driver: MysqlDriver

    def describe(self, name: TableName) -> TableInfo | None:
        where = self._schema_and_table(name)
        found = self.driver.fetch_all(_MysqlStorage, _STORAGE, where)
        if not found:
            return None
        (storage,) = found
        if not (storage.is_view or storage.has_transactions):
            raise UsageError(
                f"{name} has no transactions. Run: ALTER TABLE {self.dialect.table(name)} "
                "ENGINE=InnoDB"
            )
        info = TableInfo(name, {}, is_view=bool(storage.is_view))
        checks = self.driver.column(_CHECKS, where) if self.driver.is_mariadb else []
        for column in self._columns(where):
            is_json = f"json_valid({self.dialect.quote(column.name)})" in checks
            info.columns[column.name] = _column_info(column, is_json=is_json)
            if column.counts_up and not self.driver.is_mariadb:
                info.counter = column.name
        info.returns_generated = self.driver.is_mariadb or info.counter is not None
        self.add_indexes(info, self.driver.fetch_all(IndexColumn, _INDEXES, where))
        self.add_foreign_keys(info, self.driver.fetch_all(ForeignKeyColumn, _FOREIGN_KEYS, where))
        return info

    def _columns(self, where: Sequence[str | None]) -> list[_MysqlColumn]:
        columns = []
        for row in self.driver.execute(_COLUMNS, where):
            # Some releases of MySQL 8 send parts of their catalog as binary.
            decoded = [value.decode() if isinstance(value, bytes) else value for value in row]
            columns.append(_MysqlColumn._make(decoded))
        return columns

    def _schema_and_table(self, name: TableName) -> list[str | None]:
        return [name.schema or self.dialect.schema, name.name]

    def column_signatures(self, names: Sequence[TableName]) -> dict[TableName, object]:
        return {
            name: self.driver.execute(_COLUMN_TYPES, self._schema_and_table(name)) for name in names
        }

    def column_names(self, name: TableName) -> list[str] | None:
        return [column.name for column in self._columns(self._schema_and_table(name))] or None

    def referring_columns(self, name: TableName) -> list[ReferringColumn]:
        where = self._schema_and_table(name)
        return self.driver.fetch_all(ReferringColumn, _REFERRING_COLUMNS, where)

    def table_identity(self, name: TableName) -> str | None:
        """The time is in whole seconds, so the columns count too. An ALTER may change either."""
        where = self._schema_and_table(name)
        created = self.driver.column(_CREATED, where)
        if not created:
            return None
        columns = [(column.name, column.type) for column in self._columns(where)]
        return f"{created[0]} {zlib.crc32(repr(columns).encode()):08x}"

    def views_by_name(self, name: TableName) -> list[str]:
        return self.driver.column(_VIEWS, self._schema_and_table(name))

    def rename_column(self, table: TableName, old: str, new: str) -> str:
        """MySQL 5.7 has only CHANGE, which repeats the column's whole definition."""
        if not self.driver.value("SELECT version()").startswith("5."):
            return super().rename_column(table, old, new)
        quoted_table = self.dialect.table(table)
        ((_, create_table),) = self.driver.execute(f"SHOW CREATE TABLE {quoted_table}")
        start = f"  {self.dialect.quote(old)} "
        line = next(
            each for each in create_table.split("\n") if each.lower().startswith(start.lower())
        )
        definition = line[len(start) :].removesuffix(",")
        names = f"{self.dialect.quote(old)} {self.dialect.quote(new)}"
        return f"ALTER TABLE {quoted_table} CHANGE {names} {definition}"

    def schemas_with(self, table: str) -> list[str]:
        return self.driver.column(_SCHEMAS_WITH, [table])

    def names_in_use(self, schema: str | None) -> list[str]:
        return self.driver.column(_NAMES, [schema or self.dialect.schema])

    def table_names(self) -> list[str]:
        return self.driver.column(_TABLE_NAMES, [self.dialect.schema])


def _column_info(column: _MysqlColumn, *, is_json: bool) -> ColumnInfo:
    type_ = replace(JSON, sql="json") if is_json else _type(column.type, column.collation)
    if column.not_null and column.type.startswith("timestamp"):
        type_ = replace(type_, replaces_null=True)
    is_generated = bool(re.search("(VIRTUAL|STORED|PERSISTENT) GENERATED", column.extra))
    has_default = column.default not in (None, "NULL") or column.counts_up or is_generated
    return ColumnInfo(type_, bool(column.not_null), has_default, read_only=is_generated)


def _type(sql: str, collation: str | None) -> ColumnType:
    name, *_ = re.split(r"[ (]", sql)
    type_ = _base_type(name, sql)
    if type_.family.startswith("time"):
        type_ = replace(type_, scale=type_.scale or 0)
    character_set, *_ = (collation or "").split("_")
    if name in _TEXT_BYTES:
        # The server would cut trailing spaces to fit, even in strict mode.
        if character_set.startswith("utf8"):
            type_ = replace(type_, byte_length=_TEXT_BYTES[name])
        else:
            type_ = replace(type_, length=_TEXT_BYTES[name])
    if type_.family == "text":
        is_loose = type_.loose or collation not in _EXACT_COLLATIONS
        type_ = replace(type_, loose=is_loose, codec=_CODECS.get(character_set))
    declared = f"{sql} COLLATE {collation}" if collation else sql
    return replace(type_, sql=sql, declared=declared)


def _base_type(name: str, sql: str) -> ColumnType:
    """The family and limits that the type's name and the numbers in its brackets give."""
    sizes = [int(digits) for digits in re.findall(r"(?<=[(,])\d+", sql)]
    if name in _INTEGER_BITS:
        bits = _INTEGER_BITS[name]
        type_ = replace(integer(bits), flag=sql.startswith("tinyint(1)"))
        if "unsigned" in sql:
            return replace(type_, bounds=(0, (1 << bits) - 1))
        return type_
    if name in ("enum", "set"):
        labels = (label.replace("''", "'") for label in re.findall("'((?:[^']|'')*)'", sql))
        return ColumnType("enum", labels=tuple(labels), is_set=name == "set")
    if name == "bit":
        (bits,) = sizes
        if bits == 1:
            return BOOLEAN
        return ColumnType("integer", bounds=(0, (1 << bits) - 1))
    if name == "year":
        # It would take 5 for 2005.
        return ColumnType("integer", bounds=(1901, 2155))
    if name in ("float", "double"):
        type_ = ColumnType("float", precision=24 if name == "float" else 53)
        if len(sizes) == 2:
            _, scale = sizes
            return replace(type_, scale=scale)
        return type_
    if name == "binary":
        (length,) = sizes
        return ColumnType("binary", length=length, padded=True)
    type_ = parse_type(re.sub(r"^(tiny|medium|long)| unsigned| zerofill| /\*.*\*/", "", sql))
    return replace(type_, unsupported=type_.family == "other" and name not in ("inet4", "inet6"))
