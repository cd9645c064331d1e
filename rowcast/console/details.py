"""What the overview shows of a job besides its status: the target, its tables and their changes."""

import time
from contextlib import closing

import msgspec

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


class TableSize(msgspec.Struct):
    name: str
    is_child: bool
    # None if the table is not there.
    rows: int | None


class VersionSummary(msgspec.Struct):
    version: int
    at: str
    summary: str


class JobDetails(msgspec.Struct):
    """The fields are the keys of the route's JSON."""

    target: str
    tables: list[TableSize] = []
    # The latest versions of the mappings, newest first.
    changes: list[VersionSummary] = []
    error: str | msgspec.UnsetType = msgspec.UNSET


class DetailsCache:
    """Reads one job's details when they are asked for, but not too often."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._latest: JobDetails | None = None
        self._fresh_until = 0.0

    def get(self) -> JobDetails | None:
        """None while another request makes the first reading, or if that raised an error."""
        started = time.monotonic()
        if started >= self._fresh_until:
            # Other requests take the last answer meanwhile.
            self._fresh_until = float("inf")
            try:
                self._latest = _read_details(self._job)
            finally:
                pause = max(_FRESH_SECONDS, _PAUSE_PER_COUNT * (time.monotonic() - started))
                self._fresh_until = time.monotonic() + pause
        return self._latest


def _read_details(job: Job) -> JobDetails:
    details = JobDetails(_describe_target(job))
    try:
        versions = _load_versions(job)
        for version in reversed(versions.stored[-_SHOWN_VERSIONS:]):
            at = version.created_at.isoformat()
            details.changes.append(VersionSummary(version.number, at, version.summary))
        if versions.stored and job.applier.has_tables:
            details.tables = _table_sizes(job, versions)
    except RowcastError as error:
        details.error = str(error)
    return details


def _describe_target(job: Job) -> str:
    if job.embedded_target:
        return "the embedded Postgres"
    if job.applier.has_tables:
        return str(job.applier.target)
    return str(job.applier.http)


def _load_versions(job: Job) -> MappingVersions:
    with Database(job.outbox, "rowcast console") as database:
        if pending(database):
            return MappingVersions()
        return MappingVersions.load(database, job.applier)


def _table_sizes(job: Job, versions: MappingVersions) -> list[TableSize]:
    with closing(Target(job.applier)) as target:
        engine = target.engine
        engine.connect("rowcast console", 60)
        with engine.transaction():
            if not target.ledger.binding_if_any():
                raise RowcastError(
                    "This target does not know the job. Check the console's --target."
                )
        sizes = []
        for name, spec in versions.current.mappings.tables.items():
            # A transaction for each, so that no table stays locked against a new column.
            with engine.transaction():
                rows = engine.count(name) if engine.describe(name) else None
            sizes.append(TableSize(str(name), is_child=bool(spec.parent), rows=rows))
        return sizes
