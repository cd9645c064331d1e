"""Asks CouchDB which documents match the job's selector, so that no other body leaves it."""

from collections.abc import Callable, Iterator, Sequence

from outbox.common.errors import UsageError
from relay.parsing.rows import FeedRow
from relay.server.changes_request import selected_rows
from relay.server.client import Query, Rejected
from relay.server.server import Server


def matching_rows(
    server: Server, query: Query, on_chunk: Callable[[], None] = lambda: None
) -> Iterator[list[FeedRow]]:
    """The filtered feed, to its end. It has no limit, since CouchDB can then skip a change."""
    try:
        yield from selected_rows(server, query, on_chunk)
    except Rejected as error:
        raise _explained(error) from None


def matching_ids(server: Server, doc_ids: Sequence[str]) -> list[str]:
    """One request for each: only a single `_id` lets CouchDB use its index."""

    def matches(doc_id: str) -> bool:
        selector = {"$and": [{"_id": doc_id}, server.settings.feed.selector]}
        answer = server.client.json(
            f"{server.url}/_find", {"selector": selector, "fields": ["_id"]}
        )
        return bool(answer["docs"])

    try:
        return [doc_id for doc_id in doc_ids if matches(doc_id)]
    except Rejected as error:
        raise _explained(error) from None


def _explained(error: Rejected) -> Exception:
    if error.status == 400:
        return UsageError(f"{error} Check changes_feed.selector.")
    return error
