"""Which mappings a command uses: its own files, or else those that the job has stored."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

from msgspec.structs import replace

from applier.mapping.rows.mapper import read_document
from applier.mapping.values.scope import Document
from applier.rollout.versions import look_up
from applier.versions.content import Content
from applier.versions.mapping_versions import MappingVersions
from applier.versions.offered import OfferedMappings
from applier.writing.preview import as_claimed
from outbox.common.errors import DocumentError, Outage
from outbox.common.retry import RetryPolicy
from outbox.database import Database
from outbox.jobs import JobState
from outbox.mappings import StoredVersion, stored_versions
from outbox.migrate import pending
from relay.listing import open_listing
from relay.settings import RelaySettings
from rowcast.config.jobs import Job
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.outboxes import embedded_server

log = logging.getLogger(__name__)

_MOST_SAMPLED = 100_000


def offer_of(job: Job, command: str) -> OfferedMappings:
    documents = partial(_documents, job.relay) if job.relay else None
    return OfferedMappings(
        job.applier, f"rowcast {command}", list if job.just_inferred else documents
    )


def _documents(source: RelaySettings) -> Iterator[Document]:
    # Whoever creates the tables has a policy for outages already.
    with open_listing(replace(source, retry=RetryPolicy(max_retries=0))) as listing:
        for change in islice(listing.documents(bodies=True), _MOST_SAMPLED):
            with suppress(DocumentError):
                if not change.deleted:
                    yield read_document(as_claimed(change), source.limits, source.naming)


def mappings_in_use(job: Job, database: Database | None = None) -> MappingVersions:
    """The job's versions, ending with the mappings that this command is to use. Stores nothing.

    Without a `database`, the outbox is opened for the purpose, if it exists.
    """
    offer = OfferedMappings(job.applier)
    if database is None and _may_have_outbox(job):
        with embedded_server(job.embedded_outbox, create=False), Database(job.outbox) as opened:
            return mappings_in_use(job, opened)
    if database is None or pending(database):
        return MappingVersions().followed_by(offer.choose([], None).parse(job.applier))
    fingerprint = next(
        (JobState(*row).mappings for row in database.rows("job", job=job.name)), None
    )
    return look_up(database, job.applier, offer, fingerprint)[0]


def mappings_if_reachable(job: Job) -> MappingVersions:
    """For a command that is also of use while the outbox is down."""
    try:
        return mappings_in_use(job)
    except Outage as outage:
        log.warning("Job %s: its stored mappings cannot be read. %s", job.name, outage)
        return MappingVersions().followed_by(job.applier.load_mappings())


def versions_of(job: Job) -> list[StoredVersion]:
    """Empty if the job, or its outbox, does not exist yet."""
    if not _may_have_outbox(job):
        return []
    with embedded_server(job.embedded_outbox, create=False), Database(job.outbox) as database:
        return [] if pending(database) else stored_versions(database, job.name)


def created_tables(job: Job) -> list[str]:
    """The tables that Rowcast has created for the job."""
    if not _may_have_outbox(job):
        return []
    with embedded_server(job.embedded_outbox, create=False), Database(job.outbox) as database:
        rows = [] if pending(database) else database.rows("job", job=job.name)
        return [table for row in rows for table in JobState(*row).created_tables]


def _may_have_outbox(job: Job) -> bool:
    return not job.embedded_outbox or EmbeddedPostgres().exists


def describe(job: Job, history: MappingVersions, content: Content) -> str:
    """Which mappings those are, and where they come from."""
    mappings, stored = history.current.mappings, history.current.stored
    version = f"version {history.number + (stored is None)}{', new' * (stored is None)}"
    if not content.files:
        whole = "sent whole" if job.applier.http else f"kept whole in {mappings.json_table}"
        fate = whole if mappings.unmatched == "jsonb" else "not copied"
        if mappings.inference:
            return f"none yet, so they are inferred as documents arrive ({version})"
        return f"none, so documents are {fate} ({version})"
    names = ", ".join(mapping.name for mapping in mappings.own)
    return f"{names}, from {'the outbox' if content.is_stored else content.folder} ({version})"
