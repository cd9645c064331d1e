"""Reads rows back, where a trigger, a rule or a policy may have swallowed a write."""

from collections import Counter
from collections.abc import Callable, Sequence

from applier.schema.tables import Names, Row, Table
from outbox.common.errors import DocumentError

# Given a table, the columns to read, and the columns and values that find the rows.
Select = Callable[[Table, Names, Names, Sequence[Row]], list[Row]]

_CAUSES = "A trigger, a rule or a row-level security policy"
_READ_BACK_AS_WRITTEN = (
    "text",
    "integer",
    "decimal",
    "boolean",
    "date",
    "timestamp",
    "timestamptz",
    "uuid",
)


def confirm_written(select: Select, table: Table, rows: Sequence[Row], counted: int | None) -> None:
    """`counted` is how many rows the server said that it wrote, if it says.

    Too few is no proof: a trigger may have put them into a partition, or found nothing to change.
    """
    is_short = counted is not None and counted < len(rows) and bool(table.updated_columns)
    if not (rows and (is_short or table.info.has_hooks)):
        return
    by = table.key or table.columns[:1]
    # If all were counted, a trigger may have changed their other values on purpose.
    plain = (c for c in table.updated_columns if table.type(c).family in _READ_BACK_AS_WRITTEN)
    columns = (*by, *(c for c in plain if is_short and not table.type(c).padded))
    keys = list(dict.fromkeys(map(table.picker(by), rows)))
    if Counter(map(table.picker(columns), rows)) - Counter(select(table, columns, by, keys)):
        raise DocumentError(
            f"table {table.name}: a row is not there after it was written. {_CAUSES} dropped it "
            "or hides it"
        )


def confirm_deleted(select: Select, table: Table, by: Names, keys: Sequence[Row]) -> None:
    if keys and table.info.has_hooks and select(table, by, by, keys):
        raise DocumentError(
            f"table {table.name}: a row is still there after it was deleted. {_CAUSES} kept it. "
            'If rows are meant to stay, say so with "on_delete" or "replace_strategy"'
        )
