"""The part of an engine that reads the database's catalog."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from applier.engines.interface.driver import Driver
from applier.schema.tables import ForeignKey, Names, TableInfo, TableName


class IndexColumn(NamedTuple):
    """One column of an index, as a catalog lists it. The flags are 0 or 1."""

    # Its name or number.
    index_id: str | int
    is_primary: int
    is_unique: int
    column: str


class ForeignKeyColumn(NamedTuple):
    """One column of a foreign key, as a catalog lists it."""

    key_name: str
    parent_schema: str | None
    parent_table: str
    column: str
    parent_column: str


class ReferringColumn(NamedTuple):
    """One column of a foreign key that points to a given table, as a catalog lists it."""

    key_name: str
    schema: str | None
    table: str
    column: str
    parent_column: str
    # In words, such as "CASCADE" or "no action".
    on_delete: str


class Referrer(NamedTuple):
    """A foreign key that points to a given table."""

    table: TableName
    columns: Names
    references: Names
    # As SQL spells it, such as CASCADE or SET NULL.
    on_delete: str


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

    @abstractmethod
    def referring_columns(self, name: TableName) -> list[ReferringColumn]:
        """Of the foreign keys that point to the table, each in its order."""

    @abstractmethod
    def table_identity(self, name: TableName) -> str | None:
        """A value that differs for another table that has taken its name. None if there is none."""

    def exists(self, name: TableName) -> bool:
        return self.column_names(name) is not None

    def missing_columns(self, name: TableName, columns: Names) -> list[str] | None:
        """Those of the columns that the table lacks. None if there is no such table."""
        present = self.column_names(name)
        if present is None:
            return None
        same_name = self.dialect.same_name
        return [column for column in columns if same_name(column) not in map(same_name, present)]

    def column_names(self, name: TableName) -> list[str] | None:
        """None if there is no such table. An engine may have a quicker way."""
        info = self.describe(name)
        return list(info.columns) if info else None

    def views_by_name(self, name: TableName) -> list[str]:
        """The views that read the table, on an engine where they do not follow a rename."""
        return []

    def views_fixing_type(self, table: TableName, column: str) -> list[str]:
        """The views that keep the column from getting another type."""
        return []

    def rename_column(self, table: TableName, old: str, new: str) -> str:
        """The statement, for a column that exists now. Some servers want its definition in it."""
        return self.dialect.rename_column(table, old, new)

    def referrers(self, name: TableName) -> list[Referrer]:
        keys = defaultdict(list)
        for row in self.referring_columns(name):
            keys[row.key_name, self.dialect.table_name(row.schema, row.table)].append(row)
        return [
            Referrer(
                table,
                tuple(row.column for row in rows),
                tuple(row.parent_column for row in rows),
                rows[0].on_delete.upper().replace("_", " "),
            )
            for (_, table), rows in keys.items()
        ]

    def schemas_with(self, table: str) -> list[str]:
        """The schemas that have a table of that name, for a hint."""
        return []

    def names_in_use(self, schema: str | None) -> list[str]:
        """The names that a new table cannot have. An engine should add views and the like."""
        return self.table_names()

    def column_signatures(self, names: Sequence[TableName]) -> dict[TableName, object]:
        """For each table, a value that changes when the type of one of its columns does.

        It is asked for in every write, so an engine should override it with something quicker.
        """
        signatures: dict[TableName, object] = {}
        for name in names:
            info = self.describe(name)
            signatures[name] = info.columns if info else None
        return signatures

    # Helpers for `describe`

    def add_indexes(self, info: TableInfo, listed: Iterable[IndexColumn]) -> None:
        """The columns of each index must be listed in its order."""
        indexes = defaultdict(list)
        for row in listed:
            indexes[row.index_id, row.is_primary, row.is_unique].append(row.column)
        for (_, is_primary, is_unique), columns in indexes.items():
            info.add_index(tuple(columns), primary=bool(is_primary), unique=bool(is_unique))

    def add_foreign_keys(self, info: TableInfo, listed: Iterable[ForeignKeyColumn]) -> None:
        """The columns of each key must be listed in its order."""
        keys = defaultdict(list)
        for row in listed:
            parent = self.dialect.table_name(row.parent_schema, row.parent_table)
            keys[row.key_name, parent].append(row)
        for (name, parent), rows in keys.items():
            columns = tuple(row.column for row in rows)
            references = tuple(row.parent_column for row in rows)
            info.foreign_keys.append(ForeignKey(columns, parent, references, name))
