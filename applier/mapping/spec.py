"""A parsed and checked mapping, not yet bound to the tables of a target database."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any, Literal

import msgspec

from applier.mapping.transforms.chain import Chain
from applier.mapping.values.json_values import BadValue
from applier.mapping.values.paths import Path, Steps
from applier.mapping.values.scope import Document, Origin, Read, Scope, document_field
from applier.schema.tables import Names, TableName
from applier.schema.types import ColumnType
from outbox.common.errors import UsageError
from outbox.naming import Naming

OnDelete = Literal["delete", "ignore", "soft"]
NewFields = Literal["ignore", "add", "keep", "fail"]
# The keys that lead to a value, through any arrays on the way. "*" stands for every key.
Keys = tuple[str, ...]

# The column for the values that no other column takes.
REST = "_rest"


@dataclass(frozen=True)
class Problem:
    """A mistake in a mapping and where it is. One that is not `fatal` is a warning."""

    file: str
    place: str
    message: str
    fatal: bool = True

    def __str__(self) -> str:
        where = [part for part in (self.file, self.place) if part]
        return ": ".join([*where, self.message])


class MappingError(UsageError):
    """Unusable mappings. The message lists the fatal problems; `problems` has warnings too."""

    def __init__(self, problems: list[Problem]) -> None:
        super().__init__("\n".join(str(problem) for problem in problems if problem.fatal))
        self.problems = problems


@dataclass(frozen=True)
class ColumnSpec:
    """How one column gets its value: read it, transform it, and use `default` if it is null."""

    read: Read
    path: Path | None = None
    origin: Origin | None = None
    chain: Chain | None = None
    default: Any = None
    nullable: bool = True
    null_on_error: bool = False
    is_position: bool = False
    # The declared or implied type, used when Rowcast creates the table.
    type: ColumnType | None = None
    is_rest: bool = False
    # A person wrote its type, so it converts values even in a mapping that keeps its leftovers.
    converts: bool = False

    @property
    def paths(self) -> list[Path]:
        """Its own path, and those among its transforms' arguments."""
        paths = []
        if self.path:
            paths.append(self.path)
        if self.chain:
            paths += self.chain.paths
        return paths

    @property
    def document_field(self) -> str | None:
        """The attribute of `Document` that it takes unchanged, if any."""
        if self.path and not self.chain:
            return document_field(self.path, self.origin)
        return None

    @property
    def is_document_id(self) -> bool:
        return self.document_field == "id"

    @property
    def is_untyped(self) -> bool:
        """Whether only the documents can tell its type. An id and a revision are always text."""
        return self.type is None and not self.document_field

    @property
    def volatile(self) -> bool:
        return bool(self.chain and self.chain.volatile)

    def value(self, scope: Scope) -> Any:
        value = self.read(scope)
        if self.chain:
            value = self.chain.apply(value, scope)
        if value is None:
            return self.default
        return value


@dataclass(eq=False)
class TableSpec:
    """One table of a mapping: its columns, its key, and how it is linked to its parent."""

    name: TableName
    # Without the foreign key's columns, which the parent fills.
    columns: dict[str, ColumnSpec]
    primary_key: Names = ()
    parent: "TableSpec | None" = None
    # The foreign key: `link` names this table's columns, and `references` the parent's.
    link: Names = ()
    references: Names = ()
    source_array: Path | None = None
    merge: bool = False
    on_delete: OnDelete = "delete"
    deleted_at_column: str = "deleted_at"
    keep_existing: bool = False
    children: list["TableSpec"] = field(default_factory=list)
    # What the file's `was` keys say: the table's former name, and those of its columns.
    was: str | None = None
    columns_were: Mapping[str, str] = field(default_factory=dict)
    # After a rename, the names by which the ledger still knows the table and its columns.
    first_name: str | None = None
    first_column_names: Mapping[str, str] = field(default_factory=dict)

    @property
    def ledger_name(self) -> str:
        return self.first_name or str(self.name)

    @property
    def ledger_columns(self) -> Names:
        return tuple(self.first_column_names.get(name, name) for name in self.written)

    @property
    def upserted(self) -> bool:
        return self.parent is None or self.merge

    @property
    def key_fields(self) -> list[str | None]:
        """For each column of the key, its `document_field`."""
        fields = []
        for name in self.primary_key:
            column = self.columns.get(name)
            fields.append(column.document_field if column else None)
        return fields

    @property
    def is_keyed_by_id(self) -> bool:
        return "id" in self.key_fields

    @property
    def lacks_database_in_key(self) -> bool:
        """Whether documents of two databases that have one id would share a row."""
        return self.is_keyed_by_id and "source_db" not in self.key_fields

    def has_documents_name_as_key(self, naming: Naming) -> bool:
        return tuple(sorted(map(str, self.key_fields))) == naming.key_fields

    @property
    def commands(self) -> Names:
        """The SQL commands that writing it takes."""
        commands = ["SELECT", "INSERT"]
        if (self.upserted and not self.keep_existing) or self.on_delete == "soft":
            commands.append("UPDATE")
        if self.on_delete == "delete" or not self.upserted:
            commands.append("DELETE")
        return tuple(commands)

    @property
    def written(self) -> Names:
        """The columns that a row fills, in the row's order: the foreign key first."""
        return (*self.link, *self.columns)

    def with_descendants(self) -> Iterator["TableSpec"]:
        """This table and its descendants, parents first."""
        yield self
        for child in self.children:
            yield from child.with_descendants()

    def row_scopes(self, scope: Scope) -> Iterator[tuple["TableSpec", Scope]]:
        """What one row of this table reads from, and then each of the rows below it."""
        yield self, scope
        for child in self.children:
            for position, element in enumerate(child._elements(scope.element)):
                yield from child.row_scopes(Scope(scope.document, element, scope.element, position))

    def _elements(self, parent_element: Any) -> list[Any]:
        try:
            found = self.source_array.read(parent_element) if self.source_array else parent_element
        except BadValue:
            return []
        if found is None:
            return []
        return found if type(found) is list else [found]


@dataclass(eq=False)
class MappingSpec:
    """One mapping file: which documents it matches, and the tables that they fill."""

    name: str
    file: str
    matches: Callable[[Document], bool]
    # The tables that have no parent.
    roots: list[TableSpec]
    # With JSON output, the columns of the reshaped document.
    shape: dict[str, ColumnSpec] | None = None
    matches_all: bool = False
    # The file's content, from which `MappingSet.fingerprint` is computed.
    source: Any = None
    active: bool = True
    new_fields: NewFields = "ignore"
    # In these, "*" is every key and `EACH` is every element.
    exclude: tuple[Steps, ...] = ()
    # New fields at this depth become one JSON column, however they nest.
    max_depth: int | None = None
    # Fields that need no column, since the match rule allows them only one value.
    implied: tuple[Keys, ...] = ()

    @property
    def file_name(self) -> str:
        return PurePath(self.file).name

    @property
    def keeps_leftovers(self) -> bool:
        return self.new_fields in ("add", "keep")

    @property
    def rule(self) -> dict[str, Any]:
        """`source.match`, as the file has it."""
        content = self.source or {}
        source_section = content.get("source") or {}
        return source_section.get("match") or {}

    @property
    def tables(self) -> list[TableSpec]:
        tables: list[TableSpec] = []
        for root in self.roots:
            tables += root.with_descendants()
        return tables

    def shares_a_root_with(self, other: "MappingSpec") -> bool:
        """The JSON table does not count, as many mappings may fill it."""
        if self.shape is not None or other.shape is not None:
            return False
        names = {str(root.name) for root in self.roots}
        names.update(root.was for root in self.roots if root.was)
        return any(str(root.name) in names for root in other.roots)

    def stands_for(self, other: "MappingSpec") -> bool:
        """Whether the two are versions of one mapping, though its file may have another name."""
        return self.name == other.name or self.shares_a_root_with(other)

    def with_tables(self, change: Callable[[TableSpec], TableSpec]) -> "MappingSpec":
        """A copy in which each table is what `change` makes of it."""

        def copied(table: TableSpec, parent: TableSpec | None) -> TableSpec:
            copy = replace(change(table), parent=parent)
            copy.children = [copied(child, copy) for child in table.children]
            return copy

        return replace(self, roots=[copied(root, None) for root in self.roots])


class Inference(msgspec.Struct, frozen=True):
    """How a job that ran with `--infer` makes mappings for new kinds of document."""

    # For the table of documents that have no kinds.
    name: str = "items"
    kind_by: tuple[str, ...] = ()
    max_depth: int | None = None

    def continuing(self, earlier: "Inference | None") -> "Inference":
        """The job's `earlier` way, but for what this one states."""
        if earlier is None:
            return self
        return Inference(
            earlier.name, self.kind_by or earlier.kind_by, self.max_depth or earlier.max_depth
        )
