"""Sends rows to SQL Server, as multi-row statements."""

from collections.abc import Sequence

from applier.engines.interface.sender import RowSender
from applier.engines.mssql.dialect import MssqlDialect
from applier.schema.tables import Names, Row, Table


class MssqlSender(RowSender):
    dialect: MssqlDialect
    outlives_errors = False

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        found = []
        for cells, values in self.chunks(rows):
            sql = self.dialect.insert_returning(table, cells, columns)
            found += self.driver.execute(sql, values)
        return list(self.as_converted(table, columns, found))
