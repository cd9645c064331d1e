"""Fetches again the documents that were too large to store, once an operator retries them."""

from pathlib import Path

from outbox.database import Database
from outbox.ids import unescape_key
from relay.server.databases import across_databases
from relay.server.fetch import fetch
from relay.server.server import Server
from relay.settings import RelaySettings

_MOVED_ON = "the source no longer gives this revision, which was too large; discard it"


def fetch_too_large(settings: RelaySettings, database: Database) -> None:
    """Each row keeps its version, so it cannot outrank a later change."""
    if not (rows := database.rows("to_refetch", job=settings.job)):
        return
    assert not isinstance(settings.source, Path)
    with Server(settings.source, settings) as server:
        for version, doc_id, rev in rows:
            fetched = across_databases(
                server, [unescape_key(doc_id)], lambda s, ids: fetch(s, ids).values()
            )
            change = fetched.get(unescape_key(doc_id))
            found = change if change and not change.deleted and change.rev == rev else None
            database.run(
                "refetched",
                id=version,
                body=found.body.decode() if found and found.body else None,
                defect=(found.defect and found.defect.message) if found else _MOVED_ON,
                channel=database.settings.schema,
            )
