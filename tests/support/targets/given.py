"""Databases that are reached through Rowcast's own engines, and servers that a variable names."""

import os
import secrets
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import pytest

from applier.engines import open_engine
from applier.engines.settings import TargetSettings
from applier.schema.tables import TableName
from rowcast.config.urls import database_url
from tests.support.targets.postgres import Queries

_VARIABLES = {engine: f"ROWCAST_TEST_{engine.upper()}_URL" for engine in ("mssql", "oracle")}
REAL_SERVERS = [
    pytest.param(
        engine, marks=pytest.mark.skipif(name not in os.environ, reason=f"{name} is not set")
    )
    for engine, name in _VARIABLES.items()
]
_LOCK_WAITS = {
    "mysql": "information_schema.innodb_trx WHERE trx_state = 'LOCK WAIT'",
    "mssql": "sys.dm_exec_requests WHERE blocking_session_id > 0",
    "oracle": "v$session WHERE blocking_session IS NOT NULL",
}


class EngineDatabase(Queries):
    def __init__(self, server, url, drop=lambda: None):
        self.server = server
        self.url = url
        self._drop = drop
        self._engine = open_engine(TargetSettings(**database_url(url, "the tests")))
        self.engine = self._engine.settings.engine
        self.name = self._engine.settings.database
        self.quote = self._engine.dialect.quote

    def _connected(self):
        if self._engine.connection is None:
            self._engine.connect("tests", 600)
        return self._engine

    def run(self, sql):
        with self._connected().transaction(lock_seconds=30):
            return [tuple(row) for row in self._engine.execute(sql)]

    def administer(self, sql):
        """Outside a transaction."""
        self._connected().execute(sql)

    def exists(self, table):
        with self._connected().transaction():
            return self._engine.describe(TableName.parse(table)) is not None

    def another(self):
        return type(self)(self.server, self.url)

    @contextmanager
    def reading(self, table):
        """As during a long query on the table."""
        hint = " WITH (HOLDLOCK)" if self.engine == "mssql" else ""
        with closing(self.another()) as other, other._connected().transaction():
            other._engine.execute(f"SELECT count(*) FROM {table}{hint} WHERE doc_id = ''")
            yield

    def lock_waits(self):
        return self.count(_LOCK_WAITS[self.engine])

    def disconnect(self):
        self._engine.close()

    def close(self):
        self.disconnect()
        self._drop()


class GivenServer:
    """The URL is an administrator's: each test gets a database, or on Oracle a user, of its own."""

    def __init__(self, engine):
        self._url = os.environ[_VARIABLES[engine]]

    def new_database(self):
        admin, name = EngineDatabase(self, self._url), f"rowcast_test_{secrets.token_hex(4)}"
        parts = urlsplit(self._url)
        if admin.engine == "mssql":
            admin.administer(f"CREATE DATABASE {name}")
            drop = (
                f"ALTER DATABASE {name} SET SINGLE_USER WITH ROLLBACK IMMEDIATE; DROP DATABASE "
                f"{name}"
            )
            url = parts._replace(path=f"/{name}")
        else:
            password = f"p{secrets.token_hex(8)}"
            admin.administer(f"GRANT DBA TO {name} IDENTIFIED BY {password}")
            drop = f"DROP USER {name} CASCADE"
            url = parts._replace(netloc=f"{name}:{password}@{parts.netloc.rpartition('@')[2]}")
        return EngineDatabase(
            self, url.geturl(), lambda: (admin.administer(drop), admin.disconnect())
        )
