"""Tells whether the source is still the database that the job has read so far.

Proof that it was replaced halts the job. A weak sign only gives a warning.
"""

import time
from typing import Any

from outbox.common.errors import Halt
from relay.parsing.sequences import write_count
from relay.server.changes_request import changes_page
from relay.server.server import COUCHDB, EDGE_SERVER, SYNC_GATEWAY, Server, is_replicated

_NO_MARK = "0"
_SECONDS_DIGITS = 10
_LOOKS = 3


def is_unchanged(information: dict[str, Any], checkpoint: str | None, identity: str | None) -> bool:
    """Whether a CouchDB database is the same one, with no write since the checkpoint."""
    count, created = (
        write_count(information.get("update_seq")),
        information.get("instance_start_time"),
    )
    is_same = (identity or "").rpartition(" ")[2] in (_NO_MARK, str(created))
    return is_same and count is not None and count == write_count(checkpoint)


class Identity:
    """`text` is the keyspace and a mark of the database. A new host name leaves it alone."""

    def __init__(self, server: Server, known: str | None) -> None:
        self._server = server
        self.text = known
        # What the database said of itself at the last check.
        self.information: dict[str, Any] = {}

    def check(self, checkpoint: str | None) -> str | None:
        """Bring `text` up to date. Raises `Halt` on proof, and returns a warning on a weak sign."""
        server = self._server
        information = self.information = server.information(expected=self.text is not None)
        mark = self._mark(information)
        current = f"{server.keyspace} {mark}"
        name, _, known_mark = (self.text or current).rpartition(" ")
        if name != server.keyspace:
            raise self._halt(f"is not the database that this job has read so far ({name})")
        warning = None
        # CouchDB before 3.3 has no mark, so an upgrade is no change.
        if _NO_MARK not in (mark, known_mark) and mark != known_mark:
            if server.kind is not SYNC_GATEWAY:
                raise self._halt("was dropped and created again")
            warning = self._warning("is now served by another Couchbase cluster")
        elif checkpoint and self._is_behind(information, checkpoint):
            if not server.kind.couchbase:
                raise self._halt(
                    "is behind the job's checkpoint, so it was restored or created again"
                )
            warning = self._warning("has nothing at or after the job's checkpoint")
        self.text = current
        return warning

    def _mark(self, information: dict[str, Any]) -> str:
        kind = self._server.kind
        if kind.couchbase:
            return str(
                information.get("db_uuid" if kind is EDGE_SERVER else "server_uuid") or _NO_MARK
            )
        # In seconds it is the database's creation. In finer units it is the server's start.
        created = str(information.get("instance_start_time") or _NO_MARK)
        return created if kind is COUCHDB and len(created) <= _SECONDS_DIGITS else _NO_MARK

    def _is_behind(self, information: dict[str, Any], checkpoint: str) -> bool:
        server, reached = self._server, write_count(checkpoint)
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
