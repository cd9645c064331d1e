"""Postgres."""

from applier.engines.interface import EngineParts
from applier.engines.postgres.dialect import PostgresDialect
from applier.engines.postgres.driver import PostgresDriver
from applier.engines.postgres.inspector import PostgresInspector
from applier.engines.postgres.sender import PostgresSender

PARTS = EngineParts(PostgresDialect, PostgresDriver, PostgresInspector, PostgresSender)
