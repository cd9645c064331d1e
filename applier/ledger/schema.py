"""The tables that Rowcast keeps in a target. They are alike on every engine."""

from collections.abc import Collection, Sequence
from datetime import datetime
from hashlib import sha256
from operator import itemgetter
from typing import NamedTuple

from applier.engines.engine import Engine
from applier.engines.errors import Dependency
from applier.schema.tables import ColumnInfo, Row, Table, TableInfo, TableName
from applier.schema.types import BIGINT, INTEGER, TEXT, TIMESTAMPTZ, ColumnType
from outbox.common.errors import RowcastError
from outbox.unmapped import MARK_BYTES

FORMAT = 3
# The states of a document that the source still had when it was last heard of.
LIVE_STATES = ("written", "skipped")
# How many unmapped paths an entry can list.
MOST_MARKS = 100

# The columns that were released under another name than their field has.
_RELEASED_NAMES = {"sequence_id": "version"}

_HASH = ColumnType("binary", length=16)
_NAME = ColumnType("text", length=255)
_LONG = ColumnType("text", "text")


class Raced(RowcastError):
    """Another applier got in between. Starting the transaction again will see what it did."""


class LedgerEntry(NamedTuple):
    """The ledger's row for one document of one job."""

    doc_hash: bytes
    epoch: int
    sequence_id: int
    created_at: datetime
    job: str
    doc_id: str
    rev: str | None
    # written, skipped, deleted, or kept: deleted at the source, with its rows left in place.
    state: str
    mapping: str | None
    # JSON: for each table with no parent, the key of the row, or null where that is the id.
    parent_keys: str | None
    digests: bytes | None
    # The version of the mappings that wrote the rows, and its tag. None from before format 2.
    mappings_version: str | None = None
    # The ids of the rows of `rowcast.unmapped` that count this document, joined.
    unmapped: bytes | None = None


class Binding(NamedTuple):
    """Which outbox a job's versions belong to."""

    job_hash: bytes
    job: str
    format: int
    outbox: str
    # Rises when an outbox is adopted. Versions compare only within one epoch.
    epoch: int
    # The outbox's last version at that time. A higher one is newer than every earlier epoch.
    adopted_after: int
    # JSON: the tables that the job writes.
    tables: str


class Owner(NamedTuple):
    """Which document wrote the row with a given key, in a table that is not keyed on the id."""

    key_hash: bytes
    doc_hash: bytes
    epoch: int
    sequence_id: int
    created_at: datetime


def _table(
    name: str, fields: Sequence[str], types: Sequence[ColumnType], key_width: int = 1
) -> Table:
    columns = [_RELEASED_NAMES.get(field, field) for field in fields]
    key = tuple(columns[:key_width])
    described = {c: ColumnInfo(t, not_null=c in key) for c, t in zip(columns, types, strict=True)}
    return Table(
        TableInfo(TableName(None, name), described, key, updated_often=True), tuple(columns), key
    )


_OWNER_TYPES = [_HASH, _HASH, BIGINT, BIGINT, TIMESTAMPTZ]

LEDGER = _table(
    "rowcast_ledger",
    LedgerEntry._fields,
    [
        _HASH,
        BIGINT,
        BIGINT,
        TIMESTAMPTZ,
        _NAME,
        TEXT,
        TEXT,
        _NAME,
        _NAME,
        TEXT,
        ColumnType("binary", length=2000),
        ColumnType("text", length=32),
        ColumnType("binary", length=MOST_MARKS * MARK_BYTES),
    ],
)
BINDINGS = _table(
    "rowcast_jobs", Binding._fields, [_HASH, _NAME, INTEGER, _NAME, BIGINT, BIGINT, _LONG]
)
OWNERS = _table("rowcast_keys", Owner._fields, _OWNER_TYPES)
CONTENDERS = _table("rowcast_contenders", (*Owner._fields, "tree"), [*_OWNER_TYPES, _LONG], 2)
OWN_TABLES = (LEDGER, BINDINGS, OWNERS, CONTENDERS)


def hashed(within: str, name: str = "") -> bytes:
    """The key of a ledger row. Ids can be too long for an index, or equal under a collation."""
    return sha256(f"{within}\0{name}".encode()).digest()[:16]


def lock_or_insert(
    engine: Engine, table: Table, rows: Sequence[Row], never_insert: Collection[bytes] = ()
) -> list[Row]:
    """Lock the rows that exist and return them; insert the others, which locks those too."""
    rows = sorted(rows, key=itemgetter(0))
    found = engine.select(table, table.columns, table.key, [row[:1] for row in rows], lock=True)
    present = {row[0] for row in found}.union(never_insert)
    try:
        with engine.classifying():
            engine.insert(table, [row for row in rows if row[0] not in present])
    except Dependency:
        raise Raced from None
    return found
