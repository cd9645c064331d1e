"""Removes a job: first from the target, then from the outbox. If that is cut short, it can be repeated."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from graphlib import TopologicalSorter

from applier.engines.errors import LockWait, Unexplained
from applier.ledger.moving import move_job
from applier.schema.tables import TableInfo, TableName
from applier.target import Target
from outbox.common.errors import DocumentError, RowcastError
from outbox.jobs import JobState
from outbox.mappings import stored_versions
from rowcast.config.options import Options
from rowcast.jobs.records import JobRecords, job_records


class Removal:
    def __init__(self, records: JobRecords, *, drop_tables: bool) -> None:
        self._records = records
        self._doomed: dict[str, TableInfo] = {}
        if drop_tables and records.target and records.binding:
            self._doomed = self._created_tables(records.target)

    def description(self) -> Iterator[str]:
        records, status = self._records, self._records.status
        yield f"This deletes, of the job {records.name}:"
        if status:
            waiting = status["waiting"] + status["claimed"] + status["delayed"]
            yield (
                f"  In the outbox at {records.outbox.settings.address}: its place in the feed, its "
                f"stored mappings, and {waiting:,} waiting and {status['failed']:,} failed changes."
            )
        for version in stored_versions(records.outbox, records.name)[-1:]:
            for flag, kinds in version.rules.get("kinds", {}).items():
                if kinds and flag in ("only", "skip"):
                    yield f"  Its choice of kinds. To keep that, give --{flag} {','.join(kinds)} again."
        if records.target and records.binding:
            yield f"  In the target at {records.target.engine.settings}: its entries in the ledger."
            if self._doomed:
                yield f"  These tables, with all their rows: {', '.join(self._doomed)}."
            if kept := sorted({*json.loads(records.binding.tables)} - self._doomed.keys()):
                yield f"These tables stay, with their rows: {', '.join(kept)}."
        elif records.target:
            yield f"The target at {records.target.engine.settings} does not know it, and stays as it is."
        yield "The source and your mapping files are not touched."

    def carry_out(self) -> None:
        records = self._records
        records.refuse_if_running()
        if records.target and records.binding:
            engine = records.target.engine
            try:
                with engine.changing_schema():
                    for name in self._children_first(records.target):
                        engine.execute(
                            f"DROP TABLE {engine.dialect.table(self._doomed[name].name)}"
                        )
                    move_job(engine, records.name, None)
            except (Unexplained, DocumentError, LockWait) as error:
                raise RowcastError(
                    f"The job was not removed. {str(error).rstrip('.')}. Mend that, and try again."
                ) from None
        records.in_every_outbox_table("DELETE FROM {table} WHERE job = %(job)s")

    def _created_tables(self, target: Target) -> dict[str, TableInfo]:
        """Those that still exist, and that no other job has taken over."""
        rows = self._records.outbox.rows("job", job=self._records.name)
        created = {name for row in rows for name in JobState(*row).created_tables}
        with target.engine.transaction():
            names = sorted(created - target.ledger.tables_of_other_jobs().keys())
            found = {name: target.engine.describe(TableName.parse(name)) for name in names}
        return {name: info for name, info in found.items() if info}

    def _children_first(self, target: Target) -> list[str]:
        parents = {
            name: {target.full_name(key.parent) for key in info.foreign_keys} - {name}
            for name, info in self._doomed.items()
        }
        ordered = TopologicalSorter(parents).static_order()
        return [name for name in ordered if name in self._doomed][::-1]


@contextmanager
def removal(options: Options, name: str, *, drop_tables: bool) -> Iterator[Removal]:
    with job_records(options, name) as records:
        yield Removal(records, drop_tables=drop_tables)
