"""Reads a source on a thread of its own, so that the relay never waits on a socket."""

import threading
from collections.abc import Callable, Iterator

from relay.pages import Page

_MOST_CHANGES = 10_000
_MOST_BYTES = 4 << 20


class ReadAhead:
    """Pages that arrive during one commit make up the next, so a lone change waits for nothing."""

    def __init__(self, read: Callable[[threading.Event], Iterator[Page]]) -> None:
        """`read` is given an event that says when to give up."""
        self._cancel = threading.Event()
        self._changed = threading.Condition()
        self._page: Page | None = None
        self._bytes = 0
        self._end: BaseException | None = None
        threading.Thread(target=self._read, args=(read,), name="source", daemon=True).start()

    def take(self, timeout: float) -> Page | None:
        """All that has arrived, as one page.

        After the last, this raises the source's error, or EOFError.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._page or self._end, timeout)
            page, self._page, self._bytes = self._page, None, 0
            self._changed.notify()
            if page is None and self._end:
                raise self._end
            return page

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
        size = sum([len(change.body) for change in page.changes if change.body])
        with self._changed:
            self._changed.wait_for(lambda: self._cancel.is_set() or not self._is_full())
            if earlier := self._page:
                earlier.changes += page.changes
                page.changes = earlier.changes
                page.checkpoint = page.checkpoint or earlier.checkpoint
                page.identity = page.identity or earlier.identity
                page.pending = earlier.pending if page.pending is None else page.pending
            self._page = page
            self._bytes += size
            self._changed.notify()

    def _is_full(self) -> bool:
        return self._page is not None and (
            len(self._page.changes) >= _MOST_CHANGES or self._bytes >= _MOST_BYTES
        )
