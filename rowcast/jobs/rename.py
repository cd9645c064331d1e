"""Renames a job: first in the target, then in the outbox. If that is cut short, it can be repeated."""

import json
from collections.abc import Iterator

from applier.ledger.entries import Ledger
from applier.ledger.moving import move_job, move_job_row
from applier.mapping.files.draft import write_file
from applier.mapping.files.inferred_fields import (
    INFERRED_FOR,
    inferred_fields_file,
    read_inferred_fields,
)
from applier.target import Target
from outbox.common.errors import UsageError
from outbox.guard import own_work
from rowcast.config.jobs import refuse_unusable_name
from rowcast.config.options import DEFAULT_MAPPINGS, Options
from rowcast.jobs.records import JobRecords, job_records
from rowcast.status.condition import read_jobs


def rename(options: Options, name: str, new_name: str) -> Iterator[str]:
    """Yields lines for the user."""
    refuse_unusable_name(new_name)
    with job_records(options, name) as records:
        namesake = read_jobs(records.outbox, new_name)
        if namesake.jobs or namesake.nodes:
            raise _taken(new_name)
        if records.target:
            _rename_in_target(records, records.target, new_name)
        records.in_every_outbox_table(
            "UPDATE {table} SET job = %(new_name)s WHERE job = %(job)s", new_name=new_name
        )
    _rename_in_inferred_fields(name, new_name)
    yield f"The job {name} is now {new_name}. Its tables and its place in the feed are as before."
    yield f'Give commands --job {new_name}, or give it that "id" under "jobs" in the configuration.'


def _rename_in_target(records: JobRecords, target: Target, new_name: str) -> None:
    engine = target.engine
    with engine.changing_schema():
        namesake = Ledger(engine, new_name).binding_if_any()
        if records.binding:
            if namesake:
                raise _taken(new_name)
            move_job(engine, own_work(records.name), new_name)
            return
        if not namesake and target.ledger.exists() and not _has_run(records):
            move_job_row(engine, records.name, new_name)
    # The target does not know the old name. That is right if an earlier try renamed it there.
    if namesake and namesake.outbox == records.outbox.value("outbox_id"):
        return
    if _has_run(records):
        raise UsageError(
            f'The target {engine.settings} does not know the job "{records.name}". Give the --target '
            "that it writes to."
        )


def _has_run(records: JobRecords) -> bool:
    return bool(records.status and records.status.mappings)


def _rename_in_inferred_fields(name: str, new_name: str) -> None:
    inferred = read_inferred_fields(DEFAULT_MAPPINGS)
    jobs = inferred.get(INFERRED_FOR, [])
    if name in jobs:
        inferred[INFERRED_FOR] = sorted({*jobs, new_name} - {name})
        write_file(inferred_fields_file(DEFAULT_MAPPINGS), json.dumps(inferred, indent=1) + "\n")


def _taken(name: str) -> UsageError:
    return UsageError(f'There is a job "{name}" already. Remove it, or choose another name.')
