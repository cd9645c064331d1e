"""Prints the SQL that a run would execute. It creates nothing, and moves no row or checkpoint."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

from applier.mapping.rows.mapper import read_document
from outbox.changes import Claimed
from outbox.common.errors import DocumentError
from outbox.database import Database
from outbox.databases import read_positions
from outbox.jobs import find_job
from outbox.migrate import pending
from relay.interface import ResumePoint
from rowcast.config.jobs import Job
from rowcast.config.options import SAMPLE_SIZE
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.lookup import chosen_mappings
from rowcast.outboxes import embedded_server
from rowcast.plans.growth import forecast, grows
from rowcast.service.assignments import Command, CommandMode
from rowcast.service.roles import RELAY, Describer, writer_for
from rowcast.service.summary import FINISHED_WITH_FAILURES

log = logging.getLogger(__name__)

_MOST_BYTES_HELD = 64 << 20


def dry_run(jobs: Sequence[Job], command: Command) -> int:
    """Print the SQL or HTTP request for each pending change, and return the exit status."""
    # It acknowledges nothing, so it cannot follow the feed.
    mode = CommandMode(command, once=True)
    embedded = EmbeddedPostgres().exists and any(
        job.embedded_outbox or job.embedded_target for job in jobs
    )
    seen = 0
    failed = 0
    with embedded_server(embedded, create=False):
        for job in jobs:
            has_target = embedded or not job.embedded_target
            has_outbox = embedded or not job.embedded_outbox
            changes = _changes(job, mode, has_outbox=has_outbox)
            first = _first_of(changes)
            describe = _describer(job, first, live=mode.applies and has_target)
            for change in chain(first, changes):
                seen += 1
                if not _print(describe, change):
                    failed += 1
    log.info(
        "Dry run: %s changes, of which %s would fail. Nothing was written.",
        f"{seen:,}",
        f"{failed:,}",
    )
    return FINISHED_WITH_FAILURES if failed else 0


def _first_of(changes: Iterator[Claimed]) -> list[Claimed]:
    first = []
    size = 0
    for change in islice(changes, SAMPLE_SIZE):
        first.append(change)
        size += change.size or 0
        if size > _MOST_BYTES_HELD:
            break
    return first


def _describer(job: Job, first: Sequence[Claimed], *, live: bool) -> Describer:
    """It prints what the tables would gain for the `first` changes, and goes by that."""
    chosen = chosen_mappings(job)
    mappings = chosen.versions.current.mappings
    for warning in mappings.warnings:
        log.warning("%s", warning)
    if chosen.versions.new_renames:
        # The new names are not in the target yet.
        job = job.with_applier(create_tables=True)
    if job.applier.has_tables and grows(mappings):
        documents = []
        for change in first:
            with suppress(DocumentError):
                documents.append(read_document(change, job.applier.limits, mappings.naming))
        growth = forecast(job.applier, chosen, documents)
        if growth.statements:
            print(*growth.as_comments(), "", sep="\n")
            job, mappings = job.with_applier(create_tables=True), growth.mappings
    return writer_for(job).dry_run(job, mappings, live=live)


def _changes(job: Job, mode: CommandMode, *, has_outbox: bool) -> Iterator[Claimed]:
    """The changes waiting in the outbox, then the source's changes after the checkpoint."""
    start = ResumePoint()
    with Database(job.outbox) as database:
        if has_outbox and not pending(database):
            start = _resume_point(job, database)
            if mode.applies:
                yield from _waiting_rows(job, database)
    if mode.relays and RELAY.takes(job):
        yield from RELAY.dry_run(job, start)


def _resume_point(job: Job, database: Database) -> ResumePoint:
    state = find_job(database, job.name)
    checkpoint = state.checkpoint if state else None
    return ResumePoint(checkpoint, positions=dict(read_positions(database, job.name, checkpoint)))


def _waiting_rows(job: Job, database: Database) -> Iterator[Claimed]:
    above = 0
    limit = job.applier.limits.document_bytes
    while True:
        rows = database.fetch_all(Claimed, "peek", job=job.name, above=above, document_bytes=limit)
        if not rows:
            return
        yield from rows
        above = rows[-1].sequence_id


def _print(describe: Describer, change: Claimed) -> bool:
    """Print what a change would do. Return False if it would fail."""
    remark = " is deleted" if change.deleted else ""
    print(f"-- {change.doc_id!r}{remark}")
    try:
        lines = describe(change)
    except DocumentError as error:
        reason = " ".join(str(error).split())
        print(f"-- would fail: {reason}\n")
        return False
    for line in lines:
        print(line)
    print()
    return True
