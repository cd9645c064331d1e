"""`Additions`: what one mapping gains when it grows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgspec

# A table or a column, as a mapping file has it.
JsonObject = dict[str, Any]


class Additions(msgspec.Struct, omit_defaults=True):
    """Either a whole new `mapping`, or changes to one that exists. It is stored as JSON."""

    mapping: JsonObject | None = None
    # New columns for the tables that the mapping already has, by table name.
    columns: dict[str, dict[str, JsonObject | str]] = {}
    # New child tables, parents first.
    tables: list[JsonObject] = []
    # The table and name of each integer column that becomes a decimal one.
    widened: list[tuple[str, str]] = []

    def __bool__(self) -> bool:
        return bool(self.mapping or self.columns or self.tables or self.widened)

    @property
    def _new_tables(self) -> list[JsonObject]:
        return self.mapping["tables"] if self.mapping else self.tables

    @property
    def table_names(self) -> list[str]:
        """Of the tables that are new."""
        return [table["name"] for table in self._new_tables]

    def only(
        self,
        table: Callable[[JsonObject], bool],
        column: Callable[[str, str, JsonObject | str], bool],
        widening: Callable[[str, str], bool],
    ) -> "Additions":
        """Those that pass their test. A child table also needs its parent to."""
        tables = self._tables_that_pass(table)
        if self.mapping:
            if not tables:
                return Additions()
            return Additions(mapping=self.mapping | {"tables": tables})
        columns: dict[str, dict[str, JsonObject | str]] = {}
        for table_name, new_columns in self.columns.items():
            for name, definition in new_columns.items():
                if column(table_name, name, definition):
                    columns.setdefault(table_name, {})[name] = definition
        widened = [
            (table_name, name) for table_name, name in self.widened if widening(table_name, name)
        ]
        return Additions(columns=columns, tables=tables, widened=widened)

    def _tables_that_pass(self, test: Callable[[JsonObject], bool]) -> list[JsonObject]:
        kept = []
        dropped = set()
        for table in self._new_tables:
            if table.get("parent") in dropped or not test(table):
                dropped.add(table["name"])
            else:
                kept.append(table)
        return kept

    def phrases(self, file: str) -> Iterator[str]:
        """What they are, in words."""
        if self.mapping:
            yield f"added the mapping {file_stem(file)} ({', '.join(self.table_names)})"
        for table, names in self.columns.items():
            yield "added " + ", ".join(f"{table}.{name}" for name in names)
        yield from (f"added the table {table['name']}" for table in self.tables)
        yield from (f"widened {table}.{name} to numeric" for table, name in self.widened)


def file_stem(file: str) -> str:
    stem, _, _extension = file.rpartition(".")
    return stem


def path_of(column: JsonObject | str) -> str:
    return column if isinstance(column, str) else str(column["path"])


def one_or_list(names: Sequence[str]) -> str | list[str]:
    """As a mapping file writes them: one name needs no list."""
    return names[0] if len(names) == 1 else list(names)
