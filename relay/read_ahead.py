"""Reads a source on a thread of its own, so that the relay never waits on a socket."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from relay.cancellation import Cancellation, join_cancelled
from relay.pages import Page

_MOST_BYTES = 8 << 20
# While catching up, a commit waits for this much, but no longer than this.
_ENOUGH_BYTES = 2 << 20
_GATHERING_SECONDS = 0.25


class EndOfSource(Exception):
    """Every page has been taken."""


class _BufferedPage(NamedTuple):
    page: Page
    # As it was on arrival. It counts until the last of the page's changes is taken.
    weight: int


class ReadAhead:
    """A bounded buffer of pages. Once caught up, what arrives is given with no delay."""

    def __init__(self, read: Callable[[Cancellation], Iterator[Page]]) -> None:
        """`read` is given an event that says when to give up."""
        self._cancel = Cancellation()
        self._changed = threading.Condition()
        self._buffer: deque[_BufferedPage] = deque()
        self._weight = 0
        self._end: BaseException | None = None
        self._thread = threading.Thread(target=self._read, args=(read,), name="source", daemon=True)
        self._thread.start()

    def close(self) -> None:
        with self._changed:
            self._cancel.set()
            self._changed.notify()
        join_cancelled([self._thread])

    def take(self, timeout: float, most_changes: int) -> Page | None:
        """What has arrived, as one page of at most `most_changes`.

        After the last, this raises the source's error, or `EndOfSource`.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._buffer or self._end, timeout)
            # With more to come, one large commit is cheaper for us and the appliers than many.
            self._changed.wait_for(self._is_worth_a_commit, _GATHERING_SECONDS)
            if self._buffer:
                taken = self._join_pages(most_changes)
                self._changed.notify()
                return taken
            if self._end:
                raise self._end
            return None

    def _is_worth_a_commit(self) -> bool:
        if self._end or not self._buffer:
            return True
        return self._buffer[-1].page.caught_up or self._weight >= _ENOUGH_BYTES

    def _join_pages(self, most_changes: int) -> Page:
        taken = Page([])
        while self._buffer and len(taken.changes) < most_changes:
            page, weight = self._buffer[0]
            room = most_changes - len(taken.changes)
            if len(page.changes) > room:
                # The checkpoint stays with the rest.
                taken.extend(Page(page.changes[:room]))
                del page.changes[:room]
                break
            self._buffer.popleft()
            self._weight -= weight
            taken.extend(page)
        return taken

    def _read(self, read: Callable[[Cancellation], Iterator[Page]]) -> None:
        end: BaseException = EndOfSource()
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
            self._buffer.append(_BufferedPage(page, weight))
            self._weight += weight
            self._changed.notify()
