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
    """A row of the table `databases`. The comments on its columns say what each means."""

    checkpoint: str | None = None
    identity: str | None = None
    error: str | None = None
    lost: Literal["gone", "replaced"] | None = None


Positions = Mapping[str, Position]


def settle_naming(database: Database, job: str, naming: Naming) -> None:
    """Documents are named by their id, or by their database and id. A job keeps to one of the two."""
    state, many = job_state(database, job), naming.has_database
    if many == state.many_databases or (many and database.run("begin_many_databases", job=job)):
        return
    if many != job_state(database, job).many_databases:
        advice = " To read one for now, list it in gateway.databases." * (not many)
        raise UsageError(
            f'The job "{job}" was started for {"one database" if many else "many databases"}, and '
            f"its tables are keyed for that. Give this source a --job and tables of its own.{advice}"
        )


def read_positions(database: Database, job: str, job_checkpoint: str | None) -> Positions:
    found = {name: Position(*rest) for name, *rest in database.rows("positions", job=job)}
    if is_rewound(job_checkpoint):
        return {name: position._replace(checkpoint=None) for name, position in found.items()}
    return found


def save_positions(
    database: Database, job: str, job_checkpoint: str | None, changed: Positions
) -> str:
    """Runs in the transaction that stores their changes. Returns the job's next checkpoint."""
    if is_rewound(job_checkpoint):
        database.run("rewind_positions", job=job)
    if changed:
        database.run("save_positions", job=job, positions=msgspec.json.encode(changed).decode())
    count = 0 if is_rewound(job_checkpoint) else int(str(job_checkpoint).removeprefix(_COUNTED))
    return f"{_COUNTED}{count + bool(changed)}"


def is_rewound(job_checkpoint: str | None) -> bool:
    text = job_checkpoint or ""
    return not (text.startswith(_COUNTED) and text.removeprefix(_COUNTED).isdecimal())
