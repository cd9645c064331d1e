"""`Mapper`: parses a change from the outbox, finds its mapping and makes its rows."""

import graphlib
from collections.abc import Sequence
from functools import cached_property

import msgspec

from applier.mapping.files.choice import is_wanted
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.leftovers.coverage import Coverage
from applier.mapping.leftovers.exclusion import remove
from applier.mapping.leftovers.search import Leftover, LeftoverSearch
from applier.mapping.rows.near_misses import NearMisses
from applier.mapping.rows.trees import Tree
from applier.mapping.spec import MappingSpec
from applier.mapping.values.convert import Cleaner
from applier.mapping.values.json_values import depth, from_json, to_json
from applier.mapping.values.paths import path_text
from applier.mapping.values.scope import Document, named_document
from applier.schema.tables import Catalog, TableName, TreeRows
from outbox.changes import Claimed
from outbox.common.errors import DocumentError
from outbox.common.limits import Limits
from outbox.ids import unescape_key
from outbox.naming import BY_ID, Naming

UNMATCHED = "no mapping matches it, and schema_mappings is strict"
_MOST_PATHS_SHOWN = 5


class BoundMapping:
    """A mapping bound to the target's tables, with one tree for each root table."""

    def __init__(
        self, spec: MappingSpec, catalog: Catalog, cleaner: Cleaner, naming: Naming
    ) -> None:
        self.spec = spec
        # The JSON table has no search, as it leaves nothing out.
        self.search: LeftoverSearch | None = None
        if spec.source is not None:
            self.search = LeftoverSearch(spec)
        self.trees = [
            Tree(root, catalog, cleaner, self.search, naming=naming) for root in spec.roots
        ]
        self._cleaner = cleaner

    def rows(self, document: Document, max_rows: int) -> tuple[list[TreeRows], Sequence[Leftover]]:
        """The document's rows, and the values that no column took."""
        spec = self.spec
        search = self.search
        for keys in spec.exclude:
            remove(document.body, keys)
        if not search:
            return self._rows(document, max_rows), ()

        if search.suspected:
            search.reset()
        rows = self._rows(document, max_rows)
        leftovers: Sequence[Leftover] = ()
        if search.suspected:
            leftovers = search.run(document.body)
        if spec.new_fields == "fail" and (leftovers or search.layout.is_guess):
            _refuse_leftovers(spec, document)
        if search.rests:
            # Only now is it known what goes into `_rest`.
            rows = self._rows(document, max_rows)
        return rows, leftovers

    def _rows(self, document: Document, rows_left: int) -> list[TreeRows]:
        self._cleaner.replaced = 0
        rows: list[TreeRows] = []
        for tree in self.trees:
            if rows:
                previous = rows[-1]
                rows_left -= sum(map(len, previous.tables))
            rows.append(tree.rows(document, rows_left))
        return rows

    @cached_property
    def keys_if_ids(self) -> str | None:
        """The ledger's `parent_keys` if every root is keyed by the document id, or else None.

        In that case the value is the same for every document, so it is computed once.
        """
        if all(tree.key_is_id for tree in self.trees):
            return to_json({tree.ledger_name: None for tree in self.trees})
        return None


class Mapped(msgspec.Struct, gc=False):
    """A change with its rows. A tombstone and a skipped document have no mapping."""

    change: Claimed
    mapping: BoundMapping | None = None
    rows: Sequence[TreeRows] = ()
    replaced_characters: int = 0
    leftovers: Sequence[Leftover] = ()
    # Set if the document may be of a kind that has no mapping yet.
    document: Document | None = None
    # For the ledger: the ids of its rows in `rowcast.unmapped`, joined.
    unmapped: bytes | None = None
    # Set if the job has mappings and none took it: what to tell the user.
    unmatched: str | None = None


def read_document(change: Claimed, limits: Limits, naming: Naming = BY_ID) -> Document:
    """Parse a change's body. Raises `DocumentError` if it is unusable or over a limit."""
    if change.defect:
        raise DocumentError(change.defect)
    text = change.body
    if text is None:
        if change.size:
            raise DocumentError(limits.too_large())
        raise DocumentError("it has no body and is not deleted")
    try:
        body = from_json(text)
        # The first two tests are cheap, and spare nearly every document the third.
        too_deep = (
            len(text) > 2 * limits.nesting
            and text.count("{") + text.count("[") > limits.nesting
            and depth(body, limits.nesting) > limits.nesting
        )
    except RecursionError:
        too_deep = True
    except ValueError as error:
        raise DocumentError(f"the body is not valid JSON: {error}") from None
    if too_deep:
        raise DocumentError(
            f"the document nests deeper than the limit of {limits.nesting} levels; raise "
            "limits.nesting"
        )
    if type(body) is not dict:
        raise DocumentError("the body is not a JSON object")
    return named_document(unescape_key(change.doc_id), change.rev or body.get("_rev"), body, naming)


class Mapper:
    """Turns changes into rows, given a job's mappings and the target's tables."""

    def __init__(self, mappings: MappingSet, catalog: Catalog, limits: Limits) -> None:
        self.catalog = catalog
        self._limits = limits
        self._strict = mappings.unmatched == "strict"
        self.cleaner = Cleaner()
        self._infers = mappings.inference is not None
        self._naming = mappings.naming
        self._kinds = mappings.kinds
        self._misses = NearMisses(mappings.own) if mappings.own else None
        self.mappings = [
            BoundMapping(spec, catalog, self.cleaner, self._naming) for spec in mappings.mappings
        ]
        # Mappings with JSON output share one table, so only the first tree of a name is kept.
        by_name: dict[str, Tree] = {}
        for mapping in self.mappings:
            for tree in mapping.trees:
                by_name.setdefault(tree.name, tree)
        self.trees = {tree.name: tree for tree in _referenced_first(list(by_name.values()))}

    def map(self, change: Claimed) -> Mapped:
        """Make a change's rows with the first mapping that matches. May raise `DocumentError`."""
        if change.deleted:
            return Mapped(change)
        document = read_document(change, self._limits, self._naming)
        if self._kinds and not is_wanted(document, self._kinds):
            return Mapped(change)
        for mapping in self.mappings:
            if mapping.spec.matches(document):
                break
        else:
            if self._strict:
                raise DocumentError(UNMATCHED)
            skipped = Mapped(change)
            if self._misses:
                skipped.unmatched = self._misses.reason(document)
            if self._infers:
                skipped.document = document
            return skipped

        try:
            rows, leftovers = mapping.rows(document, self._limits.rows_per_document)
        except OverflowError:
            raise DocumentError(
                f"the document makes more than the limit of {self._limits.rows_per_document:,} "
                "rows; raise limits.rows_per_document"
            ) from None
        except RecursionError:
            raise DocumentError("a value nests too deeply") from None

        mapped = Mapped(change, mapping, rows, self.cleaner.replaced, leftovers)
        is_in_json_table = mapping.search is None
        if self._misses and is_in_json_table:
            mapped.unmatched = self._misses.reason(document)
        if self._infers and mapping.spec.matches_all:
            grows = leftovers and mapping.spec.new_fields == "add"
            if grows or is_in_json_table:
                mapped.document = document
        return mapped


def _refuse_leftovers(mapping: MappingSpec, document: Document) -> None:
    places = Coverage(mapping, document.body).unforeseen()
    if not places:
        return
    paths = ", ".join(path_text(steps) for steps in places[:_MOST_PATHS_SHOWN])
    if len(places) > _MOST_PATHS_SHOWN:
        paths += " and more"
    raise DocumentError(
        f'no column takes {paths}, and the mapping {mapping.name} has "new_fields": "fail". '
        'Map that, or list it under "exclude"'
    )


def _referenced_first(trees: list[Tree]) -> list[Tree]:
    """Sort trees by their foreign keys, so one batch can hold a row and the row it refers to."""
    tree_of_table: dict[TableName, Tree] = {}
    sorter: graphlib.TopologicalSorter[Tree] = graphlib.TopologicalSorter()
    for tree in trees:
        sorter.add(tree)
        for table in tree.by_table:
            tree_of_table[table] = tree
    for tree in trees:
        for branch in tree.branches:
            for key in branch.table.info.foreign_keys:
                referenced = tree_of_table.get(key.parent)
                if referenced is not None and referenced is not tree:
                    sorter.add(tree, referenced)
    try:
        return list(sorter.static_order())
    except graphlib.CycleError:
        return trees
