"""Which databases a source with many has, and which of them an id names."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from outbox.changes import Change
from outbox.common.errors import DocumentError, UsageError
from outbox.naming import BY_DATABASE_AND_ID
from relay.server.client import Rejected
from relay.server.server import COUCHDB, Server

# CouchDB's limit, by default.
_NAMES_PER_REQUEST = 100


def database_names(server: Server) -> list[str]:
    """The names that the job gives, and those on the server that fit its patterns."""
    source = server.client.settings
    names = {name for name in source.databases if "*" not in name}
    patterns = [name for name in source.databases if "*" in name]
    if patterns:
        names.update(_names_that_fit(server, patterns))
    else:
        _check_login(server)
    return sorted(names)


def _names_that_fit(server: Server, patterns: Sequence[str]) -> list[str]:
    if server.kind.couchbase:
        raise UsageError(
            f"{server.kind.name} takes no pattern. List the names in gateway.collections."
        )
    # No name that fits comes before the text in front of a pattern's first star.
    start = min(pattern[: pattern.index("*")] for pattern in patterns)
    try:
        listed = server.client.array(f"{server.url}/_all_dbs", {"startkey": json.dumps(start)})
    except Rejected as error:
        raise UsageError(
            f"A pattern needs the list of databases, which servers give only to an admin. "
            f"{error} Or name each one in gateway.databases."
        ) from None
    return [str(name) for name in listed if server.client.settings.follows(str(name))]


def _check_login(server: Server) -> None:
    """A wrong password must not be tried once for each database: CouchDB would lock the user out."""
    try:
        server.client.json(f"{server.url}/")
    except Rejected as error:
        if error.status == 401:
            raise


def informations(server: Server, names: Sequence[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each name with what `GET /{db}` would give. That is empty where the server does not say."""
    is_offered = server.kind is COUCHDB
    for start in range(0, len(names), _NAMES_PER_REQUEST):
        some = names[start : start + _NAMES_PER_REQUEST]
        rows = []
        if is_offered:
            try:
                rows = server.client.array(f"{server.url}/_dbs_info", body={"keys": some})
            except Rejected:
                is_offered = False
        found = {row.get("key"): row.get("info") for row in rows if isinstance(row, dict)}
        for name in some:
            yield name, found.get(name) or {}


def by_database(doc_ids: Iterable[str]) -> dict[str, list[str]]:
    """For each database, the ids that the documents have there."""
    groups = defaultdict(list)
    for name in doc_ids:
        # An application may have enqueued an id that names no database.
        with suppress(DocumentError):
            parts = BY_DATABASE_AND_ID.parts(name)
            groups[str(parts.database)].append(parts.id)
    return groups


def named(name: str, changes: Iterable[Change]) -> Iterator[Change]:
    """Gives changes the ids that they have in the job."""
    prefix = BY_DATABASE_AND_ID.name("", name)
    for change in changes:
        change.doc_id = prefix + change.doc_id
        yield change
