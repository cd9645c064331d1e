"""Reads the tables out of Postgres DDL, such as the output of `pg_dump -s`."""

import re
from dataclasses import replace
from typing import Any

import pglast
from pglast import ast
from pglast.enums import AlterTableType, ConstrType
from pglast.stream import RawStream

from applier.schema.tables import ColumnInfo, ForeignKey, Names, TableInfo, TableName
from applier.schema.types import parse_type
from outbox.common.errors import UsageError

_PSQL_COMMAND = re.compile(r"^\\.*$", re.MULTILINE)


def read_ddl(text: str, origin: str) -> dict[TableName, TableInfo]:
    """Return the tables that the SQL creates. `origin` names the text in error messages."""
    sql = _PSQL_COMMAND.sub("", text)
    try:
        statements = [raw.stmt for raw in pglast.parse_sql(sql)]
    except pglast.parser.ParseError as error:
        message, position = (*error.args, None)[:2]
        line = sql.count("\n", 0, position) + 1
        raise UsageError(
            f"{origin}, line {line}: {message}. This takes Postgres SQL, without data."
        ) from None
    tables: dict[TableName, TableInfo] = {}
    for statement in statements:
        if isinstance(statement, ast.CreateStmt) and not statement.partbound:
            table = tables[_name(statement.relation)] = TableInfo(_name(statement.relation), {})
            for element in statement.tableElts or ():
                _add(table, element)
        elif isinstance(statement, ast.AlterTableStmt) and _name(statement.relation) in tables:
            for command in statement.cmds or ():
                _alter(tables, _name(statement.relation), command)
        elif isinstance(statement, ast.IndexStmt) and _name(statement.relation) in tables:
            columns = tuple(element.name for element in statement.indexParams or ())
            if statement.unique and all(columns) and not statement.whereClause:
                tables[_name(statement.relation)].unique.append(columns)
    for table in tables.values():
        if unknown := {column for key in table.keys for column in key} - set(table.columns):
            raise UsageError(
                f"{origin}: a key of {table.name} names {min(unknown)}, which is no column of it."
            )
    return tables


def _name(relation: Any) -> TableName:
    return TableName(
        None if relation.schemaname == "public" else relation.schemaname, relation.relname
    )


def _names(nodes: Any) -> Names:
    return tuple(node.sval for node in nodes or ())


def _alter(tables: dict[TableName, TableInfo], name: TableName, command: Any) -> None:
    table = tables[name]
    if command.subtype in (AlterTableType.AT_AddColumn, AlterTableType.AT_AddConstraint):
        _add(table, command.def_)
    elif command.subtype == AlterTableType.AT_AttachPartition:
        tables.pop(_name(command.def_.name), None)
    elif command.name in table.columns and command.subtype == AlterTableType.AT_AddIdentity:
        _add(table, command.def_, command.name)
    elif command.name in table.columns and command.subtype == AlterTableType.AT_ColumnDefault:
        table.columns[command.name] = replace(
            table.columns[command.name], has_default=bool(command.def_)
        )


def _add(table: TableInfo, element: Any, column: str = "") -> None:
    """Add a column or a constraint to `table`. `column` is set for a column's own constraint."""
    if isinstance(element, ast.ColumnDef) and element.colname and element.typeName:
        sql = RawStream()(element.typeName)
        serial = sql.endswith("serial")
        type_ = parse_type(
            {"serial": "integer", "bigserial": "bigint", "smallserial": "smallint"}.get(sql, sql)
        )
        table.columns[element.colname] = ColumnInfo(type_, not_null=serial, has_default=serial)
        for constraint in element.constraints or ():
            _add(table, constraint, element.colname)
    if not isinstance(element, ast.Constraint):
        return
    kind = element.contype
    if kind in (ConstrType.CONSTR_PRIMARY, ConstrType.CONSTR_UNIQUE) and (element.keys or column):
        table.add_index(
            _names(element.keys) or (column,),
            primary=kind == ConstrType.CONSTR_PRIMARY,
            unique=True,
        )
    elif kind == ConstrType.CONSTR_FOREIGN:
        columns = _names(element.fk_attrs) or (column,)
        table.foreign_keys.append(
            ForeignKey(columns, _name(element.pktable), _names(element.pk_attrs))
        )
    elif column and kind == ConstrType.CONSTR_NOTNULL:
        table.columns[column] = replace(table.columns[column], not_null=True)
    elif column and kind in (
        ConstrType.CONSTR_DEFAULT,
        ConstrType.CONSTR_IDENTITY,
        ConstrType.CONSTR_GENERATED,
    ):
        table.columns[column] = replace(
            table.columns[column], has_default=True, read_only=element.generated_when == "a"
        )
