"""Oracle 12.2 and later, through python-oracledb in thin mode.

Rows go in by array binding. INSERT ALL would give them all one generated id.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import date, datetime, time
from decimal import Decimal
from itertools import groupby
from typing import Any, ClassVar

from applier.engines.dbapi import DbApiEngine, naive_utc
from applier.engines.engine import fill_placeholders, placeholder
from applier.engines.errors import Conflict, Dependency, LockWait
from applier.engines.interface.dialect import Cells, Dialect
from applier.schema.tables import ColumnInfo, Names, Row, Table, TableInfo, TableName
from applier.schema.types import ColumnType, parse_type
from outbox.common.errors import DocumentError, Refused, RowcastError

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

_PLAIN_NAME = re.compile(r"[a-z][a-z0-9_$#]*")
_LONGEST_PLAIN_BYTES = 4000
# DML has no lock timeout of its own.
_CALL_MILLISECONDS = 120_000
_ALIKE = {
    "DATE": "timestamp(0)",
    "BINARY_DOUBLE": "double",
    "BINARY_FLOAT": "real",
    "RAW": "blob",
    "NCLOB": "clob",
}


def _stored_name(name: str) -> str:
    """Unquoted names are kept in capitals, so a plain one means the same with or without quotes."""
    return name.upper() if _PLAIN_NAME.fullmatch(name) else name


def _plain_name(stored: Any) -> Any:
    return (
        stored.lower()
        if isinstance(stored, str) and _stored_name(stored.lower()) == stored
        else stored
    )


class OracleDialect(Dialect):
    title = "Oracle"
    longest_name = 128, "bytes"
    key_characters = 1500
    type_names: ClassVar = {
        "text": "VARCHAR2(4000 CHAR)",
        "short text": "VARCHAR2({} CHAR)",
        "json": "CLOB",
        "binary": "BLOB",
        "short binary": "RAW({})",
        "uuid": "VARCHAR2(36 CHAR)",
        "boolean": "NUMBER(1)",
        "int": "NUMBER(10)",
        "integer": "NUMBER(19)",
        "decimal": "NUMBER",
        "float": "BINARY_DOUBLE",
        "date": "DATE",
        "time": "VARCHAR2(15 CHAR)",
        "timestamp": "TIMESTAMP(6)",
        "timestamptz": "TIMESTAMP(6) WITH TIME ZONE",
    }

    def quote(self, name: str) -> str:
        return super().quote(_stored_name(name))

    def same_name(self, column: str) -> str:
        return _stored_name(column)

    def name_problem(self, name: str) -> str | None:
        return (
            f"Oracle takes no double quote in a name: {name}"
            if '"' in name
            else super().name_problem(name)
        )

    def type_name(self, type_: ColumnType, key_length: int = 0) -> str:
        # A CLOB cannot be compared or grouped by, so text is one only where the mapping asks.
        asks_for_long = (
            type_.kind == "text"
            and type_.sql
            and not (type_.length or type_.declared or key_length)
        )
        return "CLOB" if asks_for_long else super().type_name(type_, key_length)

    def literal(self, value: object) -> str:
        value = _adapted(value)
        if isinstance(value, datetime | date):
            return f"{'TIMESTAMP' if isinstance(value, datetime) else 'DATE'} '{value}'"
        return f"HEXTORAW('{value.hex()}')" if isinstance(value, bytes) else super().literal(value)

    def among(self, table: Table, by: Names, keys: Cells) -> str:
        return super().among(
            table,
            by,
            [[_padded(table, *pair) for pair in zip(by, key, strict=True)] for key in keys],
        )

    def selected(self, column: str, type_: ColumnType) -> str:
        # The driver drops an offset, and refuses a zone that has a name.
        return self.quote(column) + (
            " AT TIME ZONE '+00:00'" if type_.kind == "timestamptz" else ""
        )

    def limited(self, select: str, limit: int) -> str:
        return f"{select} FETCH FIRST {limit} ROWS ONLY"

    def insert_rows(self, table: Table, rows: Cells) -> str:
        """Several rows are only ever printed. They run as one statement, bound to an array."""
        return ";\n".join(super(OracleDialect, self).insert_rows(table, [row]) for row in rows)

    def upsert(self, table: Table, rows: Cells) -> str:
        return ";\n".join(
            self._merge(table, dict(zip(table.columns, row, strict=True))) for row in rows
        )

    def _merge(self, table: Table, cells: dict[str, str]) -> str:
        """Values are bound where they are used: a long one cannot be selected from dual."""
        keys = ", ".join(
            f"{_padded(table, name, cells[name])} AS {self.quote(name)}" for name in table.key
        )
        same = " AND ".join(f"t.{name} = s.{name}" for name in map(self.quote, table.key))
        updates = ", ".join(
            f"t.{self.quote(name)} = {cells[name]}" for name in table.updated_columns
        )
        return (
            f"MERGE INTO {self.table(table.name)} t\nUSING (SELECT {keys} FROM dual) s ON "
            f"({same})\n"
            + (f"WHEN MATCHED THEN UPDATE SET {updates}\n" if updates else "")
            + f"WHEN NOT MATCHED THEN INSERT ({self.columns(table.columns)}) "
            + self.values([list(cells.values())])
        )


class OracleEngine(DbApiEngine):
    dialect_class = OracleDialect
    driver_name = "oracledb"
    errors: ClassVar = {
        # The last three: another node has just created the same table, column or index.
        **dict.fromkeys((60, 8177, 955, 1430, 1408), Conflict),
        **dict.fromkeys((54, 30006), LockWait),
        **dict.fromkeys((1, 2291, 2292), Dependency),
        **dict.fromkeys(
            (932, 1400, 1407, 1426, 1438, 1461, 1722, 2290, 12899, 14400, 40441), DocumentError
        ),
        **dict.fromkeys((*range(1830, 1863), *range(20_000, 21_000)), DocumentError),
        **dict.fromkeys((1017, 28000, 28001), Refused),
    }

    def open(self, name: str) -> Any:
        settings, tls = self.settings, self.tls_context()
        connection = self.driver.connect(
            host=settings.host or "localhost",
            port=int(settings.port or 1521),
            service_name=settings.database,
            user=settings.username,
            password=settings.password,
            protocol="tcps" if tls else "tcp",
            ssl_context=tls,
            ssl_server_dn_match=settings.ssl_mode == "verify-full",
            tcp_connect_timeout=10,
            expire_time=1,
        )
        connection.client_identifier = name
        connection.call_timeout = _CALL_MILLISECONDS
        connection.outputtypehandler = self._fetch_exactly
        return connection

    def _fetch_exactly(self, cursor: Any, column: Any) -> Any:
        """Numbers with every digit, and large objects as values."""
        driver = self.driver
        wanted = {driver.DB_TYPE_NUMBER: Decimal, driver.DB_TYPE_BLOB: driver.DB_TYPE_LONG_RAW}
        wanted |= {
            driver.DB_TYPE_CLOB: driver.DB_TYPE_LONG,
            driver.DB_TYPE_NCLOB: driver.DB_TYPE_LONG_NVARCHAR,
        }
        type_ = wanted.get(column.type_code)
        return cursor.var(type_, arraysize=cursor.arraysize) if type_ else None

    def prepare_session(self) -> None:
        # The driver sends no offset, so times go as UTC.
        self.execute("ALTER SESSION SET TIME_ZONE = '+00:00'")
        self.execute("ALTER SESSION SET NLS_COMP = BINARY")

    def number_and_text(self, error: Any) -> tuple[int, str]:
        return getattr(error.args[0], "code", 0), str(error).partition("\nHelp: ")[0]

    def classify(self, error: Exception) -> RowcastError | None:
        meaning = super().classify(error)
        timed_out = meaning and getattr(error.args[0], "full_code", "") == "DPY-4024"
        return LockWait(str(error)) if timed_out else meaning

    def run(self, cursor: Any, sql: str, values: Sequence[Any]) -> None:
        if sql.endswith("FOR UPDATE"):
            sql += f" WAIT {self._lock_seconds}"
        cursor.setinputsizes(**self._bind_types([values]))
        cursor.execute(_named(sql), _by_name(values))

    def begin(self, *, durable: bool, lock_seconds: float) -> None:
        self._durable, self._lock_seconds = durable, max(1, round(lock_seconds))

    def commit(self) -> None:
        self.execute(f"COMMIT WRITE {'IMMEDIATE WAIT' if self._durable else 'BATCH NOWAIT'}")

    def changing_schema(self) -> AbstractContextManager[None]:
        """Named locks need a grant. The loser of a race gets an error, and looks again."""
        return self.transaction(lock_seconds=30)

    def table_names(self) -> list[str]:
        return [name for (name,) in self._catalog(_TABLE_NAMES, self.dialect.schema)]

    def describe(self, name: TableName) -> TableInfo | None:
        where = (name.schema or self.dialect.schema, name.name)
        info = TableInfo(name, {})
        for column, *type_, nullable, default, identity, virtual in self._catalog(_COLUMNS, *where):
            filled = bool(default) or "yes" in (identity, virtual)
            info.columns[column] = ColumnInfo(
                _type(*type_), nullable == "n", filled, virtual == "yes"
            )
        if not info.columns:
            return None
        self.add_keys(info, self._catalog(_INDEXES, *where), self._catalog(_FOREIGN_KEYS, *where))
        return info

    def _catalog(self, sql: str, *names: str | None) -> list[Row]:
        rows = self.execute(sql, [name and _stored_name(name) for name in names])
        return [
            tuple(int(v) if isinstance(v, Decimal) else _plain_name(v) for v in row) for row in rows
        ]

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        self._for_each(self.dialect.insert_rows(table, [_cells(table.columns)]), rows)

    def merge(self, table: Table, rows: Sequence[Row]) -> None:
        self._for_each(self.dialect.upsert(table, [_cells(table.columns)]), rows)

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        outputs = {f"out{n}": table.type(name) for n, name in enumerate(columns)}
        sql = self.dialect.insert_rows(table, [_cells(table.columns)])
        sql += f" RETURNING {self.dialect.columns(columns)} INTO {', '.join(f':{name}' for name in outputs)}"
        return list(self.as_converted(table, columns, self._for_each(sql, rows, outputs)))

    def _for_each(
        self, sql: str, rows: Sequence[Row], outputs: dict[str, ColumnType] | None = None
    ) -> list[Row]:
        found = []
        for some in self._arrays(rows):
            with self.connection.cursor() as cursor:
                kinds = {"integer": Decimal, "decimal": Decimal, "binary": bytes}
                made = {
                    n: cursor.var(kinds.get(t.kind, str), arraysize=len(some))
                    for n, t in (outputs or {}).items()
                }
                cursor.setinputsizes(**self._bind_types(some), **made)
                cursor.executemany(_named(sql), [_by_name(row) for row in some])
                found += [
                    tuple(v.getvalue(n)[0] for v in made.values()) for n in range(len(some)) if made
                ]
        return found

    def _arrays(self, rows: Sequence[Row]) -> Iterator[Sequence[Row]]:
        """Large objects are slow to bind, so rows that need none go apart from those that do."""
        for _, alike in groupby(rows, key=lambda row: any(map(_is_long, row))):
            listed = list(alike)
            yield from (listed[start : start + 10_000] for start in range(0, len(listed), 10_000))

    def _bind_types(self, rows: Sequence[Sequence[Any]]) -> dict[str, Any]:
        """Left to itself, the driver binds a time without its fractions, and a long value as LONG."""
        driver, types = self.driver, {}
        for index, values in enumerate(zip(*rows, strict=True)):
            if long := next(filter(_is_long, values), None):
                types[f"v{index}"] = (
                    driver.DB_TYPE_CLOB if isinstance(long, str) else driver.DB_TYPE_BLOB
                )
            elif any(isinstance(value, datetime) for value in values):
                types[f"v{index}"] = driver.DB_TYPE_TIMESTAMP
            elif any(isinstance(value, float) for value in values):
                types[f"v{index}"] = driver.DB_TYPE_BINARY_DOUBLE
        return types


def _padded(table: Table, column: str, cell: str) -> str:
    """A CHAR column equals a bound text only if that is padded too."""
    type_ = table.type(column)
    return f"RPAD({cell}, {type_.length})" if type_.padded else cell


def _cells(columns: Names) -> list[str]:
    return [placeholder(index) for index in range(len(columns))]


def _named(sql: str) -> str:
    return fill_placeholders(sql, lambda index: f":v{index}")


def _by_name(values: Sequence[Any]) -> dict[str, object]:
    return {f"v{index}": _adapted(value) for index, value in enumerate(values)}


def _is_long(value: object) -> bool:
    if isinstance(value, str):
        return len(value) > _LONGEST_PLAIN_BYTES // 4 and len(value.encode()) > _LONGEST_PLAIN_BYTES
    return isinstance(value, bytes) and len(value) > _LONGEST_PLAIN_BYTES // 2


def _adapted(value: object) -> object:
    if isinstance(value, time):
        return value.isoformat()
    return int(value) if isinstance(value, bool) else naive_utc(value)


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
        type_ = ColumnType("decimal", precision=38)
    declared = {"RAW": f"RAW({size})", "VARCHAR2": sql.replace(")", " CHAR)")}.get(name, sql)
    return replace(type_, sql=sql, declared=declared, empty_is_null=True)


ENGINE = OracleEngine
