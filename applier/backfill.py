"""The applier's part in a backfill: searching the ledger for documents that older mappings wrote."""

import logging

from applier.target import Target
from outbox.backfills import Backfills, Search, Wanted
from outbox.database import Database

log = logging.getLogger(__name__)

_ENTRIES_PER_PAGE = 5000
_MOST_OPEN_REQUESTS = 20
# By then the feed has had time to bring any newer revision that the fetches met.
_LAST_TRY_PASS = 3


class LedgerSearch:
    """Reads the ledger a page at a time, and asks the relay for the outdated documents.

    A batch that was mapped before the change may be written after its page was read. So the ledger
    is read again once those batches are settled, until a pass finds nothing but failures.
    """

    def __init__(self, target: Target, database: Database, node: str) -> None:
        self._target = target
        self._job = target.settings.job
        self._backfills = Backfills(database, self._job, node)
        self.under_way = False

    def recheck(self) -> None:
        self._backfills.recheck()

    def step(self, *, may_give_up: bool, finishing: bool = False) -> bool:
        """Read one page, if one is due. True if it did, so that another may be due at once.

        For a job with no feed, the search only runs with `may_give_up`. An applier that
        is `finishing` does not leave the search to another.
        """
        search = self._backfills.search()
        self.under_way = search is not None
        history = self._target.history
        if not search or search.version > history.number:
            return False
        fetches = search.has_feed and history.stored[-1].rules["backfill"]
        if (search.another_is_searching and not finishing) or not (search.has_feed or may_give_up):
            return False
        if search.open_requests >= _MOST_OPEN_REQUESTS:
            return False
        if search.position is None and search.pass_number > 1 and not self._backfills.settled():
            return False
        wanted, position = self._page(search)
        if wanted and not fetches:
            self._backfills.end(search, incomplete=True)
        elif position is None and search.pass_number > 1 and not (search.found or wanted):
            if self._backfills.end(search, incomplete=False) and search.documents:
                log.info("Job %s: the backfill of version %d is done.", self._job, search.version)
        else:
            last_try = search.pass_number >= _LAST_TRY_PASS and search.caught_up
            self._backfills.advance(search, position, wanted, last_try=last_try)
        return True

    def _page(self, search: Search) -> tuple[list[Wanted], bytes | None]:
        """The outdated documents of the next page, and where that ends. None after the last."""
        with self._target.engine.transaction():
            page, position = self._target.ledger.page(search.position, _ENTRIES_PER_PAGE)
        is_outdated = self._target.history.is_outdated
        wanted = [Wanted(doc_id, rev) for doc_id, rev, *written in page if is_outdated(*written)]
        # A failure is tried again with the new mappings anyway, and stays in sight.
        return (self._backfills.not_failed(wanted) if search.pass_number > 1 else wanted), position
