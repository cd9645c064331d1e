"""The steps by which tables change. A step only says what it is, and `runner.py` takes it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from applier.engines.interface.dialect import Dialect
from applier.schema.alterations import Conversion, Rename
from applier.schema.tables import ColumnInfo, ForeignKey, Names, Table, TableInfo, TableName
from outbox.plans import Effect

Tables = dict[TableName, TableInfo]

FRACTIONAL_FAMILIES = ("decimal", "float")


@dataclass(frozen=True)
class Step(ABC):
    # Under the name that it has once the step is done.
    table: TableName

    @abstractmethod
    def statements(self, dialect: Dialect) -> list[str]: ...

    @abstractmethod
    def effect(self, dialect: Dialect) -> Effect:
        """Its line in a plan."""

    @abstractmethod
    def carry_out_on(self, tables: Tables) -> None:
        """Make the descriptions what they will be."""


@dataclass(frozen=True)
class CreateTable(Step):
    design: TableInfo
    # Its foreign key is added after the first load, which is much quicker so.
    defers_foreign_key: bool = False
    # One of those that Rowcast keeps for itself.
    is_internal: bool = False

    def statements(self, dialect: Dialect) -> list[str]:
        if self.defers_foreign_key:
            return dialect.create_table(replace(self.design, foreign_keys=[]))
        return dialect.create_table(self.design)

    def effect(self, dialect: Dialect) -> Effect:
        return Effect(code="create_table", sign="+", subject=str(self.table), text="a new table")

    def carry_out_on(self, tables: Tables) -> None:
        tables[self.table] = self.design


@dataclass(frozen=True)
class AddColumn(Step):
    design: TableInfo
    column: str

    def statements(self, dialect: Dialect) -> list[str]:
        return [dialect.add_column(self.design, self.column)]

    def effect(self, dialect: Dialect) -> Effect:
        return Effect(
            code="add_column",
            sign="+",
            subject=str(self.table),
            column=self.column,
            detail=dialect.column_type(self.design, self.column),
        )

    def carry_out_on(self, tables: Tables) -> None:
        _set_column(tables, self.table, self.column, self.design.columns[self.column])


@dataclass(frozen=True)
class ChangeType(Step):
    # It has the new type.
    design: TableInfo
    column: str
    now: ColumnInfo
    # The version before declared no type for it.
    was_untyped: bool = False
    # The engine converts no values, so they are removed, and a backfill brings them again.
    empties_first: bool = False

    @property
    def conversion(self) -> Conversion:
        return Conversion(str(self.table), self.column, self.now.type.sql, self.was_untyped)

    @property
    def keeps_every_value(self) -> bool:
        """Whether each value is either refused, or can be had again from the new one."""
        old, new = self.now.type, self.design.columns[self.column].type
        if new.family in ("text", "json") or old.family in ("integer", "boolean"):
            return True
        if old.family == "decimal" and new.family == "decimal":
            return new.scale is None or (old.scale is not None and new.scale >= old.scale)
        # The runner refuses a fraction there.
        return old.family in FRACTIONAL_FAMILIES and new.family == "integer"

    def new_type(self, dialect: Dialect) -> str:
        return dialect.column_type(self.design, self.column)

    def statements(self, dialect: Dialect) -> list[str]:
        statement = dialect.change_type(self.design, self.column, self.now)
        if not self.empties_first:
            return [statement]
        table = Table(self.design, (self.column,))
        return [dialect.update(table, {self.column: "NULL"}, "1 = 1"), statement]

    def fraction_query(self, dialect: Dialect) -> str | None:
        """If the change would round values to whole numbers, a query that finds one."""
        becomes_integer = self.design.columns[self.column].type.family == "integer"
        if becomes_integer and self.now.type.family in FRACTIONAL_FAMILIES:
            return dialect.find_fraction(self.design, self.column)
        return None

    def effect(self, dialect: Dialect) -> Effect:
        return Effect(
            code="change_type",
            subject=str(self.table),
            column=self.column,
            detail=f"{self.now.type.sql} -> {self.new_type(dialect)}",
        )

    def carry_out_on(self, tables: Tables) -> None:
        retyped = replace(self.now, type=self.design.columns[self.column].type)
        _set_column(tables, self.table, self.column, retyped)


@dataclass(frozen=True)
class AddUniqueKey(Step):
    columns: Names

    def statements(self, dialect: Dialect) -> list[str]:
        return [dialect.create_index(self.table, self.columns, unique=True)]

    def effect(self, dialect: Dialect) -> Effect:
        text = f"a unique key on ({', '.join(self.columns)})"
        return Effect(code="add_key", sign="+", subject=str(self.table), text=text)

    def carry_out_on(self, tables: Tables) -> None:
        info = tables[self.table]
        tables[self.table] = replace(info, unique=[*info.unique, self.columns])


@dataclass(frozen=True)
class DropForeignKey(Step):
    """For a child table that has another parent now."""

    key: ForeignKey

    def statements(self, dialect: Dialect) -> list[str]:
        return [dialect.drop_foreign_key(self.table, self.key)]

    def effect(self, dialect: Dialect) -> Effect:
        text = f"its foreign key to {self.key.parent}, which is no longer its parent"
        return Effect(code="drop_foreign_key", sign="-", subject=str(self.table), text=text)

    def carry_out_on(self, tables: Tables) -> None:
        info = tables[self.table]
        kept = [key for key in info.foreign_keys if key != self.key]
        tables[self.table] = replace(info, foreign_keys=kept)


@dataclass(frozen=True)
class RenameTable(Step):
    old: TableName

    def statements(self, dialect: Dialect) -> list[str]:
        return [dialect.rename_table(self.old, self.table)]

    def effect(self, dialect: Dialect) -> Effect:
        text = f"renamed from {self.old}, with its rows"
        return Effect(code="rename_table", subject=str(self.table), text=text)

    def carry_out_on(self, tables: Tables) -> None:
        tables[self.table] = replace(tables.pop(self.old), name=self.table)
        for name, info in tables.items():
            keys = [
                key._replace(parent=self.table) if key.parent == self.old else key
                for key in info.foreign_keys
            ]
            tables[name] = replace(info, foreign_keys=keys)


@dataclass(frozen=True)
class RenameColumn(Step):
    old: str
    new: str

    def statements(self, dialect: Dialect) -> list[str]:
        return [dialect.rename_column(self.table, self.old, self.new)]

    def effect(self, dialect: Dialect) -> Effect:
        text = f"renamed from {self.old}, with its values"
        return Effect(code="rename_column", subject=str(self.table), column=self.new, text=text)

    def carry_out_on(self, tables: Tables) -> None:
        def as_renamed(name: str) -> str:
            return self.new if name == self.old else name

        tables[self.table] = tables[self.table].with_column_spelling([self.new], as_renamed)


@dataclass(frozen=True)
class DropTable(Step):
    def statements(self, dialect: Dialect) -> list[str]:
        return [f"DROP TABLE {dialect.table(self.table)}"]

    def effect(self, dialect: Dialect) -> Effect:
        return Effect(
            code="drop_table",
            weight="loss",
            sign="-",
            subject=str(self.table),
            text="dropped, with all its rows",
            needs_force=True,
        )

    def carry_out_on(self, tables: Tables) -> None:
        del tables[self.table]


def step_for(rename: Rename) -> RenameTable | RenameColumn:
    if rename.table is None:
        return RenameTable(TableName.parse(rename.new), TableName.parse(rename.old))
    return RenameColumn(TableName.parse(rename.table), rename.old, rename.new)


def _set_column(tables: Tables, table: TableName, name: str, column: ColumnInfo) -> None:
    tables[table] = replace(tables[table], columns=tables[table].columns | {name: column})
