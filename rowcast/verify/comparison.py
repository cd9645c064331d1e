"""Compares a job's target with its source. `rowcast verify` and the full pass both run this.

A *sweep* goes through the source, then the ledger, then the tables. It sees no snapshot, so what it
finds is only a suspicion, until a *second look* by id has confirmed it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import msgspec

from applier.bound_mappings import BoundMappings
from applier.target import Target
from outbox.changes import Change
from outbox.differences import Subject
from outbox.ids import escape_key, unescape_key
from relay.interface import Listing
from relay.ranges import read_ahead
from rowcast.verify.chunks import IDS_PER_LOOK_UP, chunked, chunked_by_bytes
from rowcast.verify.documents import ComparisonRules, DocumentComparison
from rowcast.verify.findings import Findings
from rowcast.verify.stray_rows import StrayRowSearch

_ENTRIES_PER_PAGE = 999


class SweepPlace(msgspec.Struct, frozen=True):
    """Where a sweep goes on."""

    stage: Literal["source", "ledger", "tables"] = "source"
    # The end of a range of the source, the hash of a ledger entry, or the name of a table.
    at: str | None = None


class Swept(NamedTuple):
    """A small part of a sweep has been done."""

    place: SweepPlace
    documents: int = 0


class Comparison:
    """With no `listing`, it compares the tables with the ledger alone."""

    def __init__(
        self,
        target: Target,
        bound: BoundMappings,
        listing: Listing | None,
        findings: Findings,
        rules: ComparisonRules,
    ) -> None:
        self._target = target
        self._listing = listing
        self._findings = findings
        self._rules = rules
        self.documents = DocumentComparison(target, bound, findings, rules)
        self._stray_rows = StrayRowSearch(target, bound, findings, deep=rules.deep)

    def sweep(self, start: SweepPlace, *, in_a_hurry: bool = False) -> Iterator[Swept]:
        """It holds no transaction open while it yields. Only `in_a_hurry` does it read on meanwhile."""
        if start.stage == "source":
            if self._listing:
                yield from self._sweep_source(self._listing, start.at, in_a_hurry=in_a_hurry)
            start = SweepPlace("ledger")
        if start.stage == "ledger":
            yield from self._sweep_ledger(start.at)
            start = SweepPlace("tables")
        # Otherwise the tables may well hold rows from before the job began.
        if self._rules.expects_every_document:
            yield from self._sweep_tables(start.at)

    def _sweep_source(
        self, listing: Listing, after: str | None, *, in_a_hurry: bool
    ) -> Iterator[Swept]:
        ranges = listing.ranges(after, bodies=self._rules.deep)
        if in_a_hurry:
            ranges = read_ahead(ranges)
        for changes, end in ranges:
            self.documents.compare(changes)
            self._findings.note_unreadable(listing.unreadable.copy())
            live = [change for change in changes if not change.deleted]
            yield Swept(SweepPlace("source", end), len(live))
        self._findings.note_unreadable(listing.unreadable)

    def _sweep_ledger(self, after: str | None) -> Iterator[Swept]:
        last_hash = bytes.fromhex(after or "")
        while True:
            with self._target.engine.transaction():
                entries = self._target.ledger.own_entries(last_hash, _ENTRIES_PER_PAGE)
            if not entries:
                return
            last_hash = entries[-1].doc_hash
            place = SweepPlace("ledger", last_hash.hex())
            if self._listing:
                self.documents.find_unlisted(entries)
                yield Swept(place)
            else:
                live = [entry.doc_id for entry in entries if entry.is_live]
                self.documents.compare_with_ledger_only(live)
                yield Swept(place, len(live))

    def _sweep_tables(self, first: str | None) -> Iterator[Swept]:
        for table in sorted(self._stray_rows.tables(), key=lambda table: table.name):
            if first is None or table.name >= first:
                for _ in self._stray_rows.search(table):
                    yield Swept(SweepPlace("tables", table.name))

    def look_at(
        self,
        subjects: Iterable[Subject],
        *,
        lock: bool = False,
        on_answer: Callable[[Change], None] | None = None,
    ) -> None:
        """Add what these show now to the findings. `on_answer` hears what the source has of each."""
        for some in chunked(subjects, IDS_PER_LOOK_UP):
            doc_ids = [each.doc_id for each in some if each.doc_id is not None]
            if self._listing:
                self._look_up(self._listing, doc_ids, on_answer, lock=lock)
            else:
                self.documents.compare_with_ledger_only(doc_ids, lock=lock)
            if self._rules.expects_every_document:
                self._stray_rows.look_again(some)

    def _look_up(
        self,
        listing: Listing,
        doc_ids: Sequence[str],
        on_answer: Callable[[Change], None] | None,
        *,
        lock: bool,
    ) -> None:
        unknown = set(doc_ids)
        found = listing.look_up([unescape_key(doc_id) for doc_id in doc_ids])
        for changes in chunked_by_bytes(found):
            self.documents.compare(changes, lock=lock)
            for change in changes:
                unknown.discard(escape_key(change.doc_id))
                if on_answer:
                    on_answer(change)
        for chunk in chunked(sorted(unknown)):
            self.documents.compare_unknown(chunk)
        self._findings.note_unreadable(listing.unreadable)
