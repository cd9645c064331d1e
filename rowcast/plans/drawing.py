"""Draws a random sample of a job's documents from its ledger, and fetches them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from typing import NamedTuple

from applier.ledger.entries import EntrySummary
from applier.target import Target
from outbox.changes import Change
from outbox.ids import escape_key, unescape_key
from relay.interface import Listing
from rowcast.plans.tally import Tried

_MOST_BYTES = 64 << 20
_IDS_AT_ONCE = 250


class Answer(NamedTuple):
    """What the source says of a document that the ledger has."""

    document: Tried
    written_rev: str | None
    # None if it does not know the id.
    change: Change | None


def draw(target: Target, sizes: Mapping[str | None, int], most: int) -> list[EntrySummary]:
    """All documents of those mappings, or about `most`. The mappings take turns in the list."""
    total = sum(sizes.values())
    shares = dict.fromkeys(sizes, 1.0)
    if total > most:
        fewest = max(20, most // (3 * len(sizes)))
        shares = {name: min(1.0, max(most / total, fewest / size)) for name, size in sizes.items()}
    by_mapping = defaultdict(list)
    with target.engine.transaction():
        for entry in sorted(target.ledger.sample(shares)):
            by_mapping[entry.mapping].append(entry)
    return [entry for entry in chain.from_iterable(zip_longest(*by_mapping.values())) if entry]


def answers(listing: Listing, entries: Sequence[EntrySummary]) -> Iterator[Answer]:
    """It ends early if the documents are large."""
    size = 0
    for start in range(0, len(entries), _IDS_AT_ONCE):
        asked = {entry.doc_id: entry for entry in entries[start : start + _IDS_AT_ONCE]}
        for change in listing.look_up([unescape_key(doc_id) for doc_id in asked]):
            entry = asked.pop(escape_key(change.doc_id), None)
            if entry:
                yield Answer(Tried(entry.doc_id, entry.mapping), entry.rev, change)
            size += len(change.body or b"")
            if size > _MOST_BYTES:
                return
        for entry in asked.values():
            yield Answer(Tried(entry.doc_id, entry.mapping), entry.rev, None)
