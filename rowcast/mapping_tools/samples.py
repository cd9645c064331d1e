"""Documents to try mappings on."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from pathlib import Path

from applier.mapping.rows.mapper import read_document
from applier.mapping.values.scope import Document
from applier.writing.preview import as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError
from relay.files.reader import FileSource
from relay.settings import RelaySettings
from relay.sources import list_documents

_MOST_BYTES = 64 << 20


def sample_file(path: Path, settings: RelaySettings) -> Iterator[Change]:
    """A sample needs no `_id`."""
    return FileSource(path, settings, need_ids=False).changes()


def sample_documents(settings: RelaySettings, most: int) -> tuple[list[Document], bool]:
    """The first live documents of a source, and whether those are all. Unreadable ones are left out."""
    documents: list[Document] = []
    size = 0
    with closing(_changes(settings)) as changes:
        for change in changes:
            if len(documents) >= most or size > _MOST_BYTES:
                return documents, False
            if not change.deleted:
                with suppress(DocumentError):
                    documents.append(read_document(as_claimed(change), settings.limits))
                    size += len(change.body or b"")
    return documents, True


def _changes(settings: RelaySettings) -> Generator[Change, None, None]:
    if isinstance(settings.source, Path):
        yield from sample_file(settings.source, settings)
    else:
        yield from list_documents(settings, bodies=True)
