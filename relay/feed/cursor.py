"""A place in a feed, and the one request that moves it on."""

import logging
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass

from outbox.common.errors import RowcastError, UsageError
from relay.feed.resolve import resolve
from relay.feed.selection import SelectorMatches
from relay.pages import Page
from relay.parsing.rows import FeedRow
from relay.parsing.sequences import GatewaySequence, sequence_text, write_count
from relay.server.changes_request import channel_filter, request_rows
from relay.server.channels import ChannelWatch
from relay.server.client import Rejected
from relay.server.identity import SourceIdentity
from relay.server.server import COUCHDB, SYNC_GATEWAY, Server

log = logging.getLogger(__name__)

_SELECTED_AT_ONCE = 500
# Working out a row's sequence is a sixth of CouchDB's cost. A crash repeats at most these rows.
_ROWS_PER_SEQUENCE = 100


class _ChannelCheckIsDue(Exception):
    """Ends a waiting request, so that the channels can be looked at."""


@dataclass
class FeedAnswer:
    """What one response held."""

    # How many rows were asked for, and how many came.
    limit: int | None
    rows: int = 0
    # How many changes the server says are left. It says so only at the end, if at all.
    pending: int | None = None
    # At most how many changes were left before this response.
    expected: int | None = None
    moved_checkpoint: bool = False
    # Set if it ended on a sequence that the feed cannot be resumed from.
    jump: GatewaySequence | None = None

    @property
    def is_full(self) -> bool:
        return self.limit is not None and self.rows >= self.limit

    @property
    def has_advanced(self) -> bool:
        return self.rows > 0 and self.moved_checkpoint

    @property
    def changes_left(self) -> int | None:
        """What the server says, or else an estimate."""
        if self.pending is None and self.expected is not None:
            return max(0, self.expected - self.rows)
        return self.pending


class FeedCursor:
    """Asks for the changes after its checkpoint, and moves that along as it gives them."""

    def __init__(self, server: Server, checkpoint: str | None, identity: str | None) -> None:
        self._server = server
        self._options = server.settings.feed
        self._checkpoint = checkpoint
        self._identity = SourceIdentity(server, identity)
        self._channels = ChannelWatch(server)
        self._matches: SelectorMatches | None = None
        self._last_answer = FeedAnswer(limit=None)

    def close(self) -> None:
        if self._matches:
            self._matches.close()
            self._matches = None

    def request(
        self, mode: str, limit: int | None, *, at_end: bool = False, settled: bool = False
    ) -> Generator[Page, None, FeedAnswer]:
        """Yield the pages of one response. With `at_end`, the feed was caught up before it."""
        self._server.cancel.raise_if_set()
        yield from self._check_identity(at_end=at_end)
        before = self._checkpoint
        since = self.since()
        answer = FeedAnswer(limit)
        if not at_end:
            answer.expected = self._most_changes_left(since)
        try:
            for rows in self._row_groups(mode, since, limit, at_end=at_end, settled=settled):
                jump = self._first_jump(rows) if limit is None else None
                if jump:
                    # A stream would go on from there, and skip changes. Paging reads these again.
                    return FeedAnswer(limit, jump=jump)
                yield self._page(rows, answer, at_end=at_end)
        except _ChannelCheckIsDue:
            yield Page([], caught_up=True, warnings=self._channels.warnings())
        except Rejected as error:
            raise self._explained(error, since) from None
        answer.moved_checkpoint = self._checkpoint != before
        self._last_answer = answer
        self._warn_if_gone_back(before)
        return answer

    def since(self) -> str:
        """The sequence that the next request starts after."""
        since = self._checkpoint or str(self._options.since) or "0"
        if since == "now" and (self._server.kind.couchbase or self._options.selector):
            return self._latest_sequence()
        # An earlier release may have stored such a checkpoint.
        jump = self._as_jump(since)
        return str(jump.held_back()) if jump else since

    def move_past(self, jump: GatewaySequence) -> None:
        """For when every revocation that has the jump's trigger has been given."""
        self._checkpoint = str(jump.past_trigger())

    def caught_up_page(self) -> Page:
        warnings = self._channels.warnings()
        return Page([], self._checkpoint, pending=0, caught_up=True, warnings=warnings)

    # Before the request.

    def _check_identity(self, *, at_end: bool) -> Iterator[Page]:
        known = self._identity.text
        checkpoint = self._checkpoint
        if self._server.kind is SYNC_GATEWAY and self._last_answer.has_advanced:
            # Rows have just shown that the source is not behind, which is costly to ask.
            checkpoint = None
        warning = self._identity.check(checkpoint)
        if warning or self._identity.text != known:
            warnings: dict[str, str | None] = {"restored": warning} if warning else {}
            yield Page([], identity=self._identity.text, caught_up=at_end, warnings=warnings)

    def _latest_sequence(self) -> str:
        latest = self._server.update_seq(self._server.information())
        if latest is None:
            raise UsageError(
                f'{self._server.url} does not say where "now" is. Check the name of the collection, '
                "or set changes_feed.since to a number."
            )
        return str(latest)

    def _most_changes_left(self, since: str) -> int | None:
        information = self._identity.information
        latest = write_count(information.get("update_seq"))
        reached = write_count(since)
        if self._server.kind.couchbase or latest is None or reached is None:
            return None
        documents = information.get("doc_count", latest) + information.get("doc_del_count", 0)
        most = min(latest - reached, documents)
        if self._last_answer.pending:
            most = min(most, self._last_answer.pending)
        return int(max(0, most))

    # The request.

    def _row_groups(
        self, mode: str, since: str, limit: int | None, *, at_end: bool, settled: bool
    ) -> Iterator[list[FeedRow]]:
        server = self._server
        query = {"since": since, **channel_filter(server.channels)}
        if limit:
            query["limit"] = str(limit)
        if mode == "normal" and not at_end and server.kind is COUCHDB:
            query["seq_interval"] = str(_ROWS_PER_SEQUENCE)
        if self._options.include_docs and not self._options.selector:
            query["include_docs"] = "true"
        if server.kind.couchbase:
            query["revocations"] = "true"
        on_chunk = server.cancel.raise_if_set if mode == "normal" else self._while_waiting
        groups = request_rows(server, mode, query, on_chunk, settled=settled)
        if self._options.selector:
            return self._with_matches_read(groups, since, is_paged=bool(limit), at_end=at_end)
        return groups

    def _while_waiting(self) -> None:
        self._server.cancel.raise_if_set()
        if self._channels.is_overdue():
            raise _ChannelCheckIsDue

    def _with_matches_read(
        self, groups: Iterable[list[FeedRow]], since: str, *, is_paged: bool, at_end: bool
    ) -> Iterator[list[FeedRow]]:
        """Give each row only once it is known whether its document matches the selector."""
        if at_end:
            # Begin anew from the feed's own sequence, so that the same replicas answer both.
            self.close()
        if self._matches is None:
            self._matches = SelectorMatches(self._server, since)
        if is_paged:
            # Each group costs a request for what matches, so those of a page are joined.
            whole_page = []
            for rows in groups:
                whole_page += rows
            groups = [whole_page]
        for rows in groups:
            if any(row.is_document and not row.deleted for row in rows):
                self._matches.read_on()
            for start in range(0, len(rows), _SELECTED_AT_ONCE):
                yield rows[start : start + _SELECTED_AT_ONCE]

    def _explained(self, error: Rejected, since: str) -> RowcastError:
        if error.status == 404:
            # This raises if the database is gone.
            self._server.information(expected=True)
        if error.status != 400:
            return error
        way_out = "Run `rowcast resync`" if self._checkpoint else "Check changes_feed.since"
        return UsageError(f"{error} It was asked for changes since {since[:40]}. {way_out}.")

    # The response.

    def _page(self, rows: Sequence[FeedRow], answer: FeedAnswer, *, at_end: bool) -> Page:
        """Turn rows into a page, add them to `answer`, and move the checkpoint past them."""
        changes = self._matches.changes(rows) if self._matches else resolve(rows, self._server)
        self._channels.notice(rows)

        last_row = rows[-1]
        is_closing_line = last_row.id is None
        answer.rows += len(rows) - 1 if is_closing_line else len(rows)
        answer.pending = last_row.pending

        reached = _last_sequence(rows)
        if reached:
            answer.jump = self._as_jump(reached)
            if answer.jump:
                reached = str(answer.jump.held_back())
            self._checkpoint = reached

        caught_up = at_end and not (answer.pending or answer.jump)
        warnings = self._channels.warnings() if caught_up else {}
        return Page(changes, reached, answer.changes_left, caught_up, warnings=warnings)

    def _as_jump(self, sequence: object) -> GatewaySequence | None:
        """The sequence, if it is one of Sync Gateway's that jumps ahead."""
        if self._server.kind is not SYNC_GATEWAY:
            return None
        parsed = GatewaySequence.parse(sequence)
        return parsed if parsed and parsed.jumps_ahead else None

    def _first_jump(self, rows: Sequence[FeedRow]) -> GatewaySequence | None:
        for row in rows:
            if row.revoked:
                jump = self._as_jump(row.seq)
                if jump:
                    return jump
        return None

    def _warn_if_gone_back(self, before: str | None) -> None:
        if self._server.kind is not COUCHDB:
            return
        if (write_count(self._checkpoint) or 0) < (write_count(before) or 0):
            log.warning(
                "The feed of %s went back, as it does when another replica answers. Changes come "
                "again, and may be older ones until that replica has caught up.",
                self._server.url,
            )


def _last_sequence(rows: Sequence[FeedRow]) -> str | None:
    """While catching up, most rows have none."""
    for row in reversed(rows):
        if row.seq is not None:
            return sequence_text(row.seq)
        if row.last_seq is not None:
            return sequence_text(row.last_seq)
    return None
