"""Gets documents by id, a batch at a time, and tells which of them the job still follows."""

import json
from collections.abc import Iterator, Sequence
from functools import partial

from outbox.requests import DOCUMENTS_PER_REQUEST
from relay.pages import removal, tombstone
from relay.server.changes_request import changes_page
from relay.server.channels import followed
from relay.server.fetch import BatchSize, States, fetch_batch
from relay.server.selector import matching_ids
from relay.server.server import Server

_IDS_PER_URL = 10


class LookUp:
    """Reads one database through short outages. No response is open between two batches."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._batch_size = BatchSize(DOCUMENTS_PER_REQUEST)

    def first_batch(self, doc_ids: Sequence[str], *, retry: bool = True) -> States:
        fetch = partial(fetch_batch, self._server, doc_ids, self._batch_size)
        return self._server.with_retries(fetch) if retry else fetch()

    def batches(self, doc_ids: Sequence[str], *, retry: bool = True) -> Iterator[States]:
        """Whatever channels they are in, and whether or not they match the selector."""
        remaining = list(dict.fromkeys(doc_ids))
        while remaining:
            states = self.first_batch(remaining, retry=retry)
            del remaining[: len(states)]
            yield states

    def as_followed(self, doc_ids: Sequence[str], *, tell_deleted: bool) -> Iterator[States]:
        """One outside the channels is a removal, and one that the selector leaves out is deleted.

        Only with `tell_deleted` is a removal sure not to be a deletion.
        """
        server = self._server
        if server.settings.feed.selector:
            matching = server.with_retries(partial(matching_ids, server, doc_ids))
            left_out = sorted(set(doc_ids) - set(matching))
            yield {doc_id: tombstone(doc_id, None) for doc_id in left_out}
            doc_ids = matching
        in_channels = server.with_retries(partial(followed, server, doc_ids))
        for states in self.batches(doc_ids):
            if tell_deleted:
                hidden = [doc_id for doc_id, change in states.items() if change and change.removed]
                states.update(server.with_retries(partial(self._deleted_among, hidden)))
            for doc_id, change in states.items():
                if change and not change.deleted and doc_id not in in_channels:
                    states[doc_id] = removal(doc_id, change.rev)
            yield states

    def _deleted_among(self, doc_ids: Sequence[str]) -> States:
        """Sync Gateway answers "forbidden" for a deleted document. Its feed tells them apart."""
        deleted: States = {}
        for start in range(0, len(doc_ids), _IDS_PER_URL):
            some = doc_ids[start : start + _IDS_PER_URL]
            query = {"filter": "_doc_ids", "doc_ids": json.dumps(some)}
            for row in changes_page(self._server, query):
                if row.id and row.id in some and row.deleted:
                    deleted[row.id] = tombstone(row.id, row.rev)
        return deleted
