"""Turns a feed's rows into changes, asking the server where a row alone does not tell."""

from collections.abc import Sequence

from outbox.changes import Change
from relay.pages import removal, to_change
from relay.parsing.rows import Row
from relay.parsing.sequences import write_count
from relay.server.channels import followed
from relay.server.fetch import fetch
from relay.server.server import Server


def resolve(rows: Sequence[Row], server: Server) -> list[Change]:
    """One change for each row of a document, in order.

    A `removed` row says that a revision left some channels. The document may still be in another
    that is followed, and the row's body may be outdated, so its current state is looked up.
    """
    settings = server.settings
    changes: list[Change] = []
    unclear: list[tuple[int, Row]] = []
    for row in rows:
        if change := to_change(row, settings):
            if change.has_defect("no_body") or (
                (row.removed or change.removed) and not row.revoked
            ):
                unclear.append((len(changes), row))
            changes.append(change)
    if not unclear or not settings.fetch_bodies:
        return changes
    moved = {changes[at].doc_id: write_count(row.seq) or 1 for at, row in unclear if row.removed}
    between = min(moved.values(), default=1), max(moved.values(), default=1)
    outside = moved.keys() - followed(server, moved, between)
    current = fetch(server, sorted({changes[at].doc_id for at, _ in unclear} - outside))
    for at, _ in unclear:
        listed = changes[at]
        now = current.get(listed.doc_id)
        # Sync Gateway answers "forbidden" for a deleted document too, so the row knows better.
        if now and not (now.removed and listed.deleted):
            changes[at] = now
        elif listed.doc_id in moved and not listed.deleted:
            changes[at] = removal(listed.doc_id, listed.rev)
    return changes
