"""The stored versions of a job's mappings."""

import getpass
import json
import socket
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import msgspec

from outbox.database import Database
from outbox.guard import Permit
from outbox.ids import replace_unstorable


class StoredVersion(msgspec.Struct, frozen=True):
    """A row of the table `mappings`. The comments on its columns say what each means."""

    number: int
    files: dict[str, str]
    rules: dict[str, Any]
    created_at: datetime
    created_by: str
    summary: str
    tag: str
    rewrites: list[str]
    lagging: list[str]
    inherited: bool
    offered: dict[str, str] | None
    # As JSON text.
    growth: str | None
    alterations: dict[str, Any]

    @property
    def stamp(self) -> str:
        """How the ledger names this version."""
        return f"{self.number}-{self.tag}"


def stored_versions(
    database: Database, job: str, known: Sequence[StoredVersion] = ()
) -> list[StoredVersion]:
    """All of them, oldest first. The last is current. Those that are `known` are not read again."""
    if known:
        last = known[-1]
        found = database.fetch_all(StoredVersion, "mapping_versions", job=job, first=last.number)
        # In an outbox that was created again, that number may belong to another version.
        if found and found[0].stamp == last.stamp:
            return [*known[:-1], *found]
    return database.fetch_all(StoredVersion, "mapping_versions", job=job, first=0)


def add_version(
    database: Database,
    permit: Permit,
    number: int,
    files: Mapping[str, str],
    rules: Mapping[str, Any],
    *,
    fingerprint: str,
    summary: str,
    by: str,
    lagging: Collection[str],
    check_ledger: bool,
    rewrites: Collection[str] = (),
    offered: Mapping[str, str] | None = None,
    growth: str | None = None,
    alterations: Mapping[str, Any] | None = None,
) -> bool:
    """Store a version and make it current. False if another has taken that number.

    With `check_ledger`, a backfill starts in the same transaction.
    """
    job = permit.job
    summary, _ = replace_unstorable(summary)
    with database.transaction():
        added = database.run(
            "add_mapping_version",
            job=job,
            version=number,
            files=json.dumps(files),
            rules=json.dumps(rules),
            fingerprint=fingerprint,
            summary=summary,
            created_by=f"{_user()}@{socket.gethostname()} ({by})",
            rewrites=sorted(rewrites),
            lagging=sorted(lagging),
            offered=None if offered is None else json.dumps(offered),
            growth=growth,
            alterations=json.dumps(alterations or {}),
            channel=database.settings.schema,
        )
        if added and check_ledger:
            database.run("start_backfill", job=job)
    return bool(added)


def _user() -> str:
    # A container may run under a user id that has no name.
    with suppress(KeyError, OSError):
        return getpass.getuser()
    return "unknown"
