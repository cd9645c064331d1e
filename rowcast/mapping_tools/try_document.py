"""Tries the mappings on one document, to show its rows, its SQL and its unmapped fields."""

from contextlib import suppress
from dataclasses import dataclass, field

from applier.engines.script import Statement
from applier.mapping.leftovers.coverage import Coverage
from applier.mapping.leftovers.exclusion import is_excluded
from applier.mapping.rows.mapper import Mapped, read_document
from applier.mapping.values.json_values import BadValue
from applier.mapping.values.paths import path_text
from applier.schema.tables import Row
from applier.writing.preview import Preview, as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError
from outbox.common.limits import Limits


@dataclass
class TableRows:
    """The rows that a document gives one table. `link` describes the key to its parent."""

    name: str
    parent: str | None
    link: str
    columns: list[str]
    rows: list[Row]


@dataclass
class Trial:
    """The result of trying one document: its rows and statements, or an `error`."""

    doc_id: str
    mapping: str = ""
    error: str = ""
    tables: list[TableRows] = field(default_factory=list)
    statements: list[Statement] = field(default_factory=list)
    unmapped: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)

    @property
    def unbatched(self) -> int:
        """How many statements the document would need at one statement per row."""
        return sum(statement.rows for statement in self.statements)


def try_document(preview: Preview, change: Change, limits: Limits) -> Trial:
    """Map one document without writing it. If it fails, the result's `error` says why."""
    trial = Trial(change.doc_id)
    claimed = as_claimed(change)
    claimed.doc_id = preview.naming.name(claimed.doc_id, "sample")
    try:
        mapped = preview.map(claimed)
        trial.statements = preview.statements(mapped)
    except DocumentError as error:
        trial.error = str(error)
        return trial
    if not mapped.mapping:
        trial.mapping = "(deleted)" if change.deleted else "(skipped)"
        return trial
    spec = mapped.mapping.spec
    trial.mapping = spec.name
    trial.tables = _tables(mapped)
    with suppress(BadValue):
        coverage = Coverage(spec, read_document(claimed, limits).body)
        trial.unmapped = [
            path_text(path) for path in coverage.unmapped() if not is_excluded(path, spec.exclude)
        ]
        trial.hints = [
            f"{table.name}.{name}: no element has this field, but the document has. "
            'To read that, add "from": "root".'
            for table, name in coverage.misplaced()
        ]
        if spec.new_fields == "add" and any(leftover.is_new for leftover in mapped.leftovers):
            trial.hints.append("A run adds columns for the new fields that are in _rest here.")
    return trial


def _tables(mapped: Mapped) -> list[TableRows]:
    assert mapped.mapping
    tables = []
    for tree, tree_rows in zip(mapped.mapping.trees, mapped.rows, strict=True):
        for branch, rows in zip(tree.branches, tree_rows.tables, strict=True):
            spec = branch.spec
            if branch.generated_link:
                rows = [_with_parent_row_named(row, len(spec.link)) for row in rows]
            parent = None
            link = ""
            if spec.parent:
                parent = str(spec.parent.name)
                link = f"{', '.join(spec.link)} → {', '.join(spec.references)}"
            tables.append(TableRows(str(spec.name), parent, link, list(spec.written), rows))
    return tables


def _with_parent_row_named(row: Row, link_width: int) -> Row:
    """Until the target has generated the parent's key, a row starts with its parent's position."""
    parent_position = row[0]
    link = [f"(of row {parent_position + 1})"] * link_width
    return (*link, *row[link_width:])
