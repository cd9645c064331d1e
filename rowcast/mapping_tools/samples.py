"""Reads sample documents from a source or a file, to infer or try mappings on."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from pathlib import Path

from msgspec.structs import replace

from applier.mapping.rows.mapper import read_document
from applier.mapping.values.scope import Document
from applier.writing.preview import as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError
from relay.files.reader import FileSource
from relay.pages import Page
from relay.settings import RelaySettings
from relay.sources import first_pages, list_documents

_MAX_BYTES = 64 << 20


def sample_file(path: Path, settings: RelaySettings) -> Iterator[Change]:
    """Read a file of sample documents, which need not have an `_id`."""
    return FileSource(path, settings, need_ids=False).changes()


def sample_documents(
    settings: RelaySettings, limit: int, keep: list[Page] | None = None
) -> tuple[list[Document], bool]:
    """Return the first documents of a source, and whether those are all that it has.

    Deleted and unreadable documents are left out. `keep` gets the pages that a relay could store.
    """
    documents: list[Document] = []
    size = 0
    with closing(_changes(settings, limit, [] if keep is None else keep)) as changes:
        for change in changes:
            if len(documents) >= limit or size > _MAX_BYTES:
                return documents, False
            if not change.deleted:
                with suppress(DocumentError):
                    documents.append(
                        read_document(as_claimed(change), settings.limits, settings.naming)
                    )
                    size += len(change.body or b"")
    return documents, True


def _changes(
    settings: RelaySettings, limit: int, pages: list[Page]
) -> Generator[Change, None, None]:
    if isinstance(settings.source, Path):
        yield from sample_file(settings.source, settings)
        return
    # One more than the sample shows whether there are more, with no second page.
    feed = replace(settings.feed, throttle_feed=min(settings.feed.page_size, limit) + 1)
    settings = replace(settings, feed=feed)
    pages[:] = first_pages(settings, limit, _MAX_BYTES)
    checkpoint = None
    for page in pages:
        yield from page.changes
        checkpoint = page.checkpoint or checkpoint
    if not (pages and pages[-1].caught_up):
        yield from list_documents(settings, bodies=True, since=checkpoint)
