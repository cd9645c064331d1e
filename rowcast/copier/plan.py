"""The copy plan, which says what to copy, and the syntax checks for the SQL in it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import msgspec
import pglast
from pglast.stream import RawStream

from outbox.common.errors import UsageError
from outbox.common.json_files import read_json
from outbox.common.limits import Positive
from outbox.common.retry import Seconds


class CopyJoin(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Another table that `where` may refer to. Without `on`, it is joined by its foreign key."""

    table: str
    on: str | None = None


class CopyTable(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One table of a plan: which of its rows to copy, and how they get new keys.

    `where`, `inert_where` and `new_key` are SQL expressions. `before_sql` and `batch_sql` are SQL
    statements. The other strings are names.
    """

    table: str
    where: str | None = None
    joins: Sequence[CopyJoin | str] = ()
    # The foreign keys to point at the copies: a list of columns, or {column: parent table}.
    # By default, every foreign key to a table of the plan.
    foreign_keys: list[str] | dict[str, str] | None = None
    # These rows are not copied, and the copies of their children point to the original.
    inert_where: str | None = None
    id_sequence: str | None = None
    new_key: str | None = None
    before_sql: str | None = None
    batch_sql: str | None = None


class CopyPlan(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The tables to copy, parents before children, and the batch sizes to copy them in."""

    tables: Annotated[Sequence[CopyTable], msgspec.Meta(min_length=1)]
    name: str = "default"
    restartable: bool = True
    seconds_per_batch: Seconds = 0.5
    minimum_batch_size: Positive = 10
    max_batch_size: Positive = 50_000

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "CopyPlan":
        """Read a plan from a JSON file. The plan's name defaults to the file's."""
        data = read_json(Path(path))
        if isinstance(data, dict):
            data = {"name": Path(path).stem, **data}
        try:
            return msgspec.convert(data, cls)
        except msgspec.ValidationError as error:
            raise UsageError(f"{path}: {error}".replace("`", "").replace("$.", "")) from None


def one_expression(text: str, place: str) -> str:
    """Check that `text` is exactly one SQL expression, and return it in brackets.

    The result is printed from the parse tree, so no comment or stray bracket gets through.
    """
    first, *others = parse_sql(f"SELECT WHERE {text}", place)
    select = first.stmt
    if select.whereClause and not others:
        expression = _printed(select.whereClause)
        # Any other clause that the text brought, such as a LIMIT, is missing from this one.
        only_where = parse_sql(f"SELECT WHERE {expression}", place)
        if _printed(select) == _printed(only_where):
            return f"({expression})"
    raise UsageError(f"{place} must be one SQL expression, and nothing more.")


def _printed(parse_tree: Any) -> str:
    return str(RawStream()(parse_tree))


def parse_sql(sql: str, place: str) -> Any:
    """Parse SQL, or raise a `UsageError` that names its `place` in the plan."""
    try:
        return pglast.parse_sql(sql.replace("\0", "\1"))
    except (pglast.parser.ParseError, UnicodeError) as error:
        raise UsageError(f"{place} is not valid SQL: {error.args[0]}.") from None
