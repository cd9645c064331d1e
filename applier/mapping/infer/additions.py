"""`Additions`: what one mapping gains when it grows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgspec

# A table or a column, as a mapping file has it.
JsonObject = dict[str, Any]


class Additions(msgspec.Struct, omit_defaults=True):
    """Either a whole new `mapping`, or changes to one that exists."""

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
    def table_names(self) -> list[str]:
        return [
            table["name"] for table in (self.mapping["tables"] if self.mapping else self.tables)
        ]

    def only(
        self,
        table: Callable[[JsonObject], bool],
        column: Callable[[str, str, JsonObject | str], bool],
        widening: Callable[[str, str], bool],
    ) -> "Additions":
        """Those that pass their test. A child table also needs its parent to."""
        tables, dropped = [], set()
        for entry in self.mapping["tables"] if self.mapping else self.tables:
            if entry.get("parent") in dropped or not table(entry):
                dropped.add(entry["name"])
            else:
                tables.append(entry)
        if self.mapping:
            return Additions(self.mapping | {"tables": tables} if tables else None)
        columns = {
            name: kept
            for name, entries in self.columns.items()
            if (kept := {c: entry for c, entry in entries.items() if column(name, c, entry)})
        }
        return Additions(None, columns, tables, [pair for pair in self.widened if widening(*pair)])

    def phrases(self, file: str) -> Iterator[str]:
        """What they are, in words."""
        if self.mapping:
            yield f"added the mapping {file.rpartition('.')[0]} ({', '.join(self.table_names)})"
        for table, names in self.columns.items():
            yield f"added {', '.join(f'{table}.{name}' for name in names)}"
        yield from (f"added the table {table['name']}" for table in self.tables)
        yield from (f"widened {table}.{name} to numeric" for table, name in self.widened)


def path_of(column: JsonObject | str) -> str:
    return column if isinstance(column, str) else str(column["path"])


def one_or_list(names: Sequence[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else list(names)
