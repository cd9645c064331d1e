"""Reads sample documents from a source or a file, to infer or try mappings on."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from applier.mapping.rows.mapper import read_document
from applier.mapping.values.scope import Document
from applier.writing.preview import as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError, UsageError
from outbox.common.retry import RetryPolicy
from outbox.jobs import JobState
from relay.files.reader import FileReader
from relay.pages import Page
from relay.settings import Credentials, RelaySettings
from relay.sources import source_for
from rowcast.config.jobs import Job
from rowcast.config.sections import Gateway
from rowcast.config.sources import source_settings

_MAX_BYTES = 64 << 20


class DocumentSample(NamedTuple):
    documents: list[Document]
    # Whether those are all that the source has.
    is_complete: bool


class FirstChanges(NamedTuple):
    changes: list[Change]
    is_complete: bool


def sample_file(path: Path, settings: RelaySettings) -> Iterator[Change]:
    """Read a file of sample documents, which need not have an `_id`."""
    return FileReader(path, settings, need_ids=False).changes()


def sample_documents(
    settings: RelaySettings, limit: int, keep: list[Page] | None = None
) -> DocumentSample:
    """The first documents of a source, without any that are unreadable."""
    first = first_changes(settings, limit, keep)
    documents = []
    for change in first.changes:
        with suppress(DocumentError):
            documents.append(read_document(as_claimed(change), settings.limits, settings.naming))
    return DocumentSample(documents, first.is_complete)


def first_changes(
    settings: RelaySettings, limit: int, keep: list[Page] | None = None
) -> FirstChanges:
    """Deletions are left out. `keep` gets the pages that a relay could store."""
    if keep is None:
        keep = []
    found: list[Change] = []
    size = 0
    with closing(_changes(settings, limit, keep)) as changes:
        for change in changes:
            if len(found) >= limit or size > _MAX_BYTES:
                return FirstChanges(found, is_complete=False)
            if not change.deleted:
                found.append(change)
                size += len(change.body or b"")
    return FirstChanges(found, is_complete=True)


def _changes(
    settings: RelaySettings, limit: int, keep: list[Page]
) -> Generator[Change, None, None]:
    """A generator, so that closing it closes the source's file or connection."""
    yield from source_for(settings).sample(limit, _MAX_BYTES, keep)


def without_retries(settings: RelaySettings) -> RelaySettings:
    """For a caller that has a policy for outages already."""
    return replace(settings, retry=RetryPolicy(max_retries=0))


def stored_source(job: Job, state: JobState) -> RelaySettings | None:
    """Where the job last read, for a command that names no source. No password is stored."""
    with suppress(UsageError):
        address = source_settings(state.source, Gateway(), Credentials(), None)
        if address and str(address) == state.source:
            return RelaySettings(job.name, address, limits=job.applier.limits)
    return None
