"""The checkpoints of a job that reads many databases."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import msgspec

from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.jobs import job_state
from outbox.naming import Naming

# Such a job's own checkpoint only counts its commits. Any other value sends every database back.
_COUNTED = "databases:"


class Position(NamedTuple):
    """A row of the table `databases`. The comments on its columns say what each means.

    The query `save_positions` reads the fields by their order.
    """

    checkpoint: str | None = None
    identity: str | None = None
    error: str | None = None
    lost: Literal["gone", "replaced"] | None = None


Positions = Mapping[str, Position]


class _DatabaseRow(NamedTuple):
    name: str
    checkpoint: str | None
    identity: str | None
    error: str | None
    lost: Literal["gone", "replaced"] | None


def settle_naming(database: Database, job: str, naming: Naming) -> None:
    """Documents are named by their id, or by their database and id. A job keeps to one of the two."""
    many = naming.has_database
    if many == job_state(database, job).many_databases:
        return
    if many and database.run("begin_many_databases", job=job):
        return
    # Another node may have begun it meanwhile.
    if many == job_state(database, job).many_databases:
        return
    started_for = "one database" if many else "many databases"
    message = (
        f'The job "{job}" was started for {started_for}, and its tables are keyed for that. '
        "Give this source a --job and tables of its own."
    )
    if not many:
        message += " To read one for now, list it in gateway.databases."
    raise UsageError(message)


def read_positions(database: Database, job: str, job_checkpoint: str | None) -> Positions:
    is_rewound = _commit_count(job_checkpoint) is None
    positions = {}
    for row in database.fetch_all(_DatabaseRow, "positions", job=job):
        checkpoint = None if is_rewound else row.checkpoint
        positions[row.name] = Position(checkpoint, row.identity, row.error, row.lost)
    return positions


def save_positions(
    database: Database, job: str, job_checkpoint: str | None, changed: Positions
) -> str:
    """Runs in the transaction that stores their changes. Returns the job's next checkpoint."""
    count = _commit_count(job_checkpoint)
    if count is None:
        database.run("rewind_positions", job=job)
        count = 0
    if changed:
        database.run("save_positions", job=job, positions=msgspec.json.encode(changed).decode())
        count += 1
    return f"{_COUNTED}{count}"


def _commit_count(job_checkpoint: str | None) -> int | None:
    """None if the job is new, or was sent back."""
    if not job_checkpoint or not job_checkpoint.startswith(_COUNTED):
        return None
    count = job_checkpoint.removeprefix(_COUNTED)
    return int(count) if count.isdecimal() else None
