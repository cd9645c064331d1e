"""`Mapper`: parses a change from the outbox, finds its mapping and makes its rows."""

import graphlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import msgspec

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.rows.trees import Tree
from applier.mapping.spec import MappingSpec
from applier.mapping.values.convert import Cleaner
from applier.mapping.values.json_values import depth, from_json, to_json
from applier.mapping.values.scope import Document
from applier.schema.tables import Catalog, TreeRows
from outbox.changes import Claimed
from outbox.common.errors import DocumentError
from outbox.common.limits import Limits
from outbox.ids import unescape_key

UNMATCHED = "no mapping matches it, and schema_mappings is strict"


@dataclass(eq=False)
class BoundMapping:
    """A mapping bound to the target's tables, with one tree for each root table."""

    spec: MappingSpec
    trees: list[Tree]

    @cached_property
    def keys_if_ids(self) -> str | None:
        """The ledger's `parent_keys` if every root is keyed by the document id, or else None.

        In that case the value is the same for every document, so it is computed once.
        """
        by_id = all(tree.key_is_id for tree in self.trees)
        return to_json({tree.name: None for tree in self.trees}) if by_id else None


class Mapped(msgspec.Struct, gc=False):
    """A change with its rows. A tombstone and a skipped document have no mapping."""

    change: Claimed
    mapping: BoundMapping | None = None
    rows: Sequence[TreeRows] = ()
    replaced_characters: int = 0


def read_document(change: Claimed, limits: Limits) -> Document:
    """Parse a change's body. Raises `DocumentError` if it is unusable or over a limit."""
    if change.defect:
        raise DocumentError(change.defect)
    if (text := change.body) is None:
        raise DocumentError(
            limits.too_large() if change.size else "it has no body and is not deleted"
        )
    try:
        body = from_json(text)
        too_deep = len(text) > 2 * limits.nesting and (
            text.count("{") + text.count("[") > limits.nesting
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
    return Document(unescape_key(change.doc_id), change.rev or body.get("_rev"), body)


class Mapper:
    """Turns changes into rows, given a job's mappings and the target's tables."""

    def __init__(self, mappings: MappingSet, catalog: Catalog, limits: Limits) -> None:
        self.catalog = catalog
        self._limits = limits
        self._strict = mappings.unmatched == "strict"
        self.cleaner = Cleaner()
        self.mappings = [
            BoundMapping(spec, [Tree(root, catalog, self.cleaner) for root in spec.roots])
            for spec in mappings.mappings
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
        document = read_document(change, self._limits)
        for mapping in self.mappings:
            if mapping.spec.matches(document):
                break
        else:
            if self._strict:
                raise DocumentError(UNMATCHED)
            return Mapped(change)
        self.cleaner.replaced = 0
        rows_left = self._limits.rows_per_document
        rows: list[TreeRows] = []
        try:
            for tree in mapping.trees:
                rows_left -= sum(map(len, rows[-1].tables)) if rows else 0
                rows.append(tree.rows(document, rows_left))
        except OverflowError:
            raise DocumentError(
                f"the document makes more than the limit of {self._limits.rows_per_document:,} "
                "rows; raise limits.rows_per_document"
            ) from None
        except RecursionError:
            raise DocumentError("a value nests too deeply") from None
        return Mapped(change, mapping, rows, self.cleaner.replaced)


def _referenced_first(trees: list[Tree]) -> list[Tree]:
    """Sort trees by their foreign keys, so one batch can hold a row and the row it refers to."""
    owners = {branch.spec.name: tree for tree in trees for branch in tree.branches}
    sorter: graphlib.TopologicalSorter[Tree] = graphlib.TopologicalSorter(dict.fromkeys(trees, ()))
    for tree in trees:
        parents = [key.parent for branch in tree.branches for key in branch.table.info.foreign_keys]
        sorter.add(tree, *(owners[name] for name in parents if owners.get(name, tree) is not tree))
    try:
        return list(sorter.static_order())
    except graphlib.CycleError:
        return trees
