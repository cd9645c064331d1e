"""`Room`: how many more columns and tables may be added, and which names are free."""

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


class Room:
    """The limits of one job's target. It keeps count of the tables that it has named."""

    def __init__(
        self,
        limit: RowLimit,
        catalog: Catalog,
        own_tables: Collection[TableName],
        other_names: Callable[[str | None], Iterable[str]],
    ) -> None:
        """`other_names` lists what is in a schema. It is called only if a table is to be named."""
        self._limit, self._catalog, self._other_names = limit, catalog, other_names
        self._tables = set(own_tables)
        self._names: dict[str | None, set[str]] = {}

    @property
    def tables_left(self) -> int:
        return MAX_TABLES - len(self._tables)

    def name_tables(
        self, wanted: Mapping[_Key, Sequence[str]], schema: str | None = None
    ) -> dict[_Key, str]:
        if wanted and schema not in self._names:
            self._names[schema] = set(self._other_names(schema))
        taken = [*self._names.get(schema, ()), *(table.name for table in self._tables)]
        names = {
            k: TableName(schema, n) for k, n in choose_names(wanted, taken, TABLE_BYTES).items()
        }
        self._tables.update(names.values())
        return {key: str(name) for key, name in names.items()}

    def columns_of(self, table: TableSpec) -> dict[str, ColumnType]:
        """Also those that the table has beside the mapped ones."""
        mapped = dict.fromkeys((*table.primary_key, *table.link), TEXT)
        mapped |= {name: column.type or TEXT for name, column in table.columns.items()}
        info = self._catalog.get(table.name)
        return mapped | {name: c.type for name, c in (info.columns if info else {}).items()}

    def fits(self, columns: Collection[ColumnType]) -> bool:
        """Whether a row with a value in each of these columns can be stored."""
        return len(columns) <= MAX_COLUMNS and self._limit.holds(columns)
