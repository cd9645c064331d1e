"""The latest differences, for the console's view of them."""

from collections.abc import Sequence
from datetime import datetime

import msgspec

from outbox.database import Database
from outbox.migrate import schema_version
from rowcast.status.proof import what_is_readable

_SHOWN_PER_STATE = 50
_SHOWN_PER_OUTBOX = 500
_SHOWN_CHARACTERS = 1000


class ListedDifference(msgspec.Struct):
    """A row of the table `differences`, with long texts cut."""

    job: str
    state: str
    kind: str
    doc_id: str | None
    table_name: str | None
    row_key: str | None
    detail: str
    found_by: str
    found_at: datetime
    not_repaired: str | None
    closed_at: datetime | None


class LatestDifferences(msgspec.Struct):
    """The fields are the keys of the route's JSON."""

    differences: list[ListedDifference] = []
    # True if the role may not read those of some outbox.
    denied: bool = False


def latest_differences(databases: Sequence[Database], job: str | None) -> LatestDifferences:
    """The open ones first."""
    latest = LatestDifferences()
    for database in databases:
        if not schema_version(database):
            continue
        if not what_is_readable(database).differences:
            latest.denied = True
            continue
        latest.differences += database.fetch_all(
            ListedDifference,
            "latest_differences",
            job=job,
            of_each=_SHOWN_PER_STATE,
            most=_SHOWN_PER_OUTBOX,
            characters=_SHOWN_CHARACTERS,
        )
    return latest
