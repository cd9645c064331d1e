"""Fetches documents again: for a backfill, and those too large to store that an operator retries."""

import threading
from collections.abc import Iterator
from typing import NamedTuple

from outbox.backfills import Backfills, FetchRequest
from outbox.changes import Change, Defect
from outbox.common.errors import Outage, RowcastError
from outbox.ids import unescape_key
from outbox.nodes import Node, backfill_of
from relay.backlog import BackfillPace, Backlog
from relay.cancellation import Cancellation, Cancelled, join_cancelled
from relay.interface import Fetcher, Source
from relay.run_mode import RunMode

_NOT_AT_SOURCE = Defect(
    "not_at_source",
    "the mappings changed, and the source no longer gives the revision that the target has; "
    "see `rowcast verify --repair`",
)
_MOVED_ON = "the source no longer gives this revision, which was too large; discard it"


class _RowToRefetch(NamedTuple):
    sequence_id: int
    doc_id: str
    rev: str | None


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
        self._backfills = Backfills(self._database, self._job, node.id)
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
                self._refetch_too_large()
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
        request = self._backfills.next_request()
        if request is None:
            return False
        with self._source.open_fetcher(self._closing) as fetcher:
            while request and not self._closing.is_set():
                changes = list(self._fetch_requested(fetcher, request))
                if not self._pace.await_room(give_up=self._last_round):
                    break
                self._backfills.answer(request, changes)
                self._pace.added(len(changes))
                self._node.report(self._subject, None)
                request = self._backfills.next_request()
        return True

    def _fetch_requested(self, fetcher: Fetcher, request: FetchRequest) -> Iterator[Change]:
        """A document that has another revision now is left out: the feed brings that one."""
        wanted = {unescape_key(doc_id): rev for doc_id, rev in request.wanted}
        found = fetcher.fetch(list(wanted), thoroughly=request.last_try)
        for doc_id, rev in wanted.items():
            change = found.get(doc_id)
            if change and not change.deleted and change.rev == rev:
                yield change
            elif not request.last_try:
                continue
            elif change and change.removed and self._settings.ignore_remove:
                # Its rows stay as they are, and the ledger notes that they are only kept.
                yield Change(doc_id, rev, True, None)
            else:
                yield Change(doc_id, rev, False, None, _NOT_AT_SOURCE)

    def _refetch_too_large(self) -> None:
        rows = self._database.fetch_all(_RowToRefetch, "to_refetch", job=self._job)
        if not rows:
            return
        with self._source.open_fetcher(self._closing) as fetcher:
            for row in rows:
                self._refetch(fetcher, row)

    def _refetch(self, fetcher: Fetcher, row: _RowToRefetch) -> None:
        """The row keeps its sequence id, so it cannot outrank a later change."""
        doc_id = unescape_key(row.doc_id)
        change = fetcher.fetch([doc_id]).get(doc_id)
        body: str | None = None
        defect: str | None = _MOVED_ON
        if change and not change.deleted and change.rev == row.rev:
            body = change.body.decode() if change.body else None
            defect = change.defect.message if change.defect else None
        channel = self._database.settings.schema
        self._database.run(
            "refetched", id=row.sequence_id, body=body, defect=defect, channel=channel
        )
