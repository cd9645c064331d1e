"""Tells whether the source is still the database that the job has read so far.

Proof that it was replaced halts the job. A weak sign only gives a warning.
"""

import time
from typing import Any

from outbox.common.errors import Halt
from relay.parsing.sequences import write_count
from relay.server.changes_request import changes_page
from relay.server.server import COUCHDB, EDGE_SERVER, SYNC_GATEWAY, Server, is_replicated

# CouchDB before 3.3 has no instance id, so this one differs from no other: an upgrade is no change.
_NO_INSTANCE_ID = "0"
_SECONDS_DIGITS = 10
_LOOKS = 3


def is_unchanged(information: dict[str, Any], checkpoint: str | None, identity: str | None) -> bool:
    """Whether a CouchDB database is the same one, with no write since the checkpoint."""
    _, _, instance_id = (identity or "").rpartition(" ")
    if instance_id not in (_NO_INSTANCE_ID, str(information.get("instance_start_time"))):
        return False
    writes = write_count(information.get("update_seq"))
    return writes is not None and writes == write_count(checkpoint)


def why_another_database(
    server: Server, checkpoint: str | None, identity: str | None, *, on_proof_only: bool = False
) -> str | None:
    """A sentence, on proof or on a weak sign that it is not the database that gave those two."""
    try:
        warning = SourceIdentity(server, identity).check(checkpoint)
    except Halt as proof:
        return str(proof)
    return None if on_proof_only else warning


class SourceIdentity:
    """`text` is the keyspace, and an instance id that differs if the database is made anew.

    A new host name leaves it alone.
    """

    def __init__(self, server: Server, known: str | None) -> None:
        self._server = server
        self.text = known
        # What the database said of itself at the last check.
        self.information: dict[str, Any] = {}

    def check(self, checkpoint: str | None) -> str | None:
        """Bring `text` up to date. Raises `Halt` on proof, and returns a warning on a weak sign."""
        server = self._server
        self.information = server.information(expected=self.text is not None)
        instance_id = self._instance_id()
        current = f"{server.keyspace} {instance_id}"
        known_keyspace, _, known_id = (self.text or current).rpartition(" ")
        if known_keyspace != server.keyspace:
            raise self._halt(
                f"is not the database that this job has read so far ({known_keyspace})"
            )
        warning = None
        if instance_id != known_id and _NO_INSTANCE_ID not in (instance_id, known_id):
            if server.kind is not SYNC_GATEWAY:
                raise self._halt("was dropped and created again")
            warning = self._warning("is now served by another Couchbase cluster")
        elif checkpoint and self._is_behind(self.information, checkpoint):
            if not server.kind.couchbase:
                raise self._halt(
                    "is behind the job's checkpoint, so it was restored or created again"
                )
            warning = self._warning("has nothing at or after the job's checkpoint")
        self.text = current
        return warning

    def _instance_id(self) -> str:
        kind = self._server.kind
        if kind is EDGE_SERVER:
            return str(self.information.get("db_uuid") or _NO_INSTANCE_ID)
        if kind is SYNC_GATEWAY:
            return str(self.information.get("server_uuid") or _NO_INSTANCE_ID)
        # In seconds it is the database's creation. In finer units it is the server's start.
        start_time = str(self.information.get("instance_start_time") or _NO_INSTANCE_ID)
        if kind is COUCHDB and len(start_time) <= _SECONDS_DIGITS:
            return start_time
        return _NO_INSTANCE_ID

    def _is_behind(self, information: dict[str, Any], checkpoint: str) -> bool:
        server = self._server
        reached = write_count(checkpoint)
        # Replicas count their writes separately, so a cluster's count may well fall.
        if not reached or is_replicated(information):
            return False
        for _ in range(_LOOKS):
            current = write_count(server.update_seq(information))
            if current is None or current >= reached:
                return False
            if server.kind is SYNC_GATEWAY:
                # Its count leaves out what other nodes wrote. Its feed does not.
                return not (self._has_row(reached) or self._has_row(reached, settled=True))
            time.sleep(0.1)
            information = server.information(expected=True)
        return True

    def _has_row(self, at_or_after: int, *, settled: bool = False) -> bool:
        query = {"since": str(at_or_after - 1), "limit": "1", "revocations": "true"}
        return any(row.id for row in changes_page(self._server, query, settled=settled))

    def _halt(self, cause: str) -> Halt:
        return Halt(
            "source",
            f"The source {self._server.url} {cause}. The tables may hold documents that it lacks. "
            "If the address is wrong, start with the right one. If not, run `rowcast resync` to read "
            "it from the start.",
            source=self._server.url,
        )

    def _warning(self, sign: str) -> str:
        return (
            f"The source {self._server.url} {sign}. If it was restored or created again, changes "
            "are being missed: run `rowcast resync`. If not, `rowcast verify --repair` checks the "
            "copy, has the feed read again, and clears this warning."
        )
