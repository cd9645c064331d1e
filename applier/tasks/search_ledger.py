"""The applier's part in a backfill: searching the ledger for documents that older mappings wrote."""

import logging

from applier.session import Session
from applier.tasks.task import Task
from applier.versions.rules import Rules
from outbox.backfills import Backfills, Search
from outbox.requests import Wanted

log = logging.getLogger(__name__)

_ENTRIES_PER_PAGE = 5000
_MOST_OPEN_REQUESTS = 20
# By then the feed has had time to bring any newer revision that the fetches met.
_LAST_TRY_PASS = 3


class SearchLedger(Task):
    """Reads the ledger a page at a time, and asks the relay for the outdated documents.

    A batch that was mapped before the change may be written after its page was read. So the ledger
    is read again once those batches are settled, until a pass finds nothing but failures.
    """

    def __init__(self, interval: float, *, once: bool) -> None:
        super().__init__(interval)
        self._once = once

    def is_wanted(self, session: Session) -> bool:
        return session.state.backfilling and not session.state.halted

    def start(self, session: Session) -> None:
        _backfills(session).recheck()

    def run_once(self, session: Session) -> None:
        # With --once, a file may be about to replace the outdated documents.
        if self.search_page(session, may_give_up=not self._once):
            self.make_due()

    def finish(self, session: Session) -> None:
        _backfills(session).recheck()
        while self.search_page(session, may_give_up=True, finishing=True):
            pass

    def search_page(self, session: Session, *, may_give_up: bool, finishing: bool = False) -> bool:
        """Read one page, if one is due. True if it did, so that another may be due at once.

        For a job with no feed, the search only runs with `may_give_up`. An applier that
        is `finishing` does not leave the search to another.
        """
        backfills = _backfills(session)
        search = backfills.search()
        if search is None or search.version > session.bound.versions.number:
            return False
        if search.another_is_searching and not finishing:
            return False
        if not search.has_feed and not may_give_up:
            return False
        if search.open_requests >= _MOST_OPEN_REQUESTS:
            return False
        starts_another_pass = search.position is None and search.pass_number > 1
        if starts_another_pass and not backfills.settled():
            return False
        _search_next_page(session, backfills, search)
        return True


def _search_next_page(session: Session, backfills: Backfills, search: Search) -> None:
    versions = session.bound.versions
    with session.target.engine.transaction():
        page = session.target.ledger.page(search.position, _ENTRIES_PER_PAGE)
    wanted = [
        Wanted(each.doc_id, each.rev)
        for each in page.documents
        if versions.is_outdated(each.mappings_version, each.mapping, each.unmapped)
    ]
    is_first_pass = search.pass_number == 1
    if not is_first_pass:
        # A failure is tried again with the new mappings anyway, and stays in sight.
        wanted = backfills.not_failed(wanted)

    can_fetch = search.has_feed and Rules.of(versions.stored[-1]).backfill
    pass_found_nothing = page.end is None and not search.found and not wanted
    if wanted and not can_fetch:
        backfills.end(search, incomplete=True)
    elif pass_found_nothing and not is_first_pass:
        if backfills.end(search, incomplete=False) and search.documents:
            log.info("Job %s: the backfill of version %d is done.", session.job, search.version)
    else:
        last_try = search.pass_number >= _LAST_TRY_PASS and search.caught_up
        backfills.advance(search, page.end, wanted, last_try=last_try)


def _backfills(session: Session) -> Backfills:
    return Backfills(session.outbox, session.job, session.claims.node)
