"""The renames and conversions that come with a version of the mappings. They are stored as JSON."""

from collections.abc import Iterable, Sequence

import msgspec


class Rename(msgspec.Struct, frozen=True, omit_defaults=True):
    """Of a table, or of a column. A list of these is carried out in its order."""

    old: str
    new: str
    # For a column, the name that its table has by then.
    table: str | None = None

    def __str__(self) -> str:
        if self.table is None:
            return f"the table {self.old} to {self.new}"
        return f"{self.table}.{self.old} to {self.new}"


class Conversion(msgspec.Struct, frozen=True, omit_defaults=True):
    """A column that got another type. Its names are those after the renames."""

    table: str
    column: str
    former_type: str
    # The version before declared no type for it.
    was_untyped: bool = False


class Alterations(msgspec.Struct, frozen=True, omit_defaults=True):
    renames: list[Rename] = []
    conversions: list[Conversion] = []

    def __bool__(self) -> bool:
        return bool(self.renames or self.conversions)


def backwards(renames: Sequence[Rename]) -> list[Rename]:
    """The renames that undo these."""
    return [Rename(each.new, each.old, each.table) for each in reversed(renames)]


def table_after(renames: Iterable[Rename], table: str) -> str:
    for rename in renames:
        if rename.table is None and rename.old == table:
            table = rename.new
    return table


def column_after(renames: Iterable[Rename], table: str, column: str) -> str:
    for rename in renames:
        if rename.table is None and rename.old == table:
            table = rename.new
        elif rename.table == table and rename.old == column:
            column = rename.new
    return column
