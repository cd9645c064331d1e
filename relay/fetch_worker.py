"""Answers the outbox's requests for documents: those of backfills, repairs, removals and retries.

An answer is stored in parts, each when the outbox has room, so memory does not grow with a request.

| Reason   | The answer                             | From                    |
|----------|----------------------------------------|-------------------------|
| backfill | The wanted revision                    | The source              |
| retry    | The same, of one that was too large    | The source              |
| repair   | The wanted revision                    | Only the job's database |
| removal  | A deletion, if the source says so      | Only the job's database |

While the source is down, requests wait. A repair or removal that the job's database does not answer
is dropped, so that it holds up no other. Its difference stays open.
"""

import logging
import threading
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from outbox.changes import Change, Defect
from outbox.common.errors import Outage, RowcastError
from outbox.databases import Position, read_positions
from outbox.ids import replace_unstorable, unescape_key
from outbox.jobs import job_state
from outbox.nodes import Node, backfill_of
from outbox.requests import FetchRequest, FetchRequests
from relay.backlog import BackfillPace, Backlog
from relay.cancellation import Cancellation, Cancelled, join_cancelled
from relay.interface import Fetched, Fetcher, ResumePoint, Source
from relay.run_mode import RunMode
from relay.server.databases import by_database

log = logging.getLogger(__name__)

# Smaller batches, as of many databases, are stored together.
_LEAST_PART_BYTES = 1 << 20

_IN_DOUBT = "The source may not be the database that their rows came from, so those stay."
_NOT_AT_SOURCE = Defect(
    "not_at_source",
    "the mappings changed, and the source no longer gives the revision that the target has; "
    "see `rowcast verify --repair`",
)
_MOVED_ON = Defect(
    "not_at_source", "the source no longer gives this revision, which was too large; discard it"
)


class _Part(NamedTuple):
    """The answer for some of a request's documents. Not each has a change."""

    doc_ids: list[str]
    changes: list[Change]


class FetchWorker:
    """Answers one job's requests for documents on a thread beside the feed, until it is closed."""

    def __init__(self, source: Source, node: Node, mode: RunMode) -> None:
        self._source = source
        self._settings = source.settings
        self._job = source.settings.job
        self._node = node
        self._mode = mode
        self._subject = backfill_of(self._job)
        self._database = node.connect()
        self._requests = FetchRequests(self._database, self._job)
        self._pace = BackfillPace(Backlog(self._database, self._job))
        self._closing = Cancellation()
        self._last_round = threading.Event()
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="backfill", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """A request that is being fetched stays in the outbox, for the next holder of the lease."""
        self._closing.set()
        self._last_round.set()
        join_cancelled([self._thread])

    def finish_what_fits(self) -> None:
        """Answer the requests that the outbox has room for now, and then stop."""
        self._last_round.set()
        self._thread.join()
        self.raise_if_failed()

    def raise_if_failed(self) -> None:
        if self._error:
            raise self._error

    def _run(self) -> None:
        retry, once = self._settings.retry, self._mode.once
        try:
            with self._database:
                self._node.work(self._subject, self._round, retry, self._closing, once=once)
        except Cancelled:
            pass
        except Outage as outage:
            self._error = RowcastError(f"The backfill gave up, after retry.max_retries. {outage}")
        except BaseException as error:
            self._error = error

    def _round(self) -> bool:
        """Answer requests until none is left, and wait for more. True after the last round."""
        is_last = self._last_round.is_set()
        had_requests = False
        try:
            if not self._mode.is_quiet():
                had_requests = self._answer_requests()
        except Outage:
            raise
        except RowcastError as error:
            # The feed meets such a mistake too, and decides whether it ends the job.
            raise Outage(str(error)) from None
        self._node.report(self._subject, None)
        intervals = self._settings.intervals
        if had_requests:
            self._last_round.wait(intervals.fetch_requests_busy)
        else:
            self._last_round.wait(self._mode.idle_fetch_interval(intervals))
        return is_last

    def _answer_requests(self) -> bool:
        """False if there was none."""
        request = self._requests.next()
        if request is None:
            return False
        with self._source.open_fetcher(self._closing) as fetcher:
            while request and not self._closing.is_set():
                if not self._answer(request, fetcher):
                    break
                request = self._requests.next()
        return True

    def _answer(self, request: FetchRequest, fetcher: Fetcher) -> bool:
        """False if the worker is to stop, and the outbox has no room for the rest."""
        wanted = dict(zip(map(unescape_key, request.doc_ids), request.revs, strict=True))
        unanswered = set(wanted)
        for part in self._parts(request, wanted, fetcher):
            if part.changes and not self._pace.await_room(give_up=self._last_round):
                if len(unanswered) < len(wanted):
                    self._keep_only(request, unanswered)
                return False
            unanswered.difference_update(part.doc_ids)
            self._requests.answer(request, part.changes, is_all=not unanswered)
            self._pace.added(len(part.changes))
            self._node.report(self._subject, None)
            if not unanswered:
                break
        return True

    def _keep_only(self, request: FetchRequest, doc_ids: Collection[str]) -> None:
        """Otherwise runs that each have room for only a part would all store the same part."""
        kept = [at for at, doc_id in enumerate(request.doc_ids) if unescape_key(doc_id) in doc_ids]
        rest = request._replace(
            doc_ids=[request.doc_ids[at] for at in kept],
            revs=[request.revs[at] for at in kept],
            sequence_ids=request.sequence_ids and [request.sequence_ids[at] for at in kept],
        )
        with self._database.transaction():
            self._requests.answer(request, [], is_all=True)
            self._requests.add(rest)

    def _parts(
        self, request: FetchRequest, wanted: Mapping[str, str | None], fetcher: Fetcher
    ) -> Iterator[_Part]:
        part = _Part([], [])
        size = 0
        for fetched in self._fetch(request, list(wanted), fetcher):
            if fetched.failure:
                log.warning(
                    "Job %s: %d documents of a %s were not fetched. %s",
                    self._job,
                    len(fetched.states),
                    request.reason,
                    fetched.failure,
                )
            for doc_id, state in fetched.states.items():
                if fetched.failure:
                    change = _answer_to_failure(request, doc_id, wanted[doc_id], fetched.failure)
                else:
                    change = self._answer_to_state(request, doc_id, wanted[doc_id], state)
                part.doc_ids.append(doc_id)
                if change:
                    part.changes.append(change)
                    size += len(change.body or b"")
            if size >= _LEAST_PART_BYTES:
                yield part
                part = _Part([], [])
                size = 0
        yield part

    def _fetch(
        self, request: FetchRequest, doc_ids: list[str], fetcher: Fetcher
    ) -> Iterator[Fetched]:
        if request.reason in ("backfill", "retry"):
            yield from fetcher.fetch(doc_ids, thoroughly=request.last_try)
            return
        reached = self._reached()
        if request.reason == "repair":
            yield from fetcher.fetch(doc_ids, thoroughly=request.last_try, only_from=reached)
            return
        in_doubt = self._in_doubt(doc_ids, reached)
        if in_doubt:
            yield Fetched.failed(in_doubt, _IN_DOUBT)
        others = [doc_id for doc_id in doc_ids if doc_id not in in_doubt]
        yield from fetcher.fetch(others, thoroughly=True, only_from=reached)

    def _reached(self) -> ResumePoint:
        state = job_state(self._database, self._job)
        reached = ResumePoint(state.checkpoint, state.source_identity)
        if self._source.has_positions:
            reached.positions.update(read_positions(self._database, self._job, state.checkpoint))
        return reached

    def _in_doubt(self, doc_ids: list[str], reached: ResumePoint) -> set[str]:
        """Those of a database whose identity is not known, or proves nothing.

        The feed goes on with one of many that was replaced, and after a weak sign of that. The job
        then has the new identity, beside a note that stays until an operator has looked.
        """
        # Read after the identity, which is stored in one commit with its warning.
        topics = self._database.column("source_warning_topics", job=self._job)
        if not self._source.has_positions:
            is_in_doubt = reached.identity is None or "restored" in topics
            return set(doc_ids) if is_in_doubt else set()
        in_doubt: set[str] = set()
        for name, own_ids in by_database(doc_ids).items():
            position = reached.positions.get(name, Position())
            if position.identity is None or position.lost or f"restored:{name}" in topics:
                in_doubt.update(self._settings.naming.name(own_id, name) for own_id in own_ids)
        return in_doubt.intersection(doc_ids)

    def _answer_to_state(
        self, request: FetchRequest, doc_id: str, rev: str | None, state: Change | None
    ) -> Change | None:
        """A document that has another revision now is left out: the feed brings that one."""
        if request.reason == "removal":
            # One that is only out of this login's reach is not gone.
            is_gone = state is None or (state.deleted and not state.removed)
            return Change(doc_id, rev, True, None) if is_gone else None
        if state and not state.deleted and state.rev == rev:
            return state
        if not request.last_try:
            return None
        if request.reason == "retry":
            return Change(doc_id, rev, False, None, _MOVED_ON)
        if state and state.removed and self._settings.ignore_remove:
            # Its rows stay as they are, and the ledger notes that they are only kept.
            return Change(doc_id, rev, True, None)
        return Change(doc_id, rev, False, None, _NOT_AT_SOURCE)


def _answer_to_failure(
    request: FetchRequest, doc_id: str, rev: str | None, failure: str
) -> Change | None:
    """What nobody would ask for again becomes a failed change, so that it is not forgotten."""
    if request.reason == "retry":
        message, _ = replace_unstorable(f"it was too large, and was not fetched again. {failure}")
        return Change(doc_id, rev, False, None, Defect("too_large", message))
    if request.reason == "backfill" and request.last_try:
        return Change(doc_id, rev, False, None, _NOT_AT_SOURCE)
    return None
