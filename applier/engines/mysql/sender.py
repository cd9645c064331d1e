"""Sends rows to MySQL or MariaDB, as multi-row statements."""

from collections.abc import Iterator, Sequence

from applier.engines.interface.dialect import placeholder
from applier.engines.interface.sender import RowSender
from applier.engines.mysql.driver import MysqlDriver
from applier.schema.tables import Names, Row, Table

_ADDRESSES = ("inet4", "inet6")


class MysqlSender(RowSender):
    driver: MysqlDriver
    most_parameters = 20_000
    most_rows = 2000

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        if self.driver.is_mariadb:
            return self._insert_with_returning_clause(table, rows, columns)
        return self._insert_one_by_one(table, rows, columns)

    def _insert_with_returning_clause(
        self, table: Table, rows: Sequence[Row], columns: Names
    ) -> list[Row]:
        returned = ", ".join(self.dialect.selected(name, table.type(name)) for name in columns)
        found = []
        for cells, values in self.chunks(rows):
            sql = f"{self.dialect.insert_rows(table, cells)} RETURNING {returned}"
            found += self.driver.execute(sql, values)
        return list(self.as_converted(table, columns, found))

    def _insert_one_by_one(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        """MySQL tells only of the first id of a statement, and the rest need not follow it."""
        counter = table.info.counter
        assert counter, "the check of the tables refuses any other"
        found = []
        for row in rows:
            self.insert(table, [row])
            given = dict(zip(table.columns, row, strict=True))
            number = given.get(counter) or self.driver.connection.insert_id()
            known = given | {counter: number}
            if set(columns) <= known.keys():
                found.append(tuple(known[column] for column in columns))
            else:
                where = f"{self.dialect.quote(counter)} = {placeholder(0)}"
                stored = self.driver.execute(self.dialect.select(table, columns, where), [number])
                found += self.as_converted(table, columns, stored)
        return found

    def as_stored(self, table: Table, columns: Names, rows: Sequence[Row]) -> Sequence[Row]:
        """MariaDB rewrites an IP address in its shortest form."""
        casts = {}
        for position, name in enumerate(columns):
            type_name = table.type(name).sql
            if type_name in _ADDRESSES:
                casts[position] = f"CAST({placeholder(position)} AS {type_name})"
        if not casts:
            return rows
        sql = f"SELECT {', '.join(casts.values())}"
        rewritten = []
        for row in rows:
            cells = list(row)
            (addresses,) = self.driver.execute(sql, row)
            for position, address in zip(casts, addresses, strict=True):
                cells[position] = address
            rewritten.append(tuple(cells))
        return rewritten

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        """Avoids ON DUPLICATE KEY if a second unique key could make it hit another document's row."""
        if _other_key_may_clash(table):
            self._update_or_insert(table, rows)
        else:
            super().upsert(table, rows)

    def _update_or_insert(self, table: Table, rows: Sequence[Row]) -> None:
        key_of = table.picker(table.key)
        unwritten = {key_of(row): row for row in rows}
        # The statement's values are one whole row.
        assignments = {
            name: placeholder(table.columns.index(name)) for name in table.updated_columns
        }
        key_cells = [placeholder(position) for position in table.positions(table.key)]
        where = self.dialect.among(table, table.key, [key_cells])
        for key in self._lock_existing(table, list(unwritten)):
            row = unwritten.pop(key, None)
            if row and assignments:
                self.driver.execute(self.dialect.update(table, assignments, where), row)
        self.insert(table, list(unwritten.values()))

    def _lock_existing(self, table: Table, keys: Sequence[Row]) -> Iterator[Row]:
        found = []
        for where, values in self.matching(table, table.key, keys):
            found += self.driver.execute(
                self.dialect.select(table, table.key, where, lock=True), values
            )
        return self.as_converted(table, table.key, found)


def _other_key_may_clash(table: Table) -> bool:
    """Whether what is written may decide the value of a unique key besides `table.key`."""
    columns = table.info.columns
    for key in table.info.keys:
        if set(key) == set(table.key):
            continue
        for name in key:
            # A part of a key that is not a column is an expression.
            if name in table.columns or name not in columns or columns[name].read_only:
                return True
    return False
