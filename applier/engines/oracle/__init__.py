"""Oracle 12.2 and later."""

from applier.engines.interface import EngineParts
from applier.engines.oracle.dialect import OracleDialect
from applier.engines.oracle.driver import OracleDriver
from applier.engines.oracle.inspector import OracleInspector
from applier.engines.oracle.sender import OracleSender

PARTS = EngineParts(OracleDialect, OracleDriver, OracleInspector, OracleSender)
