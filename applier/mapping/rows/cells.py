"""`Cell`: computes the value that is written to one column."""

from decimal import Decimal
from typing import Any

from applier.mapping.leftovers.search import LeftoverSearch
from applier.mapping.spec import TableSpec
from applier.mapping.values.convert import Cleaner, column_converter
from applier.mapping.values.exact import exact_converter, meant_family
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
        column = table.columns[name]
        self.column = column
        self.type = type_
        self._table = table
        self._name = name
        self._search = search
        self._place = f"column {table.name}.{name}"
        self._in_key = name in table.primary_key
        self.required = self._in_key or not column.nullable or type_.replaces_null
        is_referenced = any(name in child.references for child in table.children)
        self.is_key = self._in_key or is_referenced or column.is_document_id

        reads_body = column.path is not None and not document_field(column.path, column.origin)
        must_not_lose = reads_body and search is not None and search.keeps
        self._must_not_lose = must_not_lose
        # A value that does not fit goes to `_rest`, unless the row cannot do without it.
        self._spills = must_not_lose and not (self.required or self.is_key)
        # Whether it takes only values that it can give back unchanged.
        self.is_exact = must_not_lose and not (column.chain or column.converts)

        self.convert = column_converter(type_, column.type, cleaner, key=self.is_key)
        # A default comes from the mapping, so it need not be given back unchanged.
        self._convert_default = self.convert
        if self.is_exact:
            self.convert = exact_converter(type_, column.type, self.convert)

    def value(self, scope: Scope) -> Any:
        """Read, transform and convert the value. Raises `DocumentError` if it does not fit."""
        value = None
        try:
            value = self.column.value(scope)
            if value is not None:
                is_default = self.is_exact and self.column.read(scope) is None
                convert = self._convert_default if is_default else self.convert
                value = convert(value)
        except BadValue as error:
            if not (self.column.null_on_error or self._spills):
                raise DocumentError(f"{self._place}: {error}") from None
            if self._search:
                widen = self._fits_a_decimal(value)
                self._search.note_misfit(self._table, self._name, scope.element, widen=widen)
            value = None
        if value is None and self.required:
            raise self._missing()
        return value

    def _missing(self) -> DocumentError:
        source = self.column.path.text if self.column.path else "its value"
        what = "a key" if self._in_key else "not nullable"
        return DocumentError(
            f"{self._place}: {source} is missing or null, and the column is {what}"
        )

    def _fits_a_decimal(self, value: Any) -> bool:
        is_integer = meant_family(self.type, self.column.type) == "integer"
        may_widen = self._must_not_lose and not self.column.chain
        return may_widen and is_integer and type(value) in (int, Decimal)
