"""H2 in Oracle mode, behind the part of python-oracledb's interface that the engine uses.

Statements run as written, but for what H2 lacks: ALTER SESSION, COMMIT WRITE, WAIT, and
RETURNING INTO. Binding follows the driver's rules where they can lose data.
"""

import inspect
import itertools
import re
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import jpype
import oracledb
from oracledb.errors import _Error

from tests.support.targets.given import EngineDatabase
from tests.support.waiting import need

JAR = Path("/usr/share/java/h2.jar")
_ORACLE_NUMBERS = {
    23505: 1,
    23506: 2291,
    23503: 2292,
    23502: 1400,
    23513: 2290,
    22001: 12899,
    22003: 1438,
    40001: 60,
    50200: 30006,
    90131: 30006,
}
_NAME_OR_BIND = re.compile(r'"[^"]*"|\'[^\']*\'|:(\w+)')
_numbers = itertools.count()
_real_connect = oracledb.connect


class H2:
    def __init__(self, monkeypatch):
        need(JAR.exists(), "libh2-java and a Java runtime")
        if not jpype.isJVMStarted():
            jpype.startJVM(
                "-Xrs",
                "-XX:TieredStopAtLevel=1",
                "-Duser.timezone=UTC",
                classpath=[JAR],
                interrupt=False,
            )
        monkeypatch.setattr(oracledb, "connect", Connection)

    def new_database(self):
        database = EngineDatabase(self, f"oracle://tester@127.0.0.1/test{next(_numbers)}")
        for statement in Path(__file__).with_name("h2_catalog.sql").read_text().split(";"):
            database.run(statement)
        return database


class Connection:
    def __init__(self, **given):
        inspect.signature(_real_connect).bind(**given)
        url = f"jdbc:h2:mem:{given['service_name']};MODE=Oracle;LOCK_TIMEOUT=5000"
        self.jdbc = jpype.JClass("org.h2.jdbc.JdbcConnection")(
            url, jpype.java.util.Properties(), given["user"], "", False
        )
        self.jdbc.setAutoCommit(False)

    def __setattr__(self, name, value):
        assert name == "jdbc" or hasattr(oracledb.Connection, name)
        super().__setattr__(name, value)

    def cursor(self):
        return Cursor(self.jdbc)

    def rollback(self):
        self.jdbc.rollback()

    def close(self):
        self.jdbc.close()


class Output:
    def __init__(self, size):
        self.size, self.values = size, []

    def getvalue(self, index):
        assert index < self.size
        return [self.values[index]]


class Cursor:
    def __init__(self, jdbc):
        self._jdbc, self._types, self._rows, self.description = jdbc, {}, [], None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def var(self, _type, *, arraysize):
        return Output(arraysize)

    def setinputsizes(self, **types):
        self._types = types

    def executemany(self, sql, rows):
        for row in rows:
            self.execute(sql, row)

    def execute(self, sql, values):
        assert not sql.endswith(";")
        if sql.startswith("ALTER SESSION"):
            return
        sql = re.sub(
            r"^COMMIT WRITE (IMMEDIATE WAIT|BATCH NOWAIT)$",
            "COMMIT",
            re.sub(r" WAIT \d+$", "", sql),
        )
        returning = re.fullmatch(r"(?s)(INSERT .*) RETURNING (.*) INTO (.*)", sql)
        if returning:
            sql = f"SELECT {returning[2]} FROM FINAL TABLE ({returning[1]})"
        names = [name for name in _NAME_OR_BIND.findall(sql) if name]
        assert set(names) == set(values)
        bound = [self._bound(values[name], self._types.get(name)) for name in names]
        # H2 wants to know the type of a parameter that is selected on its own.
        types = {name: _SQL_TYPES.get(type(values[name]), "VARCHAR") for name in names}
        sql = re.sub(
            r":(v\d+) AS ", lambda found: f"CAST(:{found[1]} AS {types[found[1]]}) AS ", sql
        )
        try:
            with self._jdbc.prepareStatement(
                _NAME_OR_BIND.sub(lambda found: "?" if found[1] else found[0], sql)
            ) as statement:
                for position, value in enumerate(bound, 1):
                    statement.setObject(position, value)
                self.description = statement.execute() or None
                self._rows = _rows(statement.getResultSet()) if self.description else []
        except jpype.java.sql.SQLException as error:
            number = _ORACLE_NUMBERS.get(error.getErrorCode(), 900)
            raise oracledb.DatabaseError(
                _Error(f"ORA-{number:05}: {error.getMessage()}", code=number)
            ) from None
        for name, value in (
            zip(returning[3].split(", "), self._rows[0], strict=True) if returning else ()
        ):
            self._types[name[1:]].values.append(value)

    def _bound(self, value, type_):
        if isinstance(value, str):
            assert len(value.encode()) <= 4000 or type_ is oracledb.DB_TYPE_CLOB, "ORA-01461"
        if isinstance(value, datetime):
            value = value.replace(
                tzinfo=None, microsecond=value.microsecond * (type_ is oracledb.DB_TYPE_TIMESTAMP)
            )
            return jpype.java.time.LocalDateTime.parse(value.isoformat())
        if isinstance(value, date):
            return jpype.java.time.LocalDate.parse(value.isoformat())
        assert not isinstance(value, bool)
        if isinstance(value, int | Decimal):
            return jpype.java.math.BigDecimal(str(value))
        return jpype.JArray(jpype.JByte)(value) if isinstance(value, bytes) else value

    def fetchall(self):
        return self.fetchmany(len(self._rows))

    def fetchmany(self, count):
        rows, self._rows = self._rows[:count], self._rows[count:]
        return rows


_SQL_TYPES = {
    bytes: "VARBINARY",
    int: "NUMERIC(38)",
    Decimal: "DECFLOAT",
    date: "DATE",
    datetime: "TIMESTAMP(6)",
}


def _rows(results):
    kinds = [
        str(results.getMetaData().getColumnTypeName(n + 1))
        for n in range(results.getMetaData().getColumnCount())
    ]
    rows = []
    while results.next():
        rows.append(
            tuple(_value(results, position, kind) for position, kind in enumerate(kinds, 1))
        )
    return rows


def _value(results, position, kind):
    if results.getObject(position) is None:
        return None
    if kind.startswith("BINARY"):
        return bytes(results.getBytes(position))
    text = str(results.getString(position))
    if kind.startswith("TIMESTAMP"):
        return datetime.fromisoformat(text).replace(tzinfo=None)
    if kind in ("NUMERIC", "DECFLOAT", "BIGINT", "INTEGER"):
        return Decimal(text) if "." in text else int(Decimal(text))
    return float(text) if kind.startswith("DOUBLE") else text
