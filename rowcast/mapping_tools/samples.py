"""Reads sample documents from a source or a file, to infer or try mappings on."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from applier.mapping.rows.mapper import read_document
from applier.mapping.values.scope import Document
from applier.writing.preview import as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError
from relay.files.reader import FileReader
from relay.pages import Page
from relay.settings import RelaySettings
from relay.sources import source_for

_MAX_BYTES = 64 << 20


class DocumentSample(NamedTuple):
    documents: list[Document]
    # Whether those are all that the source has.
    is_complete: bool


def sample_file(path: Path, settings: RelaySettings) -> Iterator[Change]:
    """Read a file of sample documents, which need not have an `_id`."""
    return FileReader(path, settings, need_ids=False).changes()


def sample_documents(
    settings: RelaySettings, limit: int, keep: list[Page] | None = None
) -> DocumentSample:
    """Return the first documents of a source.

    Deleted and unreadable documents are left out. `keep` gets the pages that a relay could store.
    """
    if keep is None:
        keep = []
    documents: list[Document] = []
    size = 0
    with closing(_changes(settings, limit, keep)) as changes:
        for change in changes:
            if len(documents) >= limit or size > _MAX_BYTES:
                return DocumentSample(documents, is_complete=False)
            if change.deleted:
                continue
            with suppress(DocumentError):
                document = read_document(as_claimed(change), settings.limits, settings.naming)
                documents.append(document)
                size += len(change.body or b"")
    return DocumentSample(documents, is_complete=True)


def _changes(
    settings: RelaySettings, limit: int, keep: list[Page]
) -> Generator[Change, None, None]:
    """A generator, so that closing it closes the source's file or connection."""
    yield from source_for(settings).sample(limit, _MAX_BYTES, keep)
