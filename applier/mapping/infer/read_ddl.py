"""Reads the tables out of Postgres DDL, such as the output of `pg_dump -s`."""

import re
from dataclasses import replace
from itertools import chain
from typing import Any

import pglast
from pglast import ast
from pglast.enums import AlterTableType, ConstrType
from pglast.stream import RawStream

from applier.schema.tables import ColumnInfo, ForeignKey, Names, TableInfo, TableName
from applier.schema.types import parse_type
from outbox.common.errors import UsageError

_PSQL_COMMAND = re.compile(r"^\\.*$", re.MULTILINE)
_SERIAL_TYPES = {"serial": "integer", "bigserial": "bigint", "smallserial": "smallint"}
_KEY_CONSTRAINTS = (ConstrType.CONSTR_PRIMARY, ConstrType.CONSTR_UNIQUE)
_DEFAULT_CONSTRAINTS = (
    ConstrType.CONSTR_DEFAULT,
    ConstrType.CONSTR_IDENTITY,
    ConstrType.CONSTR_GENERATED,
)
# How the parser says `GENERATED ALWAYS`.
_ALWAYS = "a"


def read_ddl(text: str, origin: str) -> dict[TableName, TableInfo]:
    """Return the tables that the SQL creates. `origin` names the text in error messages."""
    tables: dict[TableName, TableInfo] = {}
    for statement in _parse(text, origin):
        if isinstance(statement, ast.CreateStmt) and not statement.partbound:
            table = TableInfo(_name(statement.relation), {})
            tables[table.name] = table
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
        unknown = set(chain.from_iterable(table.keys)) - set(table.columns)
        if unknown:
            raise UsageError(
                f"{origin}: a key of {table.name} names {min(unknown)}, which is no column of it."
            )
    return tables


def _parse(text: str, origin: str) -> list[Any]:
    sql = _PSQL_COMMAND.sub("", text)
    try:
        return [raw.stmt for raw in pglast.parse_sql(sql)]
    except pglast.parser.ParseError as error:
        message, *details = error.args
        position = details[0] if details else None
        line = sql.count("\n", 0, position) + 1
        raise UsageError(
            f"{origin}, line {line}: {message}. This takes Postgres SQL, without data."
        ) from None


def _name(relation: Any) -> TableName:
    schema = None if relation.schemaname == "public" else relation.schemaname
    return TableName(schema, relation.relname)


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
        table.columns[element.colname] = _column_info(RawStream()(element.typeName))
        for constraint in element.constraints or ():
            _add(table, constraint, element.colname)
    elif isinstance(element, ast.Constraint):
        _add_constraint(table, element, column)


def _column_info(sql_type: str) -> ColumnInfo:
    is_serial = sql_type.endswith("serial")
    column_type = parse_type(_SERIAL_TYPES.get(sql_type, sql_type))
    return ColumnInfo(column_type, not_null=is_serial, has_default=is_serial)


def _add_constraint(table: TableInfo, constraint: ast.Constraint, column: str) -> None:
    contype = constraint.contype
    if contype in _KEY_CONSTRAINTS and (constraint.keys or column):
        columns = _names(constraint.keys) or (column,)
        table.add_index(columns, primary=contype == ConstrType.CONSTR_PRIMARY, unique=True)
    elif contype == ConstrType.CONSTR_FOREIGN:
        columns = _names(constraint.fk_attrs) or (column,)
        table.foreign_keys.append(
            ForeignKey(columns, _name(constraint.pktable), _names(constraint.pk_attrs))
        )
    elif column and contype == ConstrType.CONSTR_NOTNULL:
        table.columns[column] = replace(table.columns[column], not_null=True)
    elif column and contype in _DEFAULT_CONSTRAINTS:
        table.columns[column] = replace(
            table.columns[column], has_default=True, read_only=constraint.generated_when == _ALWAYS
        )
