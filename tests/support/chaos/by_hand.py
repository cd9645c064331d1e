"""What an owner does to the databases behind a running job's back, with no code of the product."""

from contextlib import closing, contextmanager
from typing import NamedTuple

import psycopg
import pymysql

from tests.support.waiting import wait_until

LEDGER_PREFIX = "rowcast_"


class TableCopy(NamedTuple):
    # Quoted, and joined by commas. The table may gain more before it is restored.
    columns: str
    rows: object


class Tables:
    """The tables of a target. Each change is one step to a reader, and is repeated if it deadlocks."""

    def __init__(self, database):
        self._database = database

    def run(self, *statements):
        self._until_done(lambda cursor: [cursor.execute(each) for each in statements])

    def truncate(self, table):
        """With its descendants."""
        self._until_done(lambda cursor: self._truncate(cursor, table))

    def copy(self):
        """The rows of every table and of the ledger, as of one moment."""

        def read(cursor):
            self._take_snapshot(cursor)
            return {table: self._read(cursor, table) for table in self._names(cursor)}

        return self._until_done(read)

    def restore(self, copy, *, with_ledger):
        """A table that is newer than the copy ends empty, and a newer column null."""

        def is_restored(table):
            return with_ledger or not table.startswith(LEDGER_PREFIX)

        def write(cursor):
            for table in self._empty(cursor, is_restored):
                if table in copy:
                    self._write(cursor, table, copy[table])

        self._until_done(write)

    def _until_done(self, work):
        results = []

        def is_done():
            try:
                with self._transaction() as cursor:
                    result = work(cursor)
            except Exception as error:
                if not self._met_another(error):
                    raise
                return False
            results.append(result)
            return True

        wait_until(is_done, "a change by hand")
        return results[0]

    def _locked(self, cursor, is_chosen):
        """A job may add a table until the others are locked."""
        locked = None
        while locked != (tables := [*filter(is_chosen, self._names(cursor))]):
            self._lock(cursor, tables)
            locked = tables
        return tables

    def _columns(self, cursor, table):
        cursor.execute(f"SELECT * FROM {self._database.quote(table)} LIMIT 0")
        return ", ".join(self._database.quote(column[0]) for column in cursor.description)


class PostgresTables(Tables):
    @contextmanager
    def _transaction(self):
        with self._database.connect() as connection:
            yield connection.cursor()

    def _met_another(self, error):
        return isinstance(error, psycopg.errors.DeadlockDetected)

    def _names(self, cursor):
        cursor.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1")
        return [name for (name,) in cursor]

    def _take_snapshot(self, cursor):
        cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")

    def _lock(self, cursor, tables):
        # In a deadlock it is the job that must give way.
        cursor.execute("SET deadlock_timeout = '1min'")
        cursor.execute(f"LOCK {', '.join(map(self._database.quote, tables))}")

    def _truncate(self, cursor, table):
        cursor.execute(f"TRUNCATE {table} CASCADE")

    def _empty(self, cursor, is_chosen):
        tables = self._locked(cursor, is_chosen)
        # As `pg_restore --disable-triggers` does, so that the order of the tables does not matter.
        cursor.execute("SET session_replication_role = replica")
        cursor.execute(f"TRUNCATE {', '.join(map(self._database.quote, tables))}")
        return tables

    def _read(self, cursor, table):
        columns = self._columns(cursor, table)
        with cursor.copy(f"COPY {self._database.quote(table)} ({columns}) TO STDOUT") as stream:
            return TableCopy(columns, b"".join(map(bytes, stream)))

    def _write(self, cursor, table, copy):
        name = self._database.quote(table)
        with cursor.copy(f"COPY {name} ({copy.columns}) FROM STDIN") as stream:
            stream.write(copy.rows)


class MariaDbTables(Tables):
    _DEADLOCK, _TABLE_CHANGED = 1213, 1412

    @contextmanager
    def _transaction(self):
        where = {"host": "127.0.0.1", "port": self._database.server.port, "user": "root"}
        with closing(pymysql.connect(**where, database=self._database.name)) as connection:
            yield connection.cursor()
            connection.commit()

    def _met_another(self, error):
        codes = (self._DEADLOCK, self._TABLE_CHANGED)
        return isinstance(error, pymysql.Error) and error.args[0] in codes

    def _names(self, cursor):
        cursor.execute("SHOW TABLES")
        return [name for (name,) in cursor]

    def _take_snapshot(self, cursor):
        cursor.execute("START TRANSACTION WITH CONSISTENT SNAPSHOT")

    def _lock(self, cursor, tables):
        cursor.execute(
            f"LOCK TABLES {', '.join(f'{self._database.quote(each)} WRITE' for each in tables)}"
        )

    def _truncate(self, cursor, table):
        """It has no CASCADE. The children's names start as their parent's does."""
        self._empty(cursor, lambda name: name == table or name.startswith(f"{table[:-1]}_"))

    def _empty(self, cursor, is_chosen):
        tables = self._locked(cursor, is_chosen)
        cursor.execute("SET foreign_key_checks = 0")
        for table in tables:
            cursor.execute(f"TRUNCATE {self._database.quote(table)}")
        return tables

    def _read(self, cursor, table):
        columns = self._columns(cursor, table)
        cursor.execute(f"SELECT {columns} FROM {self._database.quote(table)}")
        return TableCopy(columns, cursor.fetchall())

    def _write(self, cursor, table, copy):
        if copy.rows:
            values = ", ".join(cursor.mogrify("%s", [row]) for row in copy.rows)
            name = self._database.quote(table)
            cursor.execute(f"INSERT INTO {name} ({copy.columns}) VALUES {values}")


def tables_of(database):
    if database.engine == "postgres":
        return PostgresTables(database)
    return MariaDbTables(database)


def dump_outbox(database):
    return database.tool("pg_dump", "--schema", "rowcast")


def restore_outbox(database, dump):
    """In one step, and with no connection left from before, as when a server is restored."""
    script = f"""
        BEGIN;
        SET deadlock_timeout = '1min';
        DROP SCHEMA rowcast CASCADE;
        {dump}
        SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE application_name ~ '^rowcast';
        COMMIT;"""
    database.psql(script)
