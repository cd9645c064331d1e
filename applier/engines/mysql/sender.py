"""Sends rows to MySQL or MariaDB, as multi-row statements."""

from collections.abc import Iterator, Sequence

from applier.engines.interface.sender import RowSender
from applier.engines.mysql.driver import MysqlDriver
from applier.engines.placeholders import placeholder
from applier.schema.tables import Names, Row, Table

_ADDRESSES = ("inet4", "inet6")


class MysqlSender(RowSender):
    driver: MysqlDriver
    most_parameters = 20_000
    most_rows = 2000

    def insert_returning(self, table: Table, rows: Sequence[Row], columns: Names) -> list[Row]:
        found = []
        if self.driver.is_mariadb:
            for cells, values in self.chunks(rows):
                returning = " RETURNING " + ", ".join(
                    self.dialect.selected(c, table.type(c)) for c in columns
                )
                found += self.driver.execute(
                    self.dialect.insert_rows(table, cells) + returning, values
                )
            return list(self.as_converted(table, columns, found))
        # MySQL tells only of the first id of a statement, and the rest need not follow it.
        counter = table.info.counter
        assert counter, "the check of the tables refuses any other"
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
        types = {
            n: table.type(c).sql for n, c in enumerate(columns) if table.type(c).sql in _ADDRESSES
        }
        rewritten = [list(row) for row in rows] if types else []
        for row in rewritten:
            casts = (f"CAST({placeholder(n)} AS {sql})" for n, sql in types.items())
            (stored,) = self.driver.execute(f"SELECT {', '.join(casts)}", row)
            for n, value in zip(types, stored, strict=True):
                row[n] = value
        return [*map(tuple, rewritten)] if types else rows

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        """Avoids ON DUPLICATE KEY if a second unique key could make it hit another document's row."""
        columns = table.info.columns
        others = (key for key in table.info.keys if set(key) != set(table.key))
        if not any(
            any(c in table.columns or c not in columns or columns[c].read_only for c in key)
            for key in others
        ):
            super().upsert(table, rows)
        else:
            self._update_or_insert(table, rows)

    def _update_or_insert(self, table: Table, rows: Sequence[Row]) -> None:
        positions, key_of = table.positions(table.key), table.picker(table.key)
        by_key = {key_of(row): row for row in rows}
        assignments = {
            name: placeholder(table.columns.index(name)) for name in table.updated_columns
        }
        where = self.dialect.among(
            table, table.key, [[placeholder(position) for position in positions]]
        )
        for key in self._lock_existing(table, list(by_key)):
            if (row := by_key.pop(key, None)) and assignments:
                self.driver.execute(self.dialect.update(table, assignments, where), row)
        self.insert(table, list(by_key.values()))

    def _lock_existing(self, table: Table, keys: Sequence[Row]) -> Iterator[Row]:
        found = []
        for where, values in self.matching(table, table.key, keys):
            found += self.driver.execute(
                self.dialect.select(table, table.key, where, lock=True), values
            )
        return self.as_converted(table, table.key, found)
