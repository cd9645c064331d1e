"""One table of a mapping, bound to its real columns."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from xxhash import xxh3_64_digest

from applier.mapping.rows.cells import Cell
from applier.mapping.spec import TableSpec
from applier.mapping.values.convert import Cleaner, revive
from applier.mapping.values.json_values import BadValue
from applier.schema.tables import Catalog, Row, Table, as_lines
from outbox.common.errors import DocumentError

MARK_BYTES = 4
DIGEST_BYTES = MARK_BYTES + 8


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
        self.key_of = self.table.picker(key)
        # Until the parent is written, such a link holds the number of the parent's row.
        self.generated_link: bool = (
            parent is not None and not set(spec.references) <= parent.known_columns
        )
        # Foreign keys tie it to the root.
        self.constrained: bool = (
            parent is not None
            and (parent.constrained or not parent.parent)
            and any(
                (key.columns, key.parent) == (spec.link, parent.spec.name)
                for key in self.table.info.foreign_keys
            )
        )
        self.known_columns: set[str] = set(spec.columns if self.generated_link else spec.written)
        self.cells = [Cell(spec, name, self.table.type(name), cleaner) for name in spec.columns]
        # Where the parent's row has the link's values, if they can be taken as they are.
        self.copied_link: list[int] | None = None
        if parent and not self.generated_link and self._links_alike():
            self.copied_link = parent.table.positions(spec.references)
        shape = xxh3_64_digest(as_lines([str(spec.name), spec.written]))
        # A digest starts with this, so that it changes with the columns too.
        self.mark = shape[:MARK_BYTES]
        self.no_rows = self.mark + xxh3_64_digest(b"")

    def had_rows(self, digest: bytes) -> bool:
        """Whether a digest is of this very table, with these columns, and of at least one row."""
        return digest.startswith(self.mark) and digest != self.no_rows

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
                differs = type_.kind != self.parent.table.type(reference).kind
                if differs and type(value) in (str, int):
                    value = revive(type_, value)
            except BadValue as error:
                raise DocumentError(f"column {self.spec.name}.{column}: {error}") from None
            link.append(value)
        return tuple(link)

    def as_links(self, referenced: Sequence[Row]) -> Sequence[Row]:
        """The same for many, without those that no row of this table could hold."""
        if self._links_alike():
            return referenced
        links = []
        for values in referenced:
            with suppress(DocumentError):
                links.append(self.as_link(values))
        return links

    def _links_alike(self) -> bool:
        assert self.parent
        kinds = [self.parent.table.type(column).kind for column in self.spec.references]
        return kinds == [self.table.type(column).kind for column in self.spec.link]

    def elements(self, parent_element: Any) -> list[Any]:
        path = self.spec.source_array
        if path is None:
            return [parent_element]
        try:
            found = path.read(parent_element)
        except BadValue as error:
            raise DocumentError(f"table {self.spec.name}: {error}") from None
        return found if type(found) is list else [] if found is None else [found]
