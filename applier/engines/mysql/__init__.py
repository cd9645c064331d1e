"""MySQL 8 and MariaDB."""

from applier.engines.interface import EngineParts
from applier.engines.mysql.dialect import MysqlDialect
from applier.engines.mysql.driver import MysqlDriver
from applier.engines.mysql.inspector import MysqlInspector
from applier.engines.mysql.sender import MysqlSender

PARTS = EngineParts(MysqlDialect, MysqlDriver, MysqlInspector, MysqlSender)
