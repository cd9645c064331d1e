"""Guesses which documents of a batch broke a constraint, so that it takes fewer splits to find them."""

from collections.abc import Sequence
from contextlib import suppress

from applier.engines.errors import Conflict, LockWait
from applier.mapping.rows.mapper import Mapped
from applier.target import Target
from outbox.common.errors import DocumentError, Outage, Rule


def likely_culprits(target: Target, rule: Rule, documents: Sequence[Mapped]) -> set[int]:
    """The versions of those documents, if they can be told. Only a failed write blames one."""
    table, rows, versions = None, [], []
    for document in documents:
        for tree, tree_rows in zip(
            document.mapping.trees if document.mapping else (), document.rows, strict=True
        ):
            for branch in tree.branches:
                if branch.spec.name.name == rule.table and table in (None, branch.table):
                    table = branch.table
                    rows += tree_rows.tables[branch.index]
                    versions += [document.change.version] * len(tree_rows.tables[branch.index])
    if table and rule.column in table.columns:
        position = table.columns.index(rule.column)
        return {
            version for version, row in zip(versions, rows, strict=True) if row[position] is None
        }
    if table and rows and rule.constraint:
        # The rule may use a column that we do not fill. A real outage shows again at the next write.
        with (
            suppress(Outage, DocumentError, LockWait, Conflict),
            target.engine.transaction(commit=False),
        ):
            return {
                versions[number]
                for number in target.engine.sender.rows_breaking(table, rule.constraint, rows)
            }
    return set()
