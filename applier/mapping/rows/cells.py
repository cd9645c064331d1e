"""`Cell`: computes the value that is written to one column."""

from decimal import Decimal
from typing import Any

from applier.mapping.leftovers.search import LeftoverSearch
from applier.mapping.spec import TableSpec
from applier.mapping.values.convert import Cleaner, column_converter
from applier.mapping.values.exact import exact_converter, meant_kind
from applier.mapping.values.json_values import BadValue
from applier.mapping.values.scope import Scope, document_field
from applier.schema.types import ColumnType
from outbox.common.errors import DocumentError


class Cell:
    """A mapped column, bound to its type in the target table."""

    def __init__(
        self,
        table: TableSpec,
        name: str,
        type_: ColumnType,
        cleaner: Cleaner,
        search: LeftoverSearch | None,
    ) -> None:
        self.column = column = table.columns[name]
        self.type = type_
        self._table, self._name, self._search = table, name, search
        self._place = f"column {table.name}.{name}"
        self._in_key = name in table.primary_key
        self.required = self._in_key or not column.nullable or type_.replaces_null
        referenced = any(name in child.references for child in table.children)
        self.is_key = self._in_key or referenced or column.is_document_id
        self.convert = self._convert_default = column_converter(
            type_, column.type, cleaner, key=self.is_key
        )
        reads = column.path and not document_field(column.path, column.origin)
        # A value that does not fit goes to `_rest`, unless the row cannot do without it.
        self._spills = bool(
            search and search.keeps and reads and not (self.required or self.is_key)
        )
        self.is_exact = bool(search and search.keeps and reads and not column.chain)
        if self.is_exact:
            self.convert = exact_converter(type_, column.type, self.convert)

    def value(self, scope: Scope) -> Any:
        """Read, transform and convert the value. Raises `DocumentError` if it does not fit."""
        value = None
        try:
            value = self.column.value(scope)
            if value is not None:
                is_default = self.is_exact and self.column.read(scope) is None
                value = self._convert_default(value) if is_default else self.convert(value)
        except BadValue as error:
            if not (self.column.null_on_error or self._spills):
                raise DocumentError(f"{self._place}: {error}") from None
            if self._search:
                widen = self._fits_a_decimal(value)
                self._search.note_misfit(self._table, self._name, scope.element, widen=widen)
            value = None
        if value is None and self.required:
            source = self.column.path.text if self.column.path else "its value"
            what = "a key" if self._in_key else "not nullable"
            raise DocumentError(
                f"{self._place}: {source} is missing or null, and the column is {what}"
            )
        return value

    def _fits_a_decimal(self, value: Any) -> bool:
        is_integer = meant_kind(self.type, self.column.type) == "integer"
        return self.is_exact and is_integer and type(value) in (int, Decimal)
