"""`Tree`: a root table and its descendants, which turns a document into their rows."""

from collections.abc import Callable
from functools import cached_property

from applier.mapping.leftovers.search import LeftoverSearch
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.row_function import row_maker
from applier.mapping.spec import TableSpec
from applier.mapping.values.convert import Cleaner
from applier.mapping.values.scope import Document, Scope, named_document
from applier.schema.tables import Catalog, Row, TreeRows
from outbox.common.errors import DocumentError
from outbox.naming import Naming


class Tree:
    """A table with no parent, and its descendants, which are written as a whole.

    `branches` has one `Branch` for each table, parents first.
    """

    def __init__(
        self,
        root: TableSpec,
        catalog: Catalog,
        cleaner: Cleaner,
        search: LeftoverSearch | None = None,
        *,
        naming: Naming,
    ) -> None:
        self._naming = naming
        by_spec: dict[TableSpec | None, Branch] = {}
        for index, spec in enumerate(root.with_descendants()):
            by_spec[spec] = Branch(spec, by_spec.get(spec.parent), index, catalog, cleaner, search)
        self.branches = list(by_spec.values())
        self.by_table = {branch.spec.name: branch for branch in self.branches}
        self.root = self.branches[0]
        self.name = str(root.name)
        self.ledger_name = root.ledger_name
        # Merged child tables whose key omits the parent, so two documents may produce the same key.
        self.shared_key_branches = [branch for branch in self.branches if _has_shared_key(branch)]
        self._search = search
        # The key follows from the id alone, so a tombstone needs no ledger entry to find it.
        self.keyed_on_id = root.has_documents_name_as_key(naming)
        # The key is the id as text, so it is unique. Any other key may be shared by two documents:
        # even two different ids may convert to the same number or UUID.
        self.key_is_id = self.keyed_on_id and all(
            self.root.table.type(name).family == "text" for name in root.primary_key
        )

    @cached_property
    def rows(self) -> Callable[[Document, int], TreeRows]:
        """The function that makes a document's rows, given how many it may have."""
        return row_maker(self.branches, self._search)

    def key_from_id(self, doc_id: str) -> Row | None:
        """Return the root row's key for a document id, or None if the table cannot hold it."""
        try:
            scope = Scope(named_document(doc_id, None, {}, self._naming), {})
            return tuple(
                [self.root.cells[position].value(scope) for position in self.root.key_positions]
            )
        except DocumentError:
            return None

    def id_from_key(self, key: Row) -> str:
        """The reverse, where `key_is_id`. The id is escaped, as the key and the ledger have it."""
        parts = dict(zip(self.root.spec.key_fields, key, strict=True))
        return self._naming.name(str(parts["id"]), parts.get("source_db"))


def _has_shared_key(branch: Branch) -> bool:
    spec = branch.spec
    if branch.parent is None or not spec.merge or spec.children or branch.generated_link:
        return False
    return not set(spec.link) <= set(branch.table.key)
