"""SQL Server."""

from applier.engines.interface import EngineParts
from applier.engines.mssql.dialect import MssqlDialect
from applier.engines.mssql.driver import MssqlDriver
from applier.engines.mssql.inspector import MssqlInspector
from applier.engines.mssql.sender import MssqlSender

PARTS = EngineParts(MssqlDialect, MssqlDriver, MssqlInspector, MssqlSender)
