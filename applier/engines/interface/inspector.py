"""The part of an engine that reads the database's catalog."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from applier.engines.interface.driver import Driver
from applier.schema.tables import ForeignKey, Row, TableInfo, TableName


class Inspector(ABC):
    """Describes the tables that exist."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.dialect = driver.dialect

    @abstractmethod
    def describe(self, name: TableName) -> TableInfo | None:
        """The table's columns, keys and indexes, or None if there is no such table."""

    @abstractmethod
    def table_names(self) -> list[str]:
        """The tables in the connection's schema."""

    def schemas_with(self, table: str) -> list[str]:
        """The schemas that have a table of that name, for a hint."""
        return []

    def names_in_use(self, schema: str | None) -> list[str]:
        """The names that a new table cannot have. An engine should add views and the like."""
        return self.table_names()

    def column_marks(self, names: Sequence[TableName]) -> dict[TableName, object]:
        """For each table, a value that changes when the type of one of its columns does.

        It is asked for in every write, so an engine should override it with something quicker.
        """
        return {name: (info := self.describe(name)) and info.columns for name in names}

    def add_keys(
        self, info: TableInfo, indexes: Iterable[Row], foreign_keys: Iterable[Row]
    ) -> None:
        """A helper for `describe`: fill in the keys from catalog rows, one per column, in order.

        An index row is (name, primary, unique, column). A foreign key row is (name, schema,
        parent, column, referenced column).
        """
        for (_, primary, unique), columns in _grouped(indexes).items():
            info.add_index(
                tuple(name for (name,) in columns), primary=bool(primary), unique=bool(unique)
            )
        for (_, schema, parent), pairs in _grouped(foreign_keys).items():
            name = TableName(None if schema == self.dialect.schema else schema, parent)
            info.foreign_keys.append(
                ForeignKey(tuple(p[0] for p in pairs), name, tuple(p[1] for p in pairs))
            )


def _grouped(rows: Iterable[Row]) -> dict[Row, list[Row]]:
    groups: dict[Row, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[:3]), []).append(tuple(row[3:]))
    return groups
