"""`Cell`: computes the value that is written to one column."""

from typing import Any

from applier.mapping.spec import TableSpec
from applier.mapping.values.convert import Cleaner, column_converter
from applier.mapping.values.json_values import BadValue
from applier.mapping.values.scope import Scope
from applier.schema.types import ColumnType
from outbox.common.errors import DocumentError


class Cell:
    """A mapped column, bound to its type in the target table."""

    def __init__(self, table: TableSpec, name: str, type_: ColumnType, cleaner: Cleaner) -> None:
        self.column = column = table.columns[name]
        self.type = type_
        self._place = f"column {table.name}.{name}"
        self._in_key = name in table.primary_key
        self.required = self._in_key or not column.nullable
        referenced = any(name in child.references for child in table.children)
        self.is_key = self._in_key or referenced or column.is_document_id
        self.convert = column_converter(type_, column.type, cleaner, key=self.is_key)

    def value(self, scope: Scope) -> Any:
        """Read, transform and convert the value. Raises `DocumentError` if it does not fit."""
        try:
            value = self.column.value(scope)
            if value is not None:
                value = self.convert(value)
        except BadValue as error:
            if not self.column.null_on_error:
                raise DocumentError(f"{self._place}: {error}") from None
            value = None
        if value is None and self.required:
            source = self.column.path.text if self.column.path else "its value"
            what = "a key" if self._in_key else "not nullable"
            raise DocumentError(
                f"{self._place}: {source} is missing or null, and the column is {what}"
            )
        return value
