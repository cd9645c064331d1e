"""A mapping's tables, bound to the real columns, turning a document into rows."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from hashlib import blake2b
from typing import Any

import msgspec

from applier.mapping.convert import Cleaner, column_converter, revive
from applier.mapping.scope import Document, Scope
from applier.mapping.spec import ColumnSpec, TableSpec
from applier.mapping.tables import Catalog, Row, Table
from applier.mapping.values import BadValue
from outbox.errors import DocumentError

DIGEST_BYTES = 10

Cell = Callable[[Scope], Any]
# One document's rows for each table of a tree.
TreeRows = list[list[Row]]

_encode = msgspec.msgpack.Encoder().encode


class Branch:
    """One table. Its rows start with the columns that link them to their parent."""

    def __init__(
        self,
        spec: TableSpec,
        parent: "Branch | None",
        index: int,
        catalog: Catalog,
        cleaner: Cleaner,
    ) -> None:
        self.spec = spec
        self.parent = parent
        self.index = index
        key = spec.primary_key if spec.upserted or spec.keep_existing else ()
        key = key if set(key) <= set(spec.written) else ()
        self.table = Table(catalog[spec.name], spec.written, key, spec.keep_existing)
        self.key_positions = self.table.positions(key)
        # Until the parent is written, such a link holds the number of the parent's row.
        self.generated_link: bool = (
            parent is not None and not set(spec.references) <= parent.known_columns
        )
        self.known_columns: set[str] = set(spec.columns if self.generated_link else spec.written)
        referenced = {column for child in spec.children for column in child.references}
        self.cells = [
            self._cell(name, column, cleaner, name in spec.primary_key, name in referenced)
            for name, column in spec.columns.items()
        ]
        self._hasher = blake2b(
            _encode((str(spec.name), spec.written)), digest_size=DIGEST_BYTES - 2
        )
        self._mark = self._hasher.digest()[:2]
        self.no_rows = self.digest([])

    def digest(self, rows: list[Row]) -> bytes:
        hasher = self._hasher.copy()
        hasher.update(_encode(rows))
        return self._mark + hasher.digest()

    def had_rows(self, digest: bytes) -> bool:
        """Whether a digest is of this very table, with these columns, and of at least one row."""
        return digest.startswith(self._mark) and digest != self.no_rows

    def key_of(self, row: Row) -> Row:
        return tuple([row[position] for position in self.key_positions])

    def link_to(self, parent_row: Row, number: int) -> Row:
        assert self.parent
        if self.generated_link:
            return (number,) * len(self.spec.link)
        referenced = self.parent.table.positions(self.spec.references)
        return self.as_link(tuple([parent_row[position] for position in referenced]))

    def as_link(self, referenced: Row) -> Row:
        """The parent's values, in the types of this table's columns."""
        assert self.parent
        link = []
        for column, reference, value in zip(
            self.spec.link, self.spec.references, referenced, strict=True
        ):
            type_ = self.table.type(column)
            try:
                if value is None:
                    raise BadValue(
                        None, f"in {self.parent.spec.name}.{reference} cannot be a parent's key"
                    )
                if type_.kind != self.parent.table.type(reference).kind and type(value) in (
                    str,
                    int,
                ):
                    value = revive(type_, value)
            except BadValue as error:
                raise DocumentError(f"column {self.spec.name}.{column}: {error}") from None
            link.append(value)
        return tuple(link)

    def as_links(self, referenced: Sequence[Row]) -> Sequence[Row]:
        """The same for many, without those that no row of this table could hold."""
        assert self.parent
        kinds = [self.parent.table.type(column).kind for column in self.spec.references]
        if kinds == [self.table.type(column).kind for column in self.spec.link]:
            return referenced
        links = []
        for values in referenced:
            with suppress(DocumentError):
                links.append(self.as_link(values))
        return links

    def elements(self, parent_element: Any) -> list[Any]:
        path = self.spec.source_array
        if path is None:
            return [parent_element]
        try:
            found = path.read(parent_element)
        except BadValue as error:
            raise DocumentError(f"table {self.spec.name}: {error}") from None
        return found if type(found) is list else [] if found is None else [found]

    def _cell(
        self, name: str, column: ColumnSpec, cleaner: Cleaner, in_key: bool, referenced: bool
    ) -> Cell:
        is_key = in_key or referenced or column.is_document_id
        convert = column_converter(self.table.type(name), column.type, cleaner, key=is_key)
        place = f"column {self.spec.name}.{name}"

        def cell(scope: Scope) -> Any:
            try:
                value = column.value(scope)
                if value is not None:
                    value = convert(value)
            except BadValue as error:
                if not column.null_on_error:
                    raise DocumentError(f"{place}: {error}") from None
                value = None
            if value is None and (in_key or not column.nullable):
                what = "a key" if in_key else "not nullable"
                source = column.path.text if column.path else "its value"
                raise DocumentError(
                    f"{place}: {source} is missing or null, and the column is {what}"
                )
            return value

        return cell


class Tree:
    """A table with no parent, and its descendants, parents first. It is written as a whole."""

    def __init__(self, root: TableSpec, catalog: Catalog, cleaner: Cleaner) -> None:
        by_spec: dict[TableSpec | None, Branch] = {}
        for index, spec in enumerate(root.family()):
            by_spec[spec] = Branch(spec, by_spec.get(spec.parent), index, catalog, cleaner)
        self.branches = list(by_spec.values())
        self.root = self.branches[0]
        self.name = str(root.name)
        id_columns = [c for c in root.primary_key if root.columns[c].is_document_id]
        # The key follows from the id alone, so a tombstone needs no ledger entry to find it.
        self.keyed_on_id = list(root.primary_key) == id_columns
        # Two documents may come to the same key. Even two ids may, as a number or a UUID.
        self.shared_keys = not any(self.root.table.type(c).kind == "text" for c in id_columns)
        self.key_is_id = self.keyed_on_id and not self.shared_keys

    def key_from_id(self, doc_id: str) -> Row | None:
        """None if the table could not hold that id."""
        scope = Scope(Document(doc_id, None, {}), {})
        try:
            return tuple([self.root.cells[position](scope) for position in self.root.key_positions])
        except DocumentError:
            return None

    def rows(self, document: Document, most_rows: int) -> TreeRows:
        """Raises OverflowError past `most_rows`, before making them."""
        top = Scope(document, document.body)
        elements = [[document.body]]
        rows = [[tuple([cell(top) for cell in self.root.cells])]]
        most_rows -= 1
        for branch in self.branches[1:]:
            assert branch.parent
            own_elements, own_rows = [], []
            parents = zip(elements[branch.parent.index], rows[branch.parent.index], strict=True)
            for number, (parent, parent_row) in enumerate(parents):
                found = branch.elements(parent)
                if (most_rows := most_rows - len(found)) < 0:
                    raise OverflowError
                link = branch.link_to(parent_row, number) if found else ()
                own_elements += found
                for position, element in enumerate(found):
                    scope = Scope(document, element, parent, position)
                    own_rows.append((*link, *[cell(scope) for cell in branch.cells]))
            elements.append(own_elements)
            rows.append(own_rows)
        return rows
