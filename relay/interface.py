"""What Rowcast asks of a source.

To add one, write a `Source` and its `Listing`, and a `Fetcher` if it has a feed. Then have
`source_for` in `sources.py` choose it. The rest of Rowcast expects these things of every source:

- The feed, the listing and the fetcher give the same `rev` for the same state of a document.
- A `rev` starts with a number that rises with each edit, as in `3-…`. Without one, a repair cannot
  tell an older revision from a newer.
- The checkpoint `"0"`, or that as `feed.since`, asks for every document that exists.
- `str(settings.source)` is stored and shown, so it holds no password.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

from msgspec.structs import replace

from outbox.changes import Change
from outbox.databases import Position, Positions
from relay.cancellation import Cancellation
from relay.pages import Page
from relay.settings import RelaySettings


@dataclass
class ResumePoint:
    """Where a reading goes on. By default that is where the settings say to begin."""

    checkpoint: str | None = None
    # Tells the database that gave the checkpoint from one that has replaced it.
    identity: str | None = None
    # In place of those two, for a source that `has_positions`.
    positions: dict[str, Position] = field(default_factory=dict)

    def move_past(self, page: Page) -> None:
        self.checkpoint = page.checkpoint or self.checkpoint
        self.identity = page.identity or self.identity
        self.positions.update(page.positions)


@dataclass(frozen=True)
class ReadOptions:
    """How one reading of a source is steered."""

    # Whether to wait for further changes, once caught up.
    follow: bool = False
    # Set when nobody wants the rest. The source may set it as it ends, to stop threads of its own.
    cancel: Cancellation = field(default_factory=Cancellation)
    # While this is true, those of many databases that are far behind pause.
    is_congested: Callable[[], bool] = lambda: False
    # Called whenever the source says what has changed, or that nothing has.
    on_news: Callable[[], None] = lambda: None


class DocumentRange(NamedTuple):
    """At most 999 documents of a listing, with about 2 MiB of bodies."""

    changes: list[Change]
    # Opaque. With it, any listing of the source goes on after this range. None for a file.
    end: str | None


class Listing(ABC):
    """What a source holds now. It shares no code with the feed, so that `verify` can judge that."""

    def __init__(self, read_by: str) -> None:
        # How the documents were listed, for the report.
        self.read_by = read_by
        # Whether any of several replicas may have answered, and been behind.
        self.replicated = False
        # Those of many databases that could not be read or are not the job's, and why.
        self.unreadable: dict[str, str] = {}
        # Of those, the ones that are not the job's.
        self.not_the_jobs: dict[str, str] = {}
        # Those of many databases that `look_up` found gone, or not followed.
        self.vanished: set[str] = set()

    @abstractmethod
    def ranges(self, after: str | None = None, *, bodies: bool) -> Iterator[DocumentRange]:
        """Every document that the job should have, from the start or `after` a range's `end`.

        One may come twice, and then the later counts. No response is open between two ranges, so the
        caller may take its time, but a range may then be as old as the first.
        """

    @abstractmethod
    def look_up(self, doc_ids: Sequence[str]) -> Iterable[Change]:
        """The current state of some documents, of which it holds about 2 MiB at a time.

        One that the source does not know is left out. So is one whose database is `unreadable` or
        has `vanished`, which shows once all have been taken.
        """

    @abstractmethod
    def why_not_the_jobs(self, reached: ResumePoint, *, on_proof_only: bool = False) -> str | None:
        """A sentence, if the source was replaced or went back since the job `reached` that point.

        Of many databases it checks those that were read since the last call. One that fails becomes
        `unreadable`, and the answer is None.
        """


class Fetched(NamedTuple):
    """What the source said of some of the documents that were asked for."""

    # None for one that the source says it does not have, unless there is a `failure`.
    states: Mapping[str, Change | None]
    # Why nothing is known of these documents.
    failure: str | None = None

    @classmethod
    def failed(cls, doc_ids: Iterable[str], failure: str) -> "Fetched":
        return cls(dict.fromkeys(doc_ids), failure)


class Fetcher(ABC):
    """Gets documents again for the outbox."""

    @abstractmethod
    def fetch(
        self, doc_ids: Sequence[str], *, thoroughly: bool, only_from: ResumePoint | None = None
    ) -> Iterator[Fetched]:
        """Each document once, in batches of about 2 MiB. No response is open between two.

        `thoroughly` is slower, and also finds out whether the job still follows each. With
        `only_from`, whatever another database than that point's says is a failure.
        """


class Source(ABC):
    """Where a job's documents come from. It holds no connection between calls."""

    # With a feed, it has a checkpoint, is read under a lease, and can be followed and fetched from.
    # Without, it is read whole each time, and then the relay ends.
    has_feed: ClassVar[bool]
    # Whether it has a checkpoint for each of many databases, in place of a single one.
    has_positions: ClassVar[bool] = False

    def __init__(self, settings: RelaySettings) -> None:
        self.settings = settings

    # What a source must provide.

    @abstractmethod
    def pages(self, start: ResumePoint, options: ReadOptions) -> Iterator[Page]:
        """The changes from `start` until now, and with `options.follow` those still to come."""

    @abstractmethod
    def open_listing(self, cancel: Cancellation | None = None) -> AbstractContextManager[Listing]:
        """For `verify` and `show`. Once `cancel` is set, reading from it raises `Cancelled`."""

    @abstractmethod
    def describe(self) -> str:
        """For `check`: read the first change, and say what gave it."""

    @abstractmethod
    def sample(self, documents: int, most_bytes: int, keep: list[Page]) -> Iterator[Change]:
        """All changes, for a caller that will stop after about that many documents or bytes.

        `keep` is filled with the `first_pages`, if it has any.
        """

    # What it may provide.

    def open_fetcher(self, cancel: Cancellation) -> AbstractContextManager[Fetcher]:
        """For backfills, repairs and retries. Needed if it `has_feed`."""
        raise NotImplementedError

    def warnings(self) -> list[str]:
        """For `check`: reasons why it may give nothing, though it answers."""
        return []

    def first_pages(self, documents: int, most_bytes: int) -> list[Page]:
        """The start of the feed, with more than that many documents if those fit.

        A relay that begins at the start can store these pages, instead of reading them again.
        """
        return []

    # What is built on those.

    def pages_after(
        self, already_read: Sequence[Page], start: ResumePoint, options: ReadOptions
    ) -> Iterator[Page]:
        """The pages that are `already_read`, and then the feed from where they end."""
        for page in already_read:
            start.move_past(page)
            # The source may have moved on since.
            yield replace(page, caught_up=False)
        yield from self.pages(start, options)

    def changes(
        self, *, bodies: bool, since: str | None = None, positions: Positions | None = None
    ) -> Iterator[Change]:
        """The changes until now, from the very start or from a job's checkpoint and positions."""
        for page in self._pages_through_outages(bodies=bodies, since=since, positions=positions):
            yield from page.changes

    def with_feed_options(self, **options: object) -> Self:
        """The same source, with some of the `FeedOptions` changed."""
        other = copy(self)
        other.settings = replace(self.settings, feed=replace(self.settings.feed, **options))
        return other

    def _pages_through_outages(
        self, *, bodies: bool, since: str | None = None, positions: Positions | None = None
    ) -> Generator[Page, None, None]:
        if self.has_positions or not since:
            since = "0"
        include_docs = bodies and self.settings.feed.include_docs
        source = self.with_feed_options(since=since, include_docs=include_docs)
        source.settings = replace(source.settings, fetch_bodies=bodies)
        reached = ResumePoint(positions=dict(positions or {}))

        def read_on() -> Iterator[Page]:
            for page in source.pages(reached, ReadOptions()):
                # Yielding resets the count of retries, so a page with no news is left out.
                has_moved = page.checkpoint not in (None, reached.checkpoint)
                if page.changes or page.caught_up or page.identity or has_moved:
                    yield page
                reached.move_past(page)

        yield from self.settings.retry.resuming(read_on)
