"""SQL tables: their definitions (`TableInfo`), how they are written (`Table`), and their rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import msgspec

from applier.schema.pending_keys import PendingKey
from applier.schema.types import BIGINT, ColumnType

Row = tuple[Any, ...]
Names = tuple[str, ...]

as_lines = msgspec.json.Encoder().encode_lines


class TreeRows(msgspec.Struct, gc=False):
    """One document's rows for a root table and its descendants, with one list for each table."""

    tables: list[list[Row]]
    # The same rows as JSON lines, encoded once for both the digests and bulk loading.
    lines: list[bytes]
    # One digest for each table, concatenated.
    digests: bytes = b""


class EncodedRows(Sequence[Row]):
    """One table's rows from many documents, both as tuples and as JSON `lines`.

    The list of tuples is built on first use, so an engine that loads `lines` never pays for it.
    """

    def __init__(self, documents: Sequence[TreeRows], index: int) -> None:
        self._groups = [document.tables[index] for document in documents]
        self.lines = b"".join([document.lines[index] for document in documents])

    @cached_property
    def _rows(self) -> list[Row]:
        return list(chain.from_iterable(self._groups))

    def __len__(self) -> int:
        return sum(map(len, self._groups))

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    def __getitem__(self, index: Any) -> Any:
        return self._rows[index]


class TableName(NamedTuple):
    """A table's name. A `schema` of None means the connection's default schema."""

    schema: str | None
    name: str

    @classmethod
    def parse(cls, text: str) -> "TableName":
        schema, dot, name = text.partition(".")
        if not dot:
            return cls(None, text)
        return cls(schema, name)

    def __str__(self) -> str:
        return f"{self.schema}.{self.name}" if self.schema else self.name


@dataclass(frozen=True)
class ColumnInfo:
    """The definition of a column."""

    type: ColumnType
    not_null: bool = False
    # The database supplies a value if a write gives none.
    has_default: bool = False
    read_only: bool = False


# The key of a created table whose mapping names none. Replication and managed servers ask for one.
ROW_ID = "_row_id"
GENERATED = ColumnInfo(BIGINT, not_null=True, has_default=True)


class ForeignKey(NamedTuple):
    columns: Names
    parent: TableName
    references: Names
    name: str = ""


@dataclass
class TableInfo:
    """The definition of a table that exists, or of one that is to be created."""

    name: TableName
    columns: dict[str, ColumnInfo]
    primary_key: Names = ()
    unique: list[Names] = field(default_factory=list)
    indexes: list[Names] = field(default_factory=list)
    foreign_keys: list[ForeignKey] = field(default_factory=list)
    # False where a bulk load would bypass rules or row-level security.
    allows_bulk_load: bool = True
    is_view: bool = False
    # A trigger, a rule or row-level security may drop or hide a write, with no error.
    has_hooks: bool = False
    # The commands for which row-level security gives this role no policy.
    without_policy: Names = ()
    # False where the values that an insert generated cannot be read back.
    returns_generated: bool = True
    # The column that counts up by itself, if that is the only way to find a row just inserted.
    counter: str | None = None
    # Rows are updated often, so the table is created with free space in its pages.
    updated_often: bool = False
    # Read only on Postgres.
    comment: str = ""
    # Set by `Target.with_pending_keys`.
    pending_key: PendingKey | None = None

    def add_index(self, columns: Names, *, primary: bool, unique: bool) -> None:
        if primary:
            self.primary_key = columns
        elif unique:
            self.unique.append(columns)
        else:
            self.indexes.append(columns)

    def with_column_spelling(
        self, wanted: Iterable[str], same_name: Callable[[str], str]
    ) -> "TableInfo":
        """Return a copy whose column names are spelled as in `wanted`.

        `same_name` normalizes a name, so that names the engine treats as equal compare equal.
        """
        spellings = {same_name(name): name for name in wanted}

        def spelled(name: str) -> str:
            return spellings.get(same_name(name), name)

        def names(columns: Names) -> Names:
            return tuple(spelled(name) for name in columns)

        return replace(
            self,
            columns={spelled(name): column for name, column in self.columns.items()},
            primary_key=names(self.primary_key),
            unique=[names(key) for key in self.unique],
            indexes=[names(index) for index in self.indexes],
            foreign_keys=[key._replace(columns=names(key.columns)) for key in self.foreign_keys],
            counter=spelled(self.counter) if self.counter else self.counter,
        )

    @property
    def keys(self) -> list[Names]:
        """The primary key, if there is one, and then the unique keys."""
        if self.primary_key:
            return [self.primary_key, *self.unique]
        return self.unique


@dataclass(frozen=True, eq=False)
class Table:
    """A table as statements write it. `columns` are those that a row fills, in the row's order."""

    info: TableInfo
    columns: Names
    key: Names = ()
    keep_existing: bool = False

    @property
    def name(self) -> TableName:
        return self.info.name

    def type(self, column: str) -> ColumnType:
        return self.info.columns[column].type

    def positions(self, columns: Names) -> list[int]:
        return [self.columns.index(column) for column in columns]

    def picker(self, columns: Names) -> Callable[[Row], Row]:
        """Return a function that picks the values of `columns` from a row."""
        positions = self.positions(columns)
        if len(positions) > 1:
            return itemgetter(*positions)
        # Given one position, `itemgetter` would return the bare value. A slice gives a tuple.
        if not positions:
            return itemgetter(slice(0))
        (position,) = positions
        return itemgetter(slice(position, position + 1))

    @property
    def has_loose_key(self) -> bool:
        """Whether the database may treat two different keys as equal."""
        return any(self.type(column).loose for column in self.key)

    @property
    def updated_columns(self) -> Names:
        """The columns that an upsert sets in an existing row."""
        if self.keep_existing:
            return ()
        return tuple(column for column in self.columns if column not in self.key)


Catalog = Mapping[TableName, TableInfo]
