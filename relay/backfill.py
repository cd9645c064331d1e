"""The relay's part in a backfill: fetching the documents that the appliers ask for."""

import threading
import time
from collections.abc import Iterator

from outbox.backfills import Backfills, Request
from outbox.changes import Change, Defect
from outbox.common.errors import Outage, RowcastError
from outbox.database import Database
from outbox.ids import unescape_key
from outbox.nodes import Node, backfill_of
from relay.interface import Fetcher, Source

_NOT_AT_SOURCE = Defect(
    "not_at_source",
    "the mappings changed, and the source no longer gives the revision that the target has; "
    "see `rowcast verify --repair`",
)
_MOVED_ON = "the source no longer gives this revision, which was too large; discard it"
_PAUSE_SECONDS = 0.03
_BUSY_SECONDS, _IDLE_SECONDS = 0.1, 1.0
# A live change waits for the rows in front of it, so the outbox holds about this much work.
_SECONDS_OF_WORK = 0.6
_FEWEST_ROWS, _MOST_ROWS = 1000, 10_000


class Pace:
    """Keeps as many rows in the outbox as the appliers have lately taken in `_SECONDS_OF_WORK`."""

    def __init__(self, database: Database, job: str) -> None:
        self._database = database
        self._job = job
        self._most_rows = float(_FEWEST_ROWS)
        self._since = time.monotonic()
        # The rows that waited at that time, and those that were added afterwards.
        self._supplied = 0

    def has_room(self) -> bool:
        waiting = self._database.value("count_waiting", job=self._job)
        if (seconds := time.monotonic() - self._since) >= _SECONDS_OF_WORK:
            wanted = (self._supplied - waiting) / seconds * _SECONDS_OF_WORK
            self._most_rows = min(_MOST_ROWS, max(_FEWEST_ROWS, (self._most_rows + wanted) / 2))
            self._since, self._supplied = time.monotonic(), waiting
        return bool(waiting < self._most_rows)

    def added(self, rows: int) -> None:
        self._supplied += rows


class Fetching:
    """Answers one job's backfill requests on a thread of its own, beside the feed, until closed."""

    def __init__(self, source: Source, node: Node, *, once: bool) -> None:
        settings = source.settings
        self._source = source
        self._settings, self._node, self._once = settings, node, once
        self._subject = backfill_of(settings.job)
        self._database = node.connect()
        self._backfills = Backfills(self._database, settings.job, node.id)
        self._pace = Pace(self._database, settings.job)
        self._closing, self._last_round = threading.Event(), threading.Event()
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="backfill", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._last_round.set()

    def finish_what_fits(self) -> None:
        """Answer the requests that the outbox has room for now, and then stop."""
        self._last_round.set()
        self._thread.join()
        self.raise_if_failed()

    def raise_if_failed(self) -> None:
        if self._error:
            raise self._error

    def _run(self) -> None:
        retry = self._settings.retry
        try:
            with self._database:
                self._node.work(self._subject, self._round, retry, self._closing, once=self._once)
        except Outage as outage:
            self._error = RowcastError(f"The backfill gave up, after retry.max_retries. {outage}")
        except BaseException as error:
            self._error = error

    def _round(self) -> bool:
        """Answer requests until none is left, and wait for more. True after the last round."""
        last = self._last_round.is_set()
        request = None
        try:
            if self._once or not self._node.is_quiet(self._settings.job):
                self._fetch_too_large()
                if request := self._backfills.next_request():
                    self._answer_from(request)
        except RowcastError as error:
            # The feed meets such a mistake too, and decides whether it ends the job.
            raise error if isinstance(error, Outage) else Outage(str(error)) from None
        self._node.report(self._subject, None)
        self._last_round.wait(_BUSY_SECONDS if request or self._once else _IDLE_SECONDS)
        return last

    def _fetch_too_large(self) -> None:
        """Each row keeps its sequence id, so it cannot outrank a later change."""
        rows = self._database.rows("to_refetch", job=self._settings.job)
        if not rows:
            return
        with self._source.open_fetcher() as fetcher:
            for sequence_id, doc_id, rev in rows:
                change = fetcher.fetch([unescape_key(doc_id)]).get(unescape_key(doc_id))
                found = change if change and not change.deleted and change.rev == rev else None
                self._database.run(
                    "refetched",
                    id=sequence_id,
                    body=found.body.decode() if found and found.body else None,
                    defect=(found.defect and found.defect.message) if found else _MOVED_ON,
                    channel=self._database.settings.schema,
                )

    def _answer_from(self, request: Request | None) -> None:
        with self._source.open_fetcher() as fetcher:
            while request and not self._closing.is_set():
                changes = list(self._changes(fetcher, request))
                while not self._pace.has_room():
                    if self._last_round.wait(_PAUSE_SECONDS):
                        return
                self._backfills.answer(request, changes)
                self._pace.added(len(changes))
                self._node.report(self._subject, None)
                request = self._backfills.next_request()

    def _changes(self, fetcher: Fetcher, request: Request) -> Iterator[Change]:
        """A document that has another revision now is left out: the feed brings that one."""
        wanted = {unescape_key(doc_id): rev for doc_id, rev in request.wanted}
        found = fetcher.fetch(list(wanted), thoroughly=request.last_try)
        for doc_id, rev in wanted.items():
            change = found.get(doc_id)
            if change and not change.deleted and change.rev == rev:
                yield change
            elif request.last_try and change and change.removed and self._settings.ignore_remove:
                # Its rows stay as they are, and the ledger notes that they are only kept.
                yield Change(doc_id, rev, True, None)
            elif request.last_try:
                yield Change(doc_id, rev, False, None, _NOT_AT_SOURCE)
