"""What to copy."""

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
    """Another table that `where` may use. Without `on`, the foreign key between the two."""

    table: str
    on: str | None = None


class CopyTable(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One extraction. The texts that are not names are SQL."""

    table: str
    where: str | None = None
    joins: Sequence[CopyJoin | str] = ()
    # Columns to retarget, or each with its parent table. By default, every key to a copied table.
    foreign_keys: list[str] | dict[str, str] | None = None
    inert_where: str | None = None
    id_sequence: str | None = None
    new_key: str | None = None
    before_sql: str | None = None
    batch_sql: str | None = None


class CopyPlan(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    tables: Annotated[Sequence[CopyTable], msgspec.Meta(min_length=1)]
    name: str = "default"
    restartable: bool = True
    seconds_per_batch: Seconds = 0.5
    minimum_batch_size: Positive = 10
    max_batch_size: Positive = 50_000

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "CopyPlan":
        """From a JSON file, after which the plan is named unless it says otherwise."""
        data = read_json(Path(path))
        try:
            return msgspec.convert(
                {"name": Path(path).stem, **data} if isinstance(data, dict) else data, cls
            )
        except msgspec.ValidationError as error:
            raise UsageError(f"{path}: {error}".replace("`", "").replace("$.", "")) from None


def one_expression(text: str, place: str) -> str:
    """The expression as the parser writes it, so that no comment or stray bracket gets through."""
    statements = parsed(f"SELECT WHERE {text}", place)
    select: Any = statements[0].stmt
    expression = (
        RawStream()(select.whereClause) if len(statements) == 1 and select.whereClause else ""
    )
    if not expression or RawStream()(select) != RawStream()(
        parsed(f"SELECT WHERE {expression}", place)
    ):
        raise UsageError(f"{place} must be one SQL expression, and nothing more.")
    return f"({expression})"


def parsed(sql: str, place: str) -> Any:
    try:
        return pglast.parse_sql(sql.replace("\0", "\1"))
    except (pglast.parser.ParseError, UnicodeError) as error:
        raise UsageError(f"{place} is not valid SQL: {error.args[0]}.") from None
