"""A Postgres of the tests' own. ROWCAST_TEST_PG_BIN names other programs than the bundled ones."""

import itertools
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
from psycopg.types.string import TextLoader

from rowcast.embedded.server import PostgresServer
from tests.support.waiting import free_port, need


def full_build():
    """The programs of a Postgres that has TLS and XML, which the bundled one lacks."""
    return need(
        max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None), "postgresql"
    ).parent


class Postgres:
    def __init__(self, programs=None, **settings):
        self.folder = Path(tempfile.mkdtemp(prefix="rowcast-pg-"))
        programs = programs or os.environ.get("ROWCAST_TEST_PG_BIN")
        self.server = PostgresServer(self.folder, programs and Path(programs))
        self.port = free_port()
        self.settings = {
            "listen_addresses": "127.0.0.1",
            "port": self.port,
            "fsync": "off",
            **settings,
        }
        self._numbers = itertools.count()
        self.start()

    def start(self):
        self.server.start(self.folder, self.settings)

    def use_certificate(self, certificate, key):
        """Starts again, with TLS."""
        self.crash()
        owner = (self.folder / "data").stat()
        for path, name in ((certificate, "server.crt"), (key, "server.key")):
            os.chown(shutil.copy(path, self.folder / "data" / name), owner.st_uid, owner.st_gid)
        self.settings["ssl"] = "on"
        self.start()

    def crash(self):
        self.server.stop("immediate")

    def close(self):
        self.crash()
        shutil.rmtree(self.folder)

    def url(self, database, user="postgres"):
        return f"postgresql://{user}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        name = f"test_{next(self._numbers)}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return PostgresDatabase(self, name)


class Queries:
    def rows(self, sql, *values):
        return sorted(self.run(sql, *values), key=repr)

    def column(self, sql, *values):
        return [row[0] for row in self.rows(sql, *values)]

    def value(self, sql, *values):
        rows = self.run(sql, *values)
        return rows[0][0] if rows else None

    def quote(self, name):
        return '"' + name.replace('"', '""') + '"'

    def count(self, table):
        return self.value(f"SELECT count(*) FROM {table}")


class PostgresDatabase(Queries):
    engine = "postgres"

    def __init__(self, server, name):
        self.server = server
        self.name = name
        self.url = server.url(name)
        self._connection = None

    def connect(self, **options):
        return psycopg.connect(self.url, **options)

    def run(self, sql, *values):
        if self._connection is None or self._connection.closed:
            self._connection = self.connect(autocommit=True, prepare_threshold=None)
            self._connection.adapters.register_loader("jsonb", TextLoader)
        cursor = self._connection.execute(sql, values or None)
        return cursor.fetchall() if cursor.description else []

    def exists(self, table):
        return self.value("SELECT to_regclass(%s) IS NOT NULL", table)

    def another(self):
        return type(self)(self.server, self.name)

    @contextmanager
    def reading(self, table):
        """As during a long query on the table."""
        with self.connect() as connection:
            connection.execute(f"SELECT count(*) FROM {table}")
            yield

    def lock_waits(self):
        return self.count(
            "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
        )

    def end_connections(self):
        self.run(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name ~ "
            "'^rowcast'"
        )

    def tool(self, program, *arguments, text=None):
        command = [self.server.server.programs / program, "--dbname", self.url, *arguments]
        result = subprocess.run(command, input=text, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def psql(self, script):
        return self.tool("psql", "-qAtX", "-v", "ON_ERROR_STOP=1", text=script)

    def disconnect(self):
        if self._connection:
            self._connection.close()

    def close(self):
        self.disconnect()
        with psycopg.connect(self.server.url("postgres"), autocommit=True) as connection:
            connection.execute(f"DROP DATABASE IF EXISTS {self.name} WITH (FORCE)")
