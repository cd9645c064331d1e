"""The tables that Rowcast keeps in a target. They are alike on every engine."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from hashlib import sha256
from operator import itemgetter
from typing import Literal, NamedTuple

from applier.engines.engine import Engine
from applier.engines.errors import Dependency
from applier.schema.tables import ColumnInfo, Names, Row, Table, TableInfo, TableName
from applier.schema.types import BIGINT, INTEGER, TEXT, TIMESTAMPTZ, ColumnType
from outbox.common.errors import RowcastError
from outbox.unmapped import PATH_ID_BYTES

FORMAT = 4
# Jobs from before this format never mended their tables unasked.
FIRST_FORMAT_WITH_REPAIRS = 4
# `kept` is deleted at the source, with its rows left in place.
EntryState = Literal["written", "skipped", "deleted", "kept"]
# `corrected` is written from a body that someone edited after it had failed.
Caveat = Literal["out_of_date", "corrected"]
# The states of a document that the source still had when it was last heard of.
LIVE_STATES = ("written", "skipped")
# How many unmapped paths an entry can list.
MOST_PATH_IDS = 100

# Each lost race is another applier's progress, so this many in a row are something else.
MOST_RACES = 10

_HASH = ColumnType("binary", length=16)
_NAME = ColumnType("text", length=255)
_LONG = ColumnType("text", "text")


class Raced(RowcastError):
    """Another applier seems to have got in between. A new transaction will see what it did.

    A key that the owner has put on one of these tables gives the same error, every time.
    """


class LedgerEntry(NamedTuple):
    """The ledger's row for one document of one job."""

    doc_hash: bytes
    epoch: int
    sequence_id: int
    created_at: datetime
    job: str
    doc_id: str
    rev: str | None
    state: EntryState
    mapping: str | None
    # JSON: for each table with no parent, the key of the row, or null where that is the id.
    parent_keys: str | None
    digests: bytes | None
    # The version of the mappings that wrote the rows, and its tag. None from before format 2.
    mappings_version: str | None = None
    # The ids of the rows of `rowcast.unmapped` that count this document, joined.
    unmapped: bytes | None = None
    # Why the rows may not be what the source's revision gives. Any write replaces it.
    caveat: Caveat | None = None

    def is_out_of_date(self, watermark: int | None, epoch: int) -> bool:
        """Whether the tables may not hold what the digests say, so that all must be written."""
        if self.caveat == "out_of_date":
            return True
        # The watermark is a sequence id of this epoch, and every earlier epoch came before it.
        return watermark is not None and (self.sequence_id <= watermark or self.epoch != epoch)

    @property
    def is_live(self) -> bool:
        return self.state in LIVE_STATES

    def has_revision_of(self, other: "LedgerEntry") -> bool:
        return self.rev is not None and self.rev == other.rev

    def is_same_write(self, other: "LedgerEntry") -> bool:
        return self.epoch == other.epoch and self.sequence_id == other.sequence_id

    def ranked_as(self, other: "LedgerEntry") -> "LedgerEntry":
        """This entry, in the other's place among the document's changes."""
        return self._replace(
            epoch=other.epoch, sequence_id=other.sequence_id, created_at=other.created_at
        )

    def with_rows_of(self, other: "LedgerEntry") -> "LedgerEntry":
        """This entry, for a document whose rows stay as the other left them."""
        return self._replace(
            mapping=other.mapping,
            parent_keys=other.parent_keys,
            mappings_version=other.mappings_version,
            unmapped=other.unmapped,
        )

    def as_owner_of(self, key_hash: bytes) -> "Owner":
        return Owner(key_hash, self.doc_hash, self.epoch, self.sequence_id, self.created_at)


class Binding(NamedTuple):
    """Which outbox a job's sequence ids belong to."""

    job_hash: bytes
    job: str
    format: int
    outbox: str
    # Rises when an outbox is adopted. Sequence ids compare only within one epoch.
    epoch: int
    # The outbox's last sequence id at that time. A higher one is newer than every earlier epoch.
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


def _table(name: str, types: Mapping[str, ColumnType], key: Names) -> Table:
    columns = {column: ColumnInfo(type_, not_null=column in key) for column, type_ in types.items()}
    info = TableInfo(TableName(None, name), columns, key, updated_often=True)
    return Table(info, tuple(columns), key)


# Each table's columns are in the order of its record's fields. The column `version` was released
# under that name, and holds the sequence id.
LEDGER = _table(
    "rowcast_ledger",
    {
        "doc_hash": _HASH,
        "epoch": BIGINT,
        "version": BIGINT,
        "created_at": TIMESTAMPTZ,
        "job": _NAME,
        "doc_id": TEXT,
        "rev": TEXT,
        "state": _NAME,
        "mapping": _NAME,
        "parent_keys": TEXT,
        "digests": ColumnType("binary", length=2000),
        "mappings_version": ColumnType("text", length=32),
        "unmapped": ColumnType("binary", length=MOST_PATH_IDS * PATH_ID_BYTES),
        "caveat": ColumnType("text", length=16),
    },
    key=("doc_hash",),
)
JOBS = _table(
    "rowcast_jobs",
    {
        "job_hash": _HASH,
        "job": _NAME,
        "format": INTEGER,
        "outbox": _NAME,
        "epoch": BIGINT,
        "adopted_after": BIGINT,
        "tables": _LONG,
        # These two are `JobRecord`'s.
        "facts": _LONG,
        "outlines": _LONG,
    },
    key=("job_hash",),
)
BINDINGS = Table(JOBS.info, Binding._fields, JOBS.key)
_OWNER_COLUMNS = {
    "key_hash": _HASH,
    "doc_hash": _HASH,
    "epoch": BIGINT,
    "version": BIGINT,
    "created_at": TIMESTAMPTZ,
}
OWNERS = _table("rowcast_keys", _OWNER_COLUMNS, key=("key_hash",))
CONTENDERS = _table(
    "rowcast_contenders", _OWNER_COLUMNS | {"tree": _LONG}, key=("key_hash", "doc_hash")
)
OWN_TABLES = (LEDGER, JOBS, OWNERS, CONTENDERS)


def hashed(within: str, name: str = "") -> bytes:
    """The key of a ledger row. Ids can be too long for an index, or equal under a collation."""
    return sha256(f"{within}\0{name}".encode()).digest()[:16]


def lock_or_insert(
    engine: Engine, table: Table, rows: Sequence[Row], never_insert: Collection[bytes] = ()
) -> list[Row]:
    """Lock the rows that exist and return them; insert the others, which locks those too.

    The table's key is the hash in its first column.
    """
    hash_of = itemgetter(0)
    # Appliers that lock rows in one order do not deadlock.
    rows = sorted(rows, key=hash_of)
    keys = [(hash_of(row),) for row in rows]
    found = engine.select(table, table.columns, table.key, keys, lock=True)
    present = {hash_of(row) for row in found}.union(never_insert)
    try:
        with engine.classifying():
            engine.insert(table, [row for row in rows if hash_of(row) not in present])
    except Dependency as error:
        # Another applier has inserted one of them since we looked.
        raise Raced(f"{table.name} keeps refusing a new row: {error}") from None
    return found
