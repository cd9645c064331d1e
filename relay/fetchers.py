"""Gets documents again from one database or many, and keeps a failure apart from an absence."""

from collections.abc import Iterator, Sequence

from outbox.changes import Change
from outbox.common.errors import RowcastError
from outbox.databases import Position
from outbox.naming import BY_DATABASE_AND_ID
from relay.interface import Fetched, Fetcher, ResumePoint
from relay.server.client import Unreachable
from relay.server.databases import by_database
from relay.server.fetch import States
from relay.server.identity import why_another_database
from relay.server.look_up import LookUp
from relay.server.server import Server


class DatabaseFetcher(Fetcher):
    """It raises while the database cannot be read."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._look_up = LookUp(server)

    def fetch(
        self, doc_ids: Sequence[str], *, thoroughly: bool, only_from: ResumePoint | None = None
    ) -> Iterator[Fetched]:
        if thoroughly:
            batches = self._look_up.as_followed(doc_ids, tell_deleted=True)
        else:
            # Only a check turns an outage into a failure. Otherwise the caller tries again.
            batches = self._look_up.batches(doc_ids, retry=only_from is not None)
        if only_from is None:
            return map(Fetched, batches)
        return self._checked(batches, doc_ids, only_from)

    def _checked(
        self, batches: Iterator[States], doc_ids: Sequence[str], reached: ResumePoint
    ) -> Iterator[Fetched]:
        """The check follows each batch, since the database may be replaced at any moment."""
        unanswered = set(doc_ids)
        while unanswered:
            try:
                fetched = Fetched(next(batches))
            except Unreachable:
                raise
            except RowcastError as error:
                # If the database answers the check, the fault lies with these documents.
                fetched = Fetched.failed(unanswered, str(error))
            why_not = why_another_database(self._server, reached.checkpoint, reached.identity)
            if why_not:
                fetched = Fetched.failed(unanswered, why_not)
            unanswered.difference_update(fetched.states)
            yield fetched


class ManyFetcher(Fetcher):
    """A database that cannot be read is a failure of its own documents, and holds up no other."""

    def __init__(self, server: Server) -> None:
        self._server = server

    def fetch(
        self, doc_ids: Sequence[str], *, thoroughly: bool, only_from: ResumePoint | None = None
    ) -> Iterator[Fetched]:
        unanswered = set(doc_ids)
        for name, own_ids in by_database(doc_ids).items():
            for own in self._fetch_from(name, own_ids, thoroughly, only_from):
                # An application may have spelt the database otherwise than the job does.
                states = {key: state for key, state in _named(name, own) if key in unanswered}
                unanswered.difference_update(states)
                yield Fetched(states, own.failure)
        if unanswered:
            yield Fetched.failed(unanswered, "The id names no database.")

    def _fetch_from(
        self, name: str, doc_ids: Sequence[str], thoroughly: bool, only_from: ResumePoint | None
    ) -> Iterator[Fetched]:
        if not self._server.client.settings.follows(name):
            yield Fetched.failed(doc_ids, f"The job does not follow the database {name}.")
            return
        if only_from:
            position = only_from.positions.get(name, Position())
            only_from = ResumePoint(position.checkpoint, position.identity)
        database = self._server.at(name)
        unanswered = set(doc_ids)
        try:
            # This is not retried, so no time goes to a database that is gone or failing.
            database.information()
            fetcher = DatabaseFetcher(database)
            for fetched in fetcher.fetch(doc_ids, thoroughly=thoroughly, only_from=only_from):
                unanswered.difference_update(fetched.states)
                yield fetched
        except Unreachable:
            raise
        except RowcastError as error:
            yield Fetched.failed(unanswered, f"{name}: {error}")


def _named(name: str, fetched: Fetched) -> Iterator[tuple[str, Change | None]]:
    """With the ids that the documents have in the job."""
    for own_id, change in fetched.states.items():
        doc_id = BY_DATABASE_AND_ID.name(own_id, name)
        if change:
            change.doc_id = doc_id
        yield doc_id, change
