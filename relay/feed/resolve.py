"""Turns a feed's rows into changes, asking the server where a row alone does not tell."""

from collections.abc import Sequence

from outbox.changes import Change
from relay.pages import removal, to_change
from relay.parsing.rows import FeedRow
from relay.parsing.sequences import write_count
from relay.server.channels import SequenceRange, followed
from relay.server.fetch import fetch
from relay.server.server import Server


def resolve(rows: Sequence[FeedRow], server: Server) -> list[Change]:
    """One change for each row of a document, in order.

    A `removed` row says that a revision left some channels. The document may still be in another
    that is followed, and the row's body may be outdated, so its current state is looked up.
    """
    settings = server.settings
    changes: list[Change] = []
    # The rows that do not tell, by the index of their change.
    unclear: dict[int, FeedRow] = {}
    for row in rows:
        change = to_change(row, settings)
        if change is None:
            continue
        if change.has_defect("no_body") or ((row.removed or change.removed) and not row.revoked):
            unclear[len(changes)] = row
        changes.append(change)
    if unclear and settings.fetch_bodies:
        _clear_up(changes, unclear, server)
    return changes


def _clear_up(changes: list[Change], unclear: dict[int, FeedRow], server: Server) -> None:
    """Replace the unclear changes with what the server says of their documents now."""
    # The documents that left a channel, each with the sequence at which it did.
    moved = {
        changes[index].doc_id: write_count(row.seq) or 1
        for index, row in unclear.items()
        if row.removed
    }
    between = SequenceRange(min(moved.values(), default=1), max(moved.values(), default=1))
    outside = moved.keys() - followed(server, moved, between)
    unclear_ids = {changes[index].doc_id for index in unclear}
    fetched = fetch(server, sorted(unclear_ids - outside))
    for index in unclear:
        listed = changes[index]
        current = fetched.get(listed.doc_id)
        # Sync Gateway answers "forbidden" for a deleted document too, so the row knows better.
        if current and not (current.removed and listed.deleted):
            changes[index] = current
        elif listed.doc_id in moved and not listed.deleted:
            changes[index] = removal(listed.doc_id, listed.rev)
