"""Reads Oracle's catalog."""

from dataclasses import replace
from decimal import Decimal

from applier.engines.interface.inspector import Inspector
from applier.engines.oracle.dialect import plain_name, stored_name
from applier.engines.oracle.driver import OracleDriver
from applier.engines.placeholders import placeholder
from applier.schema.tables import ColumnInfo, Row, TableInfo, TableName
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
_TABLE_NAMES = f"SELECT table_name FROM all_tables WHERE owner = {_OWNER}"

# Types that behave as another does.
_ALIKE = {
    "DATE": "timestamp(0)",
    "BINARY_DOUBLE": "double",
    "BINARY_FLOAT": "real",
    "RAW": "blob",
    "NCLOB": "clob",
}


class OracleInspector(Inspector):
    driver: OracleDriver

    def describe(self, name: TableName) -> TableInfo | None:
        where = (name.schema or self.dialect.schema, name.name)
        info = TableInfo(name, {})
        for column, *type_, nullable, default, identity, virtual in self._catalog(_COLUMNS, *where):
            filled = bool(default) or "yes" in (identity, virtual)
            info.columns[column] = ColumnInfo(
                self._with_codec(_type(*type_)), nullable == "n", filled, virtual == "yes"
            )
        if not info.columns:
            return None
        self.add_keys(info, self._catalog(_INDEXES, *where), self._catalog(_FOREIGN_KEYS, *where))
        return info

    def table_names(self) -> list[str]:
        return [name for (name,) in self._catalog(_TABLE_NAMES, self.dialect.schema)]

    def _with_codec(self, type_: ColumnType) -> ColumnType:
        """The database puts ¿ for what its character set lacks. The N types have one of their own."""
        is_narrow = type_.family == "text" and not type_.sql.startswith("N")
        return replace(type_, codec=self.driver.codec) if is_narrow else type_

    def _catalog(self, sql: str, *names: str | None) -> list[Row]:
        rows = self.driver.execute(sql, [name and stored_name(name) for name in names])
        return [
            tuple(int(v) if isinstance(v, Decimal) else plain_name(v) for v in row) for row in rows
        ]


def _type(
    name: str, characters: int, size: int, precision: int | None, scale: int | None
) -> ColumnType:
    sql = name = name.upper()
    if name == "NUMBER" and scale is not None:
        sql = f"NUMBER({precision or 38},{scale})"
    elif "CHAR" in name:
        sql = f"{name}({characters})"
    type_ = parse_type(_ALIKE.get(name) or sql.replace(" LOCAL", ""))
    if name == "NUMBER" and scale == 0:
        largest = 10 ** (precision or 38) - 1
        type_ = ColumnType("integer", bounds=(-largest, largest), flag=precision == 1)
    elif name in ("NUMBER", "FLOAT") and scale is None:
        # A FLOAT's precision is in bits.
        digits = int((precision or 126) * 0.30103) + 1 if name == "FLOAT" else 38
        type_ = ColumnType("decimal", precision=min(digits, 38))
    declared = {"RAW": f"RAW({size})", "VARCHAR2": sql.replace(")", " CHAR)")}.get(name, sql)
    return replace(
        type_, sql=sql, declared=declared, empty_is_null=True, unsupported=type_.family == "other"
    )
