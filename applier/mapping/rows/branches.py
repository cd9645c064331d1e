"""`Branch`: one table of a mapping, bound to its columns in the target database."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from xxhash import xxh3_64_digest

from applier.mapping.leftovers.search import LeftoverSearch
from applier.mapping.rows.cells import Cell
from applier.mapping.spec import TableSpec
from applier.mapping.values.convert import Cleaner, from_stored_json
from applier.mapping.values.json_values import BadValue, is_empty
from applier.schema.pending_keys import KEY_TO_ADD
from applier.schema.tables import Catalog, Names, Row, Table, as_lines
from outbox.common.errors import DocumentError

# A table's digest is its `layout_hash`, then a hash of a document's rows in it.
LAYOUT_HASH_BYTES = 4
DIGEST_BYTES = LAYOUT_HASH_BYTES + 8
_NO_ROWS = xxh3_64_digest(b"")


def layout_hash(spec: TableSpec) -> bytes:
    """A hash of the table's name and columns."""
    return xxh3_64_digest(as_lines([spec.ledger_name, spec.ledger_columns]))[:LAYOUT_HASH_BYTES]


def layout_hashes_with_rows(digests: bytes) -> set[bytes]:
    """The `layout_hash` of each table in which a document with these digests has a row."""
    hashes = set()
    for start in range(0, len(digests), DIGEST_BYTES):
        middle = start + LAYOUT_HASH_BYTES
        if digests[middle : start + DIGEST_BYTES] != _NO_ROWS:
            hashes.add(digests[start:middle])
    return hashes


def _conflict_key(spec: TableSpec) -> Names:
    """The columns by which a write finds an existing row. Empty if rows are only inserted."""
    looks_for_rows = spec.upserted or spec.keep_existing
    if looks_for_rows and set(spec.primary_key) <= set(spec.written):
        return spec.primary_key
    return ()


class Branch:
    """One table of a `Tree`, with what is needed to make its rows and link them to its parent.

    A row starts with its link: the values of the foreign key to the parent.
    """

    def __init__(
        self,
        spec: TableSpec,
        parent: "Branch | None",
        index: int,
        catalog: Catalog,
        cleaner: Cleaner,
        search: LeftoverSearch | None,
    ) -> None:
        self._search = search
        self.spec = spec
        self.parent = parent
        self.index = index
        key = _conflict_key(spec)
        self.table = Table(catalog[spec.name], spec.written, key, spec.keep_existing)
        self.key_positions = self.table.positions(key)
        self.key_of = self.table.picker(key)
        # Whether the link refers to a value that the database generates. Until the parent is
        # written, such a link holds the number of the parent's row instead.
        self.generated_link: bool = (
            parent is not None and not set(spec.references) <= parent.known_columns
        )
        # Whether foreign key constraints connect this table all the way up to the root.
        self.has_foreign_key_to_root: bool = self._is_constrained_up_to_root()
        # Rowcast has just created it, and every row that it wrote there has its parent.
        self.is_in_first_load = self.table.info.pending_key == KEY_TO_ADD
        # The columns whose values are known before anything is written.
        self.known_columns: set[str] = set(spec.columns)
        if not self.generated_link:
            self.known_columns.update(spec.link)
        self.cells = [
            Cell(spec, name, self.table.type(name), cleaner, search) for name in spec.columns
        ]
        # The positions of the link's values in the parent's row, if they need no conversion.
        self.copied_link: list[int] | None = None
        if parent and not self.generated_link and self._link_types_match():
            self.copied_link = parent.table.positions(spec.references)
        # A digest starts with this, so that it changes with the columns too.
        self.layout_hash = layout_hash(spec)

    def _is_constrained_up_to_root(self) -> bool:
        parent = self.parent
        if parent is None:
            return False
        if parent.parent and not parent.has_foreign_key_to_root:
            return False
        return any(
            key.columns == self.spec.link and key.parent == parent.spec.name
            for key in self.table.info.foreign_keys
        )

    def link_to(self, parent_row: Row, number: int) -> Row:
        """Return the link for the children of `parent_row`, which is the parent's row `number`."""
        assert self.parent
        if self.generated_link:
            return (number,) * len(self.spec.link)
        referenced = self.parent.table.positions(self.spec.references)
        return self.as_link(tuple([parent_row[position] for position in referenced]))

    def as_link(self, referenced: Row) -> Row:
        """Convert the parent's referenced values to the types of this table's foreign key."""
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
                differs = type_.family != self.parent.table.type(reference).family
                if differs and type(value) in (str, int):
                    value = from_stored_json(type_, value)
            except BadValue as error:
                raise DocumentError(f"column {self.spec.name}.{column}: {error}") from None
            link.append(value)
        return tuple(link)

    def as_links(self, referenced: Sequence[Row]) -> Sequence[Row]:
        """Apply `as_link` to many rows, dropping those that the foreign key could not hold."""
        if self._link_types_match():
            return referenced
        links = []
        for values in referenced:
            with suppress(DocumentError):
                links.append(self.as_link(values))
        return links

    def _link_types_match(self) -> bool:
        assert self.parent
        families = [self.parent.table.type(column).family for column in self.spec.references]
        return families == [self.table.type(column).family for column in self.spec.link]

    def elements(self, parent_element: Any) -> list[Any]:
        """Return the values within the parent's element that each become a row of this table."""
        path = self.spec.source_array
        if path is None:
            return [parent_element]
        try:
            found = path.read(parent_element)
        except BadValue as error:
            raise DocumentError(f"table {self.spec.name}: {error}") from None
        if found is None:
            return []
        if type(found) is list:
            return found
        # A lone value stands where an array was expected.
        search = self._search
        if search and search.refuses_lone_values and (type(found) is not dict or is_empty(found)):
            search.suspected = True
            return []
        return [found]
