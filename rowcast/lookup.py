"""Which mappings a command uses: its own files, or else those that the job has stored."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice

from msgspec.structs import replace

from applier.mapping.rows.mapper import read_document
from applier.mapping.values.scope import Document
from applier.schema_changes.pushing import ChosenMappings, look_up
from applier.versions.content import Content
from applier.versions.mapping_versions import MappingVersions
from applier.versions.offered import OfferedMappings
from applier.writing.preview import as_claimed
from outbox.common.errors import DocumentError, Outage
from outbox.common.retry import RetryPolicy
from outbox.database import Database
from outbox.jobs import find_job
from outbox.mappings import StoredVersion, stored_versions
from outbox.migrate import pending
from relay.settings import RelaySettings
from rowcast.config.jobs import Job
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.outboxes import embedded_server

log = logging.getLogger(__name__)

_MOST_SAMPLED = 100_000


def documents_for_types(job: Job) -> Callable[[], Iterable[Document]] | None:
    """A way to read documents for the types of new columns, if the job has a source."""
    if job.just_inferred:
        # Inference has given a type to every column that it could, so no document is needed.
        return list
    return partial(_documents, job.relay) if job.relay else None


def _documents(settings: RelaySettings) -> Iterator[Document]:
    # Imported here, as most commands that look up mappings read no source.
    from relay.sources import source_for

    # Whoever creates the tables has a policy for outages already.
    source = source_for(replace(settings, retry=RetryPolicy(max_retries=0)))
    with source.open_listing() as listing:
        changes = chain.from_iterable(each.changes for each in listing.ranges(bodies=True))
        for change in islice(changes, _MOST_SAMPLED):
            if not change.deleted:
                with suppress(DocumentError):
                    yield read_document(as_claimed(change), settings.limits, settings.naming)


def mappings_in_use(job: Job, database: Database | None = None) -> MappingVersions:
    """The job's versions, ending with the mappings that this command is to use."""
    return chosen_mappings(job, database).versions


def chosen_mappings(job: Job, database: Database | None = None) -> ChosenMappings:
    """Stores nothing. Without a `database`, the outbox is opened for the purpose, if it exists."""
    if database is None and _may_have_outbox(job):
        with _open_outbox(job) as opened:
            return chosen_mappings(job, opened)
    offered = OfferedMappings(job.applier, by_starting_node=True)
    if database is None or pending(database):
        return as_first_version(job, offered)
    state = find_job(database, job.name)
    return look_up(database, job.applier, offered, state.mappings if state else None)


def as_first_version(job: Job, offered: OfferedMappings) -> ChosenMappings:
    """For where there is no outbox to ask."""
    content = offered.choose([], None)
    return ChosenMappings(MappingVersions().with_offered(content, job.applier), content)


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
    with _open_outbox(job) as database:
        if pending(database):
            return []
        return stored_versions(database, job.name)


def created_tables(job: Job) -> list[str]:
    """The tables that Rowcast has created for the job."""
    if not _may_have_outbox(job):
        return []
    with _open_outbox(job) as database:
        if pending(database):
            return []
        state = find_job(database, job.name)
    return state.created_tables if state else []


def _may_have_outbox(job: Job) -> bool:
    return not job.embedded_outbox or EmbeddedPostgres().exists


@contextmanager
def _open_outbox(job: Job) -> Iterator[Database]:
    with embedded_server(job.embedded_outbox, create=False), Database(job.outbox) as database:
        yield database


def describe(job: Job, versions: MappingVersions, content: Content) -> str:
    """Which mappings those are, and where they come from."""
    mappings = versions.current.mappings
    if versions.current.stored is None:
        version = f"version {versions.number + 1}, new"
    else:
        version = f"version {versions.number}"

    if content.files:
        names = ", ".join(mapping.name for mapping in mappings.own)
        origin = "the outbox" if content.is_stored else content.folder
        return f"{names}, from {origin} ({version})"
    if mappings.inference:
        return f"none yet, so they are inferred as documents arrive ({version})"
    if mappings.unmatched != "jsonb":
        fate = "not copied"
    elif job.applier.has_tables:
        fate = f"kept whole in {mappings.json_table}"
    else:
        fate = "sent whole"
    return f"none, so documents are {fate} ({version})"
