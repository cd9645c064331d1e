"""Sends a job's relay back to the start of the feed."""

from typing import Literal

from outbox.database import Database
from outbox.guard import Permit
from outbox.plans import Effect

RereadReason = Literal[
    "resync", "emptied", "target", "replica", "keys", "restored", "selector", "channels"
]

# After these the tables may hold anything. After the others, only revisions may be missing.
_TABLES_IN_DOUBT = ("resync", "emptied", "target")

_EXPLANATIONS: dict[str, str] = {
    "resync": "a resync was asked for",
    "emptied": "tables were emptied",
    "target": "the target was restored or replaced",
    "replica": "a repair may have met a replica that was behind",
    "keys": "a repair wrote documents that may share a key, and only the feed has their order",
    "restored": "the source may have been restored",
    "selector": "its selector has changed",
    "channels": "it follows more channels",
}


def restart_feed(database: Database, permit: Permit, reason: RereadReason) -> None:
    """A relay that is still reading from the old checkpoint commits nothing more.

    Where the tables are in doubt, every document that has been written is out of date from now on.
    For a job with no feed, that is all that happens.
    """
    job = permit.job
    with database.transaction():
        # With the row locked, the relay can store nothing below the watermark that we do not see.
        database.run("lock_job", job=job)
        if reason in _TABLES_IN_DOUBT:
            database.run("raise_watermark", job=job)
        database.run("restart_feed", job=job, reason=reason)


def rereading(reason: RereadReason) -> Effect:
    """For a plan."""
    text = f"the feed is read again, as {explain_reread(reason)}"
    return Effect(code="read_again", subject="source", text=text)


def explain_reread(reason: str) -> str:
    """Completes "… as"."""
    return _EXPLANATIONS.get(reason, reason)
