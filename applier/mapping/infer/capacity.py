"""`TargetCapacity`: how many more columns and tables may be added, and which names are free."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TypeVar

from applier.mapping.infer.names import TABLE_BYTES, choose_names
from applier.mapping.spec import TableSpec
from applier.schema.tables import Catalog, TableName
from applier.schema.types import TEXT, ColumnType, RowLimit

MAX_COLUMNS = 500
MAX_TABLES_PER_MAPPING = 100
MAX_TABLES = 1000
MAX_KINDS = 200

_Key = TypeVar("_Key")


class TargetCapacity:
    """The limits of one job's target. It keeps count of the tables that it has named."""

    def __init__(
        self,
        limit: RowLimit,
        catalog: Catalog,
        own_tables: Collection[TableName],
        other_names: Callable[[str | None], Iterable[str]],
    ) -> None:
        """`other_names` lists what is in a schema. It is called only if a table is to be named."""
        self._row_limit = limit
        self._catalog = catalog
        self._list_other_names = other_names
        self._tables = set(own_tables)
        self._other_names_by_schema: dict[str | None, set[str]] = {}

    @property
    def tables_left(self) -> int:
        return MAX_TABLES - len(self._tables)

    def name_tables(
        self, wanted: Mapping[_Key, Sequence[str]], schema: str | None = None
    ) -> dict[_Key, str]:
        """A free name for each new table, made of the parts that are `wanted` for it."""
        if not wanted:
            return {}
        if schema not in self._other_names_by_schema:
            self._other_names_by_schema[schema] = set(self._list_other_names(schema))
        taken = self._other_names_by_schema[schema] | {table.name for table in self._tables}
        names = {}
        for key, name in choose_names(wanted, taken, TABLE_BYTES).items():
            table = TableName(schema, name)
            self._tables.add(table)
            names[key] = str(table)
        return names

    def columns_of(self, table: TableSpec) -> dict[str, ColumnType]:
        """The mapped columns, and any others that the table has in the target."""
        columns = dict.fromkeys((*table.primary_key, *table.link), TEXT)
        columns |= {name: column.type or TEXT for name, column in table.columns.items()}
        in_target = self._catalog.get(table.name)
        if in_target:
            columns |= {name: column.type for name, column in in_target.columns.items()}
        return columns

    def fits(self, columns: Collection[ColumnType]) -> bool:
        """Whether a row with a value in each of these columns can be stored."""
        return len(columns) <= MAX_COLUMNS and self._row_limit.holds(columns)
