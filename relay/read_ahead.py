"""Reads a source on a thread of its own, so that the relay never waits on a socket."""

import threading
from collections import deque
from collections.abc import Callable, Iterator

from relay.pages import Page

_MOST_BYTES = 8 << 20
_ENOUGH_BYTES, _GATHERING_SECONDS = 2 << 20, 0.25


class ReadAhead:
    """A bounded buffer of pages. Once caught up, what arrives is given with no delay."""

    def __init__(self, read: Callable[[threading.Event], Iterator[Page]]) -> None:
        """`read` is given an event that says when to give up."""
        self._cancel = threading.Event()
        self._changed = threading.Condition()
        self._pages: deque[tuple[Page, int]] = deque()
        self._weight = 0
        self._end: BaseException | None = None
        threading.Thread(target=self._read, args=(read,), name="source", daemon=True).start()

    def take(self, timeout: float, most_changes: int) -> Page | None:
        """What has arrived, as one page of at most `most_changes`.

        After the last, this raises the source's error, or EOFError.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._pages or self._end, timeout)
            # With more to come, one large commit is cheaper for us and the appliers than many.
            self._changed.wait_for(self._is_worth_a_commit, _GATHERING_SECONDS)
            if not self._pages:
                if self._end:
                    raise self._end
                return None
            taken = Page([])
            while self._pages and len(taken.changes) < most_changes:
                page, weight = self._pages.popleft()
                if len(page.changes) > (room := most_changes - len(taken.changes)):
                    # The checkpoint stays with the rest.
                    taken.extend(Page(page.changes[:room]))
                    del page.changes[:room]
                    self._pages.appendleft((page, weight))
                    break
                self._weight -= weight
                taken.extend(page)
            self._changed.notify()
            return taken

    def _is_worth_a_commit(self) -> bool:
        is_last = bool(self._end) or not self._pages or self._pages[-1][0].caught_up
        return is_last or self._weight >= _ENOUGH_BYTES

    def close(self) -> None:
        with self._changed:
            self._cancel.set()
            self._changed.notify()

    def _read(self, read: Callable[[threading.Event], Iterator[Page]]) -> None:
        end: BaseException = EOFError()
        try:
            for page in read(self._cancel):
                self._add(page)
                if self._cancel.is_set():
                    break
        except BaseException as error:
            end = error
        with self._changed:
            self._end = end
            self._changed.notify()

    def _add(self, page: Page) -> None:
        weight = page.weight
        with self._changed:
            self._changed.wait_for(lambda: self._cancel.is_set() or self._weight < _MOST_BYTES)
            self._pages.append((page, weight))
            self._weight += weight
            self._changed.notify()
