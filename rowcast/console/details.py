"""What the overview shows of a job besides its status: the target, its tables and their history."""

import time
from contextlib import closing
from typing import Any

from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import RowcastError
from outbox.database import Database
from outbox.migrate import pending
from rowcast.config.jobs import Job

_SHOWN_VERSIONS = 5
_FRESH_SECONDS = 3.0
# Counting large tables is work for the target, so it takes at most a twentieth of the time.
_PAUSE_PER_COUNT = 20


class Details:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._latest: dict[str, Any] = {}
        self._fresh_until = 0.0

    def get(self) -> dict[str, Any]:
        if (started := time.monotonic()) >= self._fresh_until:
            # Other requests take the last answer meanwhile.
            self._fresh_until = float("inf")
            try:
                self._latest = self._read()
            finally:
                pause = max(_FRESH_SECONDS, _PAUSE_PER_COUNT * (time.monotonic() - started))
                self._fresh_until = time.monotonic() + pause
        return self._latest

    def _read(self) -> dict[str, Any]:
        job, settings = self._job, self._job.applier
        place = "the embedded Postgres" if job.embedded_target else settings.http or settings.target
        details: dict[str, Any] = {"target": str(place), "tables": [], "changes": []}
        try:
            with Database(job.outbox, "rowcast console") as database:
                history = (
                    MappingVersions()
                    if pending(database)
                    else MappingVersions.load(database, settings)
                )
            details["changes"] = [
                {"version": v.number, "at": v.created_at.isoformat(), "summary": v.summary}
                for v in history.stored[: -_SHOWN_VERSIONS - 1 : -1]
            ]
            if history.stored and not settings.http:
                details["tables"] = self._counts(history)
        except RowcastError as error:
            details["error"] = str(error)
        return details

    def _counts(self, history: MappingVersions) -> list[dict[str, Any]]:
        with closing(Target(self._job.applier)) as target:
            target.engine.connect("rowcast console", 60)
            with target.engine.transaction():
                if not (target.ledger.exists() and target.ledger.binding()):
                    raise RowcastError(
                        "This target does not know the job. Check the console's --target."
                    )
            counts = []
            for name, spec in history.current.mappings.tables.items():
                # A transaction for each, so that no table stays locked against a new column.
                with target.engine.transaction():
                    rows = target.engine.count(name) if target.engine.describe(name) else None
                counts.append({"name": str(name), "is_child": bool(spec.parent), "rows": rows})
            return counts
