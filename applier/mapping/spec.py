"""A parsed and checked mapping, not yet bound to the tables of a target database."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, Literal

import msgspec

from applier.mapping.transforms.chain import Chain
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


class Inference(msgspec.Struct, frozen=True):
    """How a job that ran with `--infer` makes mappings for new kinds of document."""

    # For the table of documents that have no kinds.
    name: str = "items"
    kind_by: tuple[str, ...] = ()
    max_depth: int | None = None
