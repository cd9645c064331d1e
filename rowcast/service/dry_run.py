"""Prints the SQL that a run would execute. It creates nothing, and moves no row or checkpoint."""

import logging
from collections.abc import Callable, Iterator, Sequence

from applier.publisher.requests import Requests
from applier.writing.preview import Preview, as_claimed
from outbox.changes import Claimed
from outbox.common.errors import DocumentError
from outbox.database import Database
from outbox.databases import read_positions
from outbox.jobs import JobState
from outbox.migrate import pending
from relay.sources import read_source
from rowcast.config.jobs import Job
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.lookup import mappings_in_use
from rowcast.outboxes import embedded_server
from rowcast.service.launch import FINISHED_WITH_FAILURES

log = logging.getLogger(__name__)


def dry_run(jobs: Sequence[Job], *, relays: bool, applies: bool) -> int:
    """Print the SQL or HTTP request for each pending change, and return the exit status.

    It stops at the end of the feed instead of following it, since it acknowledges nothing.
    """
    embedded = EmbeddedPostgres().exists and any(
        job.embedded_outbox or job.embedded_target for job in jobs
    )
    seen = failed = 0
    with embedded_server(embedded, create=False):
        for job in jobs:
            show = _describer(job, live=applies and (embedded or not job.embedded_target))
            for change in _changes(
                job, relays=relays, applies=applies, has_outbox=embedded or not job.embedded_outbox
            ):
                seen += 1
                failed += not _print(show, change)
    log.info(
        "Dry run: %s changes, of which %s would fail. Nothing was written.",
        f"{seen:,}",
        f"{failed:,}",
    )
    return FINISHED_WITH_FAILURES if failed else 0


def _changes(job: Job, *, relays: bool, applies: bool, has_outbox: bool) -> Iterator[Claimed]:
    """Yield the changes waiting in the outbox, then the source's changes after the checkpoint."""
    checkpoint, positions = None, None
    with Database(job.outbox) as database:
        if has_outbox and not pending(database):
            for row in database.rows("job", job=job.name):
                checkpoint = JobState(*row).checkpoint
            positions = read_positions(database, job.name, checkpoint)
            above, limit = 0, job.applier.limits.document_bytes
            while applies and (
                rows := database.fetch_all(
                    Claimed, "peek", job=job.name, above=above, document_bytes=limit
                )
            ):
                yield from rows
                above = rows[-1].sequence_id
    if relays and job.relay:
        for page in read_source(job.relay, checkpoint=checkpoint, positions=positions):
            yield from (
                as_claimed(c) for c in page.changes if not (c.removed and job.relay.ignore_remove)
            )


def _describer(job: Job, *, live: bool) -> Callable[[Claimed], list[str]]:
    """Return a function that gives the SQL, or the HTTP request, for a change as lines."""
    mappings = mappings_in_use(job).current.mappings
    for warning in mappings.warnings:
        log.warning("%s", warning)
    if not job.applier.http:
        preview = Preview(job.applier, mappings, live=live)
        return lambda change: [
            statement.script for statement in preview.statements(preview.map(change))
        ]
    requests = Requests(job.applier, mappings)

    def describe(change: Claimed) -> list[str]:
        request = requests.request(change, None)
        return (
            [f"{request.method} {request.url.partition('?')[0]}", (request.body or b"").decode()]
            if request
            else []
        )

    return describe


def _print(describe: Callable[[Claimed], list[str]], change: Claimed) -> bool:
    """Print what a change would do. Return False if it would fail."""
    print(f"-- {change.doc_id!r}{' is deleted' if change.deleted else ''}")
    try:
        print(*describe(change), "", sep="\n")
    except DocumentError as error:
        print(f"-- would fail: {' '.join(str(error).split())}\n")
        return False
    return True
